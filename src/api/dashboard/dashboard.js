// @ts-check
// Whatever comes from a job or a receiver goes into the page as a text node, never as markup.

/**
 * @typedef {Node | string} Content
 * @typedef {{name: string, protocol: string, state: string, error: ?string, listen: ?string, connections: number,
 *   accepted: number, outcomes: Record<string, number>}} Source
 * @typedef {{origin: string, host: string, breaker: string, paused_by: ?string, in_flight: number, queued: number,
 *   attempts: number, error_rate: number, latency_ms: number, last_error: ?string}} Destination
 * @typedef {{ready: boolean, store: string, history: string, in_flight: number, queued: number, breakers_open: number,
 *   delivered_per_second: number, failed_per_second: number, jobs: ?{backlog: number, waiting: number, dead: number},
 *   paused: string[], sources: Source[], destinations: Destination[],
 *   requests: {message_id: string, origin: string, elapsed_ms: number}[],
 *   hub: {name: string, publishes: string[], subscribes: string[]}[]}} Status
 * @typedef {{at: string, status: ?number, error: ?string, duration_ms: number, body?: string, body_base64?: string}} Attempt
 * @typedef {{message_id: string, state: string, source: string, host: ?string, error: ?string, updated_at: string,
 *   attempts: Attempt[]}} Job
 * @typedef {{message_id: string, reason: string, attempts: number, error: string, died_at: ?string, host: ?string,
 *   source: string, topic?: string, method?: string, url?: string, headers?: Record<string, string>, body?: string,
 *   body_base64?: string, payload?: string, payload_base64?: string}} Letter
 */

const REFRESH_MS = 2000;
const REASONS = ["rejected", "expired", "exhausted", "invalid", "blocked", "unrouted"];
const GOOD = ["delivered", "closed", "listening", "connected"];
const BAD = [...REASONS, "open", "down"];

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const form = (/** @type {string} */ id) => /** @type {HTMLFormElement} */ (byId(id));
const field = (/** @type {string} */ id, /** @type {string} */ name) => /** @type {HTMLInputElement} */ (form(id).elements.namedItem(name));
const number = (/** @type {number} */ value) => value.toLocaleString(undefined, { maximumFractionDigits: value < 10 ? 1 : 0 });
const time = (/** @type {?string} */ text) => (text ? new Date(text).toLocaleString() : "");
const describe = (/** @type {unknown} */ error) => (error instanceof Error ? error.message : String(error));

