// @ts-check
// One destination's page: its health, its backlog, and what holds that up.

import { call, json, optional, path } from "./api.js";
import { edit, pauseButton } from "./destinations.js";
import { ask } from "./dialog.js";
import { button, card, describe, figures, make, note, table } from "./dom.js";
import { WAITS, badge, count, destinationLink, fromNow, jobBadge, jobLink, number, percent, time } from "./words.js";

/** @typedef {import("./api.js").Health} Health */

async function retry(/** @type {string} */ name) {
  const { retried, ordered } = await json(path`destinations/${name}/retry`, "POST");
  return ordered ? "Its waiting jobs go now." : `${count(retried, "waiting job")} ${retried === 1 ? "goes" : "go"} now.`;
}

function remove(/** @type {string} */ name) {
  return ask(`Delete ${name}?`, [note("Its jobs that wait become dead letters.")], "Delete", async () => {
    await call(path`destinations/${name}`, "DELETE");
    location.hash = "destinations";
    return "";
  });
}

/** The history knows of every copy's jobs, and the lane of those that the history has skipped. */
function backlog(/** @type {Health} */ { waiting, backlog }) {
  const { scheduled = 0, ...due } = waiting ?? {};
  return [Math.max(backlog, Object.values(due).reduce((sum, jobs) => sum + jobs, 0)), scheduled];
}

function keysCard(/** @type {import("./api.js").Key[]} */ keys) {
  return card("Stuck ordering keys", table(keys, "", [
    ["Key", "text lead", ({ key }) => key || "(no key)"],
    ["Held by", "text named", ({ message_id }) => jobLink(message_id)],
    ["Attempts", "number named", ({ attempts }) => number(attempts)],
    ["Jobs behind", "number named", ({ waiting }) => number(waiting)],
    ["Last error", "text", ({ last_error }) => last_error ?? ""],
  ]));
}

function urlsCard(/** @type {import("./api.js").TroubledUrl[]} */ urls) {
  return card("URLs in trouble", table(urls, "", [
    ["URL", "text lead", ({ url, destination }) => (destination ? destinationLink(destination) : url)],
    ["State", "", ({ state }) => badge(state)],
    ["Backlog", "number named", ({ backlog }) => number(backlog)],
    ["Next attempt", "number named", ({ next_attempt_at }) => fromNow(next_attempt_at)],
  ]));
}

function failuresCard(/** @type {import("./api.js").Job[] | undefined} */ jobs) {
  return card("Recent failures", table(jobs ?? [], jobs ? "None in the last day." : "These need the history, which is off or down.", [
    ["Job", "text lead", ({ message_id }) => jobLink(message_id)],
    ["State", "", jobBadge],
    ["Path", "text extra", (job) => job.path ?? ""],
    ["Error", "text", ({ attempts, error }) => attempts.filter((attempt) => attempt.error).at(-1)?.error ?? error ?? ""],
    ["Changed", "number", ({ updated_at }) => time(updated_at)],
  ]));
}

/** @type {import("./api.js").Page} */
export const destinationPage = {
  async refresh(status, given) {
    /** @type {Health | string} */
    const health = await json(path`destinations/${given}/health`).catch(describe);
    if (typeof health === "string") return [note(health, "notice warn")];
    const { name, is_named, waiting } = health;
    const [named, keys, failures] = await Promise.all([
      is_named ? optional(path`destinations/${name}`) : undefined,
      status.ordering ? optional(path`keys?limit=10&destination=${name}`) : undefined,
      status.history === "on" ? optional(path`jobs?limit=10&failed=true&since=1d&${is_named ? "destination" : "host"}=${name}`) : undefined,
    ]);
    const stuck = /** @type {import("./api.js").Key[]} */ (keys?.items ?? []).filter((key) => key.attempts > 0 || key.waiting > 0);
    const [due, scheduled] = backlog(health);
    const reasons = Object.entries(waiting ?? {}).map(([reason, jobs]) => `${number(jobs)} ${WAITS[reason]}`).join(", ");
    return [
      card("",
        make("div", { className: "heading" }, make("h2", { className: "title" }, name, " ", badge(health.health)),
          make("div", { className: "row" }, pauseButton(health), button("Retry now", "", () => retry(name)),
            ...(named?.set_by === "api" ? [button("Edit", "", () => edit(name)), button("Delete", "", () => remove(name))] : []))),
        note(health.summary, "lead"),
        health.last_error ? note(`Last error: ${health.last_error}`) : "",
        reasons && note(`Its waiting jobs: ${reasons}.`),
        make("div", { className: "row" },
          make("a", { href: path`#jobs?to=${name}` }, "Its jobs"), make("a", { href: path`#dead?to=${name}` }, "Its dead letters"))),
      make("dl", { className: "figures" }, ...figures([
        ["Backlog", number(due)], ["Scheduled", waiting ? number(scheduled) : "?"], ["In flight", number(health.in_flight)],
        ["Next attempt", fromNow(health.next_attempt_at) || "–"], ["Errors", percent(health.error_rate)], ["Latency", `${number(health.latency_ms)} ms`],
      ])),
      health.urls.length ? urlsCard(health.urls) : "",
      stuck.length ? keysCard(stuck) : "",
      failuresCard(failures?.items),
      card("Settings", named ? make("pre", {}, named.settings) : "",
        named?.set_by === "api" ? "" : note(`${is_named ? "It is" : "A host's limits are"} set in a [Destination] section of the config. Edit that, and reload.`)),
    ];
  },
};
