// @ts-check
// Shows the page that the address names, and keeps it and the health badge fresh.

import { json } from "./dashboard/api.js";
import { deadPage } from "./dashboard/dead.js";
import { destinationPage } from "./dashboard/destination.js";
import { destinationsPage } from "./dashboard/destinations.js";
import { byId, complain, describe, field, make, note, onSubmit, say, show } from "./dashboard/dom.js";
import { jobPage } from "./dashboard/job.js";
import { jobsPage } from "./dashboard/jobs.js";
import { overviewPage } from "./dashboard/overview.js";
import "./dashboard/send.js";
import { count } from "./dashboard/words.js";

const REFRESH_MS = 2000;

/** @type {Record<string, import("./dashboard/api.js").Page>} */
const PAGES = {
  overview: overviewPage, destinations: destinationsPage, destination: destinationPage, jobs: jobsPage, job: jobPage, dead: deadPage, send: {},
};

/** Reads `#jobs/ID`, `#destinations/NAME`, or a page's name with a query. */
function place() {
  const [, name, item, query] = /^#?([a-z]*)(?:\/(.+)|\?(.*))?/.exec(location.hash) ?? [];
  const section = ["destinations", "jobs", "dead", "send"].includes(name) ? name : "overview";
  const page = item && ["destinations", "jobs"].includes(section) ? section.slice(0, -1) : section;
  try {
    return { section, page, item: decodeURIComponent(item ?? ""), query };
  } catch {
    return { section, page, item, query };
  }
}

function showPage(/** @type {string} */ name, section = name) {
  for (const page of document.querySelectorAll("div")) if (page.dataset.page) page.hidden = page.dataset.page !== name;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.getAttribute("href") === `#${section}` ? "page" : null;
}

function showHealth(/** @type {import("./dashboard/api.js").Status} */ status) {
  const down = status.sources.filter((source) => source.state === "down").length;
  const named = status.named.filter(({ health }) => health === "failing");
  const hosts = status.destinations.filter(({ health, origin }) => health === "failing" && named.every((one) => one.origin !== origin));
  const failing = named.length + hosts.length;
  const isDegraded = [...status.named, ...status.destinations].some(({ health }) => health === "degraded");
  show("warnings", ...status.warnings.map(({ detail }) => note(detail, "notice warn")));
  const worries = [
    status.warnings.length && count(status.warnings.length, "warning"),
    failing ? `${failing} failing` : isDegraded && "some failures",
    down && `${count(down, "source")} down`,
    status.paused.length && `${status.paused.length} paused`,
    status.history === "down" && "history down",
  ].filter(Boolean);
  const [kind, text] = !status.ready ? ["bad", "The store is down"] : worries.length ? ["warn", worries.join(", ")] : ["good", "Healthy"];
  show("health", make("span", { className: `badge ${kind}` }, text));
}

let wasLost = false;

async function refresh() {
  const [{ page, item }, address] = [place(), location.hash];
  try {
    const status = await json("status");
    showHealth(status);
    const content = await PAGES[page].refresh?.(status, item);
    if (content && address === location.hash) show(page, ...content);
    if (wasLost) complain("");
    wasLost = false;
  } catch (error) {
    wasLost = true;
    const isLocked = !byId("login").hidden;
    show("health", make("span", { className: `badge ${isLocked ? "warn" : "bad"}` }, isLocked ? "Locked" : "No answer"));
    complain(isLocked ? "" : describe(error));
  }
}

function open() {
  if (!byId("login").hidden) return;
  const { section, page, query } = place();
  complain("");
  say("");
  ["job", "destination"].forEach((id) => show(id, note("Loading…")));
  showPage(page, section);
  PAGES[page].open?.(new URLSearchParams(query));
  refresh();
}

async function keepFresh() {
  if (!document.hidden && byId("login").hidden) await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

addEventListener("locked", () => {
  if (sessionStorage.getItem("token")) show("login-result", make("span", { className: "bad" }, "That token was refused."));
  if (!byId("login").hidden) return;
  byId("login").hidden = false;
  showPage("");
  field("login", "token").focus();
});
onSubmit("login", () => {
  sessionStorage.setItem("token", field("login", "token").value.trim().replace(/[^!-~]/g, "?"));
  byId("login").hidden = true;
  open();
});
addEventListener("changed", refresh);
addEventListener("hashchange", open);
open();
setTimeout(keepFresh, REFRESH_MS);