/** @returns {Record<string, string>} Those of a form's fields that are filled in. */
function values(/** @type {string} */ id) {
  return Object.fromEntries([...new FormData(form(id))].map(([name, value]) => [name, String(value)]).filter(([, value]) => value));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {Content[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const badge = (/** @type {string} */ word) =>
  make("span", { className: `badge ${GOOD.includes(word) ? "good" : BAD.includes(word) ? "bad" : "warn"}` }, word);
const jobLink = (/** @type {string} */ id) => make("a", { className: "id", href: `#jobs/${encodeURIComponent(id)}` }, id);
const note = (/** @type {string} */ text, className = "empty") => make("p", { className }, text);

/** A button that waits for its action, and says if that fails. */
function button(/** @type {string} */ label, /** @type {string} */ about, /** @type {() => Promise<unknown>} */ action) {
  const onclick = () => action().catch((error) => complain(describe(error)));
  return make("button", { type: "button", ariaLabel: `${label} ${about}`, onclick }, label);
}

/** Replaces what an element holds, unless it is the same, and keeps the keyboard's place. */
function show(/** @type {string} */ id, /** @type {Content[]} */ ...content) {
  const [old, fresh] = [byId(id), make("div", {}, ...content)];
  if (old.innerHTML === fresh.innerHTML) return;
  const stops = () => /** @type {HTMLElement[]} */ ([...old.querySelectorAll("a, button, input")]);
  const name = (/** @type {HTMLElement} */ stop) => (stop.ariaLabel ?? stop.textContent ?? "").replace(/^(Pause|Resume) /, "");
  const focused = stops().find((stop) => stop === document.activeElement);
  old.replaceChildren(...fresh.childNodes);
  if (focused) stops().find((stop) => name(stop) === name(focused))?.focus();
}

/**
 * @template T
 * @param {T[]} items
 * @param {string} whenEmpty
 * @param {[name: string, kind: "text" | "number" | "actions" | "", cell: (item: T) => Content | Content[]][]} columns
 */
function table(items, whenEmpty, columns) {
  if (items.length === 0) return note(whenEmpty);
  const row = (/** @type {T} */ item) => columns.map(([name, className, cell]) => {
    const data = make("td", { className }, ...[cell(item)].flat().filter((part) => part !== ""));
    data.dataset.name = name;
    return data;
  });
  const heading = make("tr", {}, ...columns.map(([name, className]) => make("th", { className, scope: "col" }, name)));
  return make("table", {}, make("thead", {}, heading), make("tbody", {}, ...items.map((item) => make("tr", {}, ...row(item)))));
}

function complain(/** @type {string} */ text) {
  Object.assign(byId("trouble"), { textContent: text, hidden: !text });
}

// The API

async function call(/** @type {string} */ path, method = "GET", /** @type {unknown} */ body = undefined) {
  const token = sessionStorage.getItem("token");
  const headers = new Headers(token ? { Authorization: `Bearer ${token}` } : {});
  const response = await fetch(`api/v1/${path}`, { method, headers, body: body === undefined ? body : JSON.stringify(body) })
    .catch(() => Promise.reject(new Error("Harepost does not answer. What is shown may be out of date.")));
  if (response.status === 401) askForToken(Boolean(token));
  if (!response.ok) throw new Error((await response.json().catch(() => ({}))).detail ?? response.statusText);
  return response;
}

/** @returns {Promise<any>} */
async function json(/** @type {Parameters<typeof call>} */ ...request) {
  return (await call(...request)).json();
}

function askForToken(/** @type {boolean} */ wasWrong) {
  if (wasWrong) show("login-result", make("span", { className: "bad" }, "That token was refused."));
  if (!byId("login").hidden) return;
  byId("login").hidden = false;
  showPage("");
  field("login", "token").focus();
}

/**
 * A list that grows page by page.
 * @template T
 * @param {string} name
 * @param {(items: T[]) => Content} draw
 */
function pagedList(name, draw) {
  let [items, query, turn] = [/** @type {T[]} */ ([]), /** @type {Record<string, string>} */ ({}), 0];
  async function load(more = false) {
    const mine = ++turn;
    if (!more) [items, query] = [[], values(`${name}-filter`)];
    if (!byId(`${name}-list`).querySelector("table")) show(`${name}-list`, note("Loading…"));
    try {
      const page = await json(`${name}?${new URLSearchParams(query)}`);
      if (mine !== turn) return;
      [items, query] = [[...items, ...page.items], { ...query, cursor: page.next }];
      byId(`${name}-more`).hidden = !page.next;
      show(`${name}-list`, draw(items));
    } catch (error) {
      byId(`${name}-more`).hidden = true;
      draw([]);
      show(`${name}-list`, note(describe(error), "notice bad"));
    }
  }
  byId(`${name}-more`).onclick = () => load(true);
  onSubmit(`${name}-filter`, () => load());
  return { load, filter: () => Object.fromEntries(Object.entries(query).filter(([key]) => key !== "cursor")) };
}

function onSubmit(/** @type {string} */ id, /** @type {() => unknown} */ action) {
  form(id).onsubmit = (event) => {
    event.preventDefault();
    action();
  };
}

// Overview

function showHealth(/** @type {Status} */ status) {
  const down = status.sources.filter((source) => source.state === "down").length;
  const worries = [
    status.breakers_open && `${status.breakers_open} failing`,
    down && `${down} source${down > 1 ? "s" : ""} down`,
    status.paused.length && `${status.paused.length} paused`,
    status.history === "down" && "history down",
  ].filter(Boolean);
  const [kind, text] = !status.ready ? ["bad", "The store is down"] : worries.length ? ["warn", worries.join(", ")] : ["good", "Healthy"];
  show("health", make("span", { className: `badge ${kind}` }, text));
}

function showOverview(/** @type {Status} */ status) {
  const { jobs } = status;
  /** @type {[string, number | undefined][]} */
  const figures = [
    ["Delivered/s", status.delivered_per_second], ["Failed/s", status.failed_per_second], ["In flight", status.in_flight],
    ["Due", jobs ? jobs.backlog + status.queued : undefined], ["Waiting", jobs?.waiting], ["Dead letters", jobs?.dead],
  ];
  show("figures", ...figures.map(([name, value]) => make("div", {}, make("dt", {}, name), make("dd", {}, value === undefined ? "?" : number(value)))));

  const steer = (/** @type {string} */ host, /** @type {boolean} */ pause) =>
    button(pause ? "Pause" : "Resume", host, () => call(`paused/${encodeURIComponent(host)}`, pause ? "PUT" : "DELETE").then(refresh));
  const withPort = (/** @type {Destination} */ { origin, host }) => (/:\d+$/.test(host) ? host : `${host}:${origin.startsWith("https") ? 443 : 80}`);
  const unlisted = status.paused.filter((host) => status.destinations.every(({ paused_by }) => paused_by !== host));
  show("paused", ...unlisted.flatMap((host) => [make("span", {}, `${host} is paused`), steer(host, false)]));
  show("destinations", table(status.destinations, "No request has been sent yet.", [
    ["Destination", "text", ({ origin }) => origin],
    ["Breaker", "", ({ breaker, paused_by }) => badge(paused_by ? "paused" : breaker)],
    ["Errors", "number", ({ error_rate }) => make("span", { className: error_rate >= 0.1 ? "bad" : "" }, `${Math.round(error_rate * 100)}%`)],
    ["Latency", "number", ({ latency_ms }) => `${number(latency_ms)} ms`],
    ["Attempts", "number", ({ attempts }) => number(attempts)],
    ["In flight", "number", ({ in_flight }) => number(in_flight)],
    ["In lane", "number", ({ queued }) => number(queued)],
    ["Last error", "text", ({ last_error }) => last_error ?? ""],
    ["", "actions", (destination) => steer(destination.paused_by ?? withPort(destination), !destination.paused_by)],
  ]));
  show("sources", table(status.sources, "", [
    ["Source", "text", ({ name }) => name],
    ["Protocol", "", ({ protocol }) => protocol],
    ["State", "", ({ state }) => badge(state)],
    ["Accepted", "number", ({ accepted }) => number(accepted)],
    ["Delivered", "number", ({ outcomes }) => number(outcomes.delivered)],
    ["Dead", "number", ({ outcomes }) => number(REASONS.reduce((sum, reason) => sum + outcomes[reason], 0))],
    ["Details", "text", ({ error, listen, connections }) => error ?? (listen ? `${listen}, ${number(connections)} connected` : "")],
  ]));
  const [longest, others] = [status.requests.slice(0, 8), status.in_flight - 8];
  show("requests", table(longest, "None just now.", [
    ["Job", "text", ({ message_id }) => jobLink(message_id)],
    ["Destination", "text", ({ origin }) => origin],
    ["For", "number", ({ elapsed_ms }) => `${number(elapsed_ms / 1000)} s`],
  ]), others > 0 ? note(`And ${number(others)} more.`) : "");
  show("hub", table(status.hub, "No hub is set up. That takes Manifest in [Hub].", [
    ["Service", "text", ({ name }) => name],
    ["Publishes", "text", ({ publishes }) => publishes.join(", ")],
    ["Subscribes", "text", ({ subscribes }) => subscribes.join(", ")],
  ]));
}

/** The server draws them, from numbers alone. */
async function showChart(/** @type {string} */ name) {
  const width = Math.min(2000, Math.max(200, byId(name).clientWidth));
  const svg = await (await call(`charts/${name}?width=${width}`)).text();
  byId(name).replaceChildren(new DOMParser().parseFromString(svg, "image/svg+xml").documentElement);
}

// Jobs

const jobs = pagedList("jobs", (/** @type {Job[]} */ items) => table(items, "No job matches.", [
  ["Job", "text", ({ message_id }) => jobLink(message_id)],
  ["State", "", ({ state }) => badge(state)],
  ["Host", "text", ({ host }) => host ?? ""],
  ["Source", "", ({ source }) => source],
  ["Attempts", "number", ({ attempts }) => number(attempts.length)],
  ["Changed", "number", ({ updated_at }) => time(updated_at)],
]));

async function showJob(/** @type {string} */ id) {
  if (!id) return show("job");
  /** @type {Job | Error} */
  const job = await json(`jobs/${encodeURIComponent(id)}`).catch((error) => error);
  if (job instanceof Error) return show("job", note(job.message, "notice warn"));
  const attempts = job.attempts.map(({ at, status, error, duration_ms, body, body_base64 }) =>
    make("li", { className: error ? "bad" : "good" },
      make("strong", {}, error ?? `${status}`), make("span", { className: "hint" }, ` ${time(at)}, took ${number(duration_ms)} ms`),
      body ?? body_base64 ? make("pre", {}, body ?? `Binary, in base64: ${body_base64}`) : ""));
  show("job",
    make("h3", {}, make("span", { className: "id" }, id), " ", badge(job.state)),
    note(`From ${job.source}${job.host ? ` to ${job.host}` : ""}.${job.error ? ` ${job.error}` : ""}`),
    attempts.length ? make("ol", { className: "timeline" }, ...attempts) : note("No attempt has ended yet."),
    REASONS.includes(job.state) ? button("Replay", id, () => replay({ ids: [id] }).then(refresh)) : "");
}

// Dead letters

const chosen = () => [...byId("dead-list").querySelectorAll("input")].filter((box) => box.checked).map((box) => box.value);
const allow = (/** @type {string} */ id, /** @type {boolean} */ isAllowed) => byId(id).toggleAttribute("disabled", !isAllowed);

const dead = pagedList("dead", (/** @type {Letter[]} */ items) => {
  allow("replay-all", items.length > 0);
  queueMicrotask(() => allow("replay-chosen", chosen().length > 0));
  return table(items, "No dead letter matches.", [
    ["", "", ({ message_id }) => make("input", { type: "checkbox", value: message_id, ariaLabel: `Select ${message_id}` })],
    ["Job", "text", ({ message_id }) => jobLink(message_id)],
    ["Reason", "", ({ reason }) => badge(reason)],
    ["Host", "text", ({ host }) => host ?? ""],
    ["Error", "text", ({ error }) => error],
    ["Died", "number", ({ died_at }) => time(died_at)],
    ["", "actions", ({ message_id: id }) => [button("Inspect", id, () => inspect(id)), button("Replay", id, () => replay({ ids: [id] }))]],
  ]);
});

async function replay(/** @type {object} */ choice) {
  show("dead-result", "Replaying…");
  try {
    const { replayed } = await json("dead/replay", "POST", choice);
    show("dead-result", `Replayed ${number(replayed)} dead letter${replayed === 1 ? "" : "s"}.`);
  } catch (error) {
    show("dead-result");
    complain(describe(error));
  }
  await dead.load();
}

async function inspect(/** @type {string} */ id) {
  /** @type {Letter | undefined} */
  const letter = (await json(`dead?${new URLSearchParams({ id, full: "true", limit: "1" })}`)).items[0];
  if (!letter) throw new Error("That dead letter has gone.");
  const block = (/** @type {string | undefined} */ text) => text && make("pre", {}, text.slice(0, 100_000));
  const parts = {
    Job: id, Reason: badge(letter.reason), Error: letter.error, Attempts: `${letter.attempts}`, Died: time(letter.died_at),
    Source: letter.source, Topic: letter.topic, Request: letter.url && `${letter.method} ${letter.url}`,
    Headers: block(Object.entries(letter.headers ?? {}).map((header) => header.join(": ")).join("\n")),
    Body: block(letter.body ?? letter.payload), "Body in base64": block(letter.body_base64 ?? letter.payload_base64),
  };
  show("letter-body", make("dl", {}, ...Object.entries(parts).flatMap(([name, part]) => (part ? [make("dt", {}, name), make("dd", {}, part)] : []))));
  byId("letter-replay").onclick = () => replay({ ids: [id] });
  /** @type {HTMLDialogElement} */ (byId("letter")).showModal();
}

byId("dead-list").onchange = () => allow("replay-chosen", chosen().length > 0);
byId("replay-chosen").onclick = () => replay({ ids: chosen() });
byId("replay-all").onclick = () => {
  const filter = dead.filter();
  if (confirm("Send every dead letter that matches again, also those not shown yet?")) replay(Object.keys(filter).length ? filter : { all: true });
};

// Sending

onSubmit("send-form", async () => {
  const { headers = "", ...job } = values("send-form");
  const pairs = headers.split("\n").filter((line) => line.trim()).map((line) => line.split(/:(.*)/).slice(0, 2).map((part) => part.trim()));
  try {
    const { message_id } = await json("jobs", "POST", { ...job, headers: Object.fromEntries(pairs) });
    show("send-result", "Stored. Follow it: ", jobLink(message_id));
  } catch (error) {
    show("send-result", make("span", { className: "bad" }, describe(error)));
  }
});

// Pages

function place() {
  const [page, ...rest] = location.hash.slice(1).split("/");
  const known = ["jobs", "dead", "send"].includes(page) ? page : "overview";
  try {
    return [known, decodeURIComponent(rest.join("/"))];
  } catch {
    return [known, rest.join("/")];
  }
}

function showPage(/** @type {string} */ name) {
  for (const page of document.querySelectorAll("div")) if (page.dataset.page) page.hidden = page.dataset.page !== name;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null;
}

let wasLost = false;

async function refresh() {
  const [page, id] = place();
  try {
    /** @type {Status} */
    const status = await json("status");
    showHealth(status);
    if (page === "overview") {
      showOverview(status);
      await Promise.all(["throughput", "latency"].map(showChart));
    }
    if (page === "jobs") await showJob(id);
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
  const [page, id] = place();
  complain("");
  showPage(page);
  field("search", "id").value = id;
  if (page === "jobs") jobs.load();
  if (page === "dead") dead.load();
  refresh();
}

async function keepFresh() {
  if (!document.hidden && byId("login").hidden) await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

for (const select of [field("jobs-filter", "state"), field("dead-filter", "reason")]) select.append(...REASONS.map((reason) => make("option", {}, reason)));
onSubmit("search", () => {
  location.hash = `jobs/${encodeURIComponent(field("search", "id").value)}`;
});
onSubmit("login", () => {
  sessionStorage.setItem("token", field("login", "token").value.trim().replace(/[^!-~]/g, "?"));
  byId("login").hidden = true;
  open();
});
window.onhashchange = open;
open();
setTimeout(keepFresh, REFRESH_MS);
