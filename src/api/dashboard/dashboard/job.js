// @ts-check
// One job's page: its request, its attempts, why it waits, and what can be done with it.

import { json, optional, path } from "./api.js";
import { replay } from "./dead.js";
import { ask } from "./dialog.js";
import { button, card, describe, make, note } from "./dom.js";
import { REASONS, count, destinationLink, fromNow, jobBadge, number, targetOf, time } from "./words.js";

/**
 * @typedef {import("./api.js").Job} Job
 * @typedef {import("./api.js").Letter} Letter
 */

const MAX_SHOWN = 100_000;
/** @type {Record<string, string>} */
const OUTCOMES = {
  sending: "A request is under way.",
  delivered: "The receiver has taken it.",
  cancelled: "It was cancelled, and is not sent again.",
  superseded: "A newer job of its ordering key has taken its place.",
  rejected: "The receiver has refused it for good",
  expired: "It has run out of time",
  exhausted: "It has run out of attempts",
  invalid: "It cannot be sent as it is",
  blocked: "The address rules forbid it",
  unrouted: "It has nowhere to go",
};

/** Finding a dead letter can mean reading them all, so it is looked for again only if that can give another answer. */
let found = { key: "", dead: 0, letter: /** @type {Letter | undefined} */ (undefined) };

async function letterOf(/** @type {string} */ id, /** @type {string} */ changed, dead = 0) {
  const key = JSON.stringify([id, changed]);
  if (found.key !== key || (found.letter ? dead < found.dead : dead > found.dead)) {
    found = { key, dead, letter: (await optional(path`dead?full=true&limit=1&id=${id}`))?.items[0] };
  }
  found.dead = dead;
  return found.letter;
}

/** Its destination's state counts too, unless it waits for a time of its own. */
async function whyItWaits(/** @type {Job} */ job) {
  const { reason = "queued", until = null, ordering_key: key = null } = job.wait ?? {};
  const when = (/** @type {?string} */ at) => `${time(at)} (${fromNow(at)})`;
  if (reason === "scheduled") return `It is scheduled for ${when(until)}, as its sender asked.`;
  /** @type {import("./api.js").Health | undefined} */
  const health = targetOf(job) ? await optional(path`destinations/${targetOf(job)}/health`) : undefined;
  const url = health?.urls.find(({ url }) => job.path && url.endsWith(job.path));
  const trouble = health && ["failing", "degraded", "paused"].includes(health.health) ? ` ${health.name} is ${health.health}. ${health.summary}` : "";
  if (reason === "retry") return `Its last attempt has failed. The next is due at ${when(until)}.${trouble}`;
  if (reason === "ordering_key") {
    const holder = (await optional(path`keys?limit=1&destination=${health?.name ?? ""}&key=${key ?? ""}`))?.items[0];
    if (holder && holder.message_id !== job.message_id) {
      return `It waits behind job ${holder.message_id}, which holds its ordering key${key ? ` "${key}"` : ""}.${trouble}`;
    }
  }
  const next = until ?? (url ?? health)?.next_attempt_at;
  const cause = url && health?.health !== "paused" && health?.breaker === "closed" ? ` Its URL is ${url.state}, so its jobs are held back.` : trouble;
  return `It is due, and waits for ${cause ? "its destination" : "its turn"}.${cause}${next ? ` The next attempt there is at ${when(next)}.` : ""}`;
}

const block = (/** @type {import("./api.js").Body} */ { body, body_base64 }) =>
  body ?? body_base64 ? make("pre", {}, (body ?? `Binary, in base64: ${body_base64}`).slice(0, MAX_SHOWN)) : "";

function requestCard(/** @type {import("./api.js").Request | undefined} */ request, /** @type {Letter | undefined} */ letter) {
  if (letter && !letter.method) {
    return card("Message", letter.topic ? note(`On the topic ${letter.topic}`) : "", block({ body: letter.payload, body_base64: letter.payload_base64 }));
  }
  const shown = letter ?? request;
  if (!shown) return card("Request", note("It is shown once Harepost has taken the job from its store."));
  const head = [`${shown.method} ${shown.url ?? ""}`, ...Object.entries(shown.headers ?? {}).map((header) => header.join(": "))];
  const [size, kept] = [shown.body_bytes ?? 0, shown.body ? new Blob([shown.body]).size : atob(shown.body_base64 ?? "").length];
  return card("Request", make("pre", {}, head.join("\n")), block(shown),
    kept < size ? note(`The body has ${count(size, "byte")}. ${kept ? "This is its start." : "Set KeepBody in [History] to see it here."}`) : "",
    note("Secrets are masked. The destination's own headers and signature are added when it is sent."));
}

function attemptsCard(/** @type {import("./api.js").Attempt[]} */ attempts, /** @type {string} */ whenEmpty) {
  const items = attempts.map((attempt) => make("li", { className: attempt.error ? "bad" : "good" },
    make("strong", {}, attempt.error ?? `${attempt.status}`),
    make("span", { className: "hint" }, ` ${time(attempt.at)}, took ${number(attempt.duration_ms)} ms`),
    ...(attempt.redirects ?? []).map(({ status, location, body_dropped }) =>
      note(`Redirected by ${status} to ${location}${body_dropped ? ", without its body" : ""}`)),
    block(attempt)));
  return card("Attempts", items.length ? make("ol", { className: "timeline" }, ...items) : note(whenEmpty));
}

function cancel(/** @type {string} */ id) {
  return ask("Cancel this job?", [note("It is never sent, and becomes no dead letter. That holds for every job with this id.")], "Cancel the job", async () => {
    const { warnings = [] } = await json(path`jobs/${id}`, "DELETE");
    return ["Cancelled.", ...warnings].join(" ");
  });
}

/** Several dead letters can have one id. */
async function replayAllOf(/** @type {string} */ id) {
  const { total, counted_at } = await json(path`dead?order=newest&limit=1&id=${id}`);
  return total ? replay(new URLSearchParams({ id, until: counted_at }), total) : "Its dead letter has gone.";
}

async function retry(/** @type {Job} */ job) {
  if ((await json(path`jobs/${job.message_id}/retry`, "POST")).retried) return "It goes now, unless its destination is paused.";
  return ask("Retry its destination?", [note("This job cannot be moved by itself, since it waits for its destination.")], "Retry all its jobs",
    () => json(path`destinations/${targetOf(job)}/retry`, "POST").then(() => "Its destination's waiting jobs go now."));
}

/** @type {import("./api.js").Page} */
export const jobPage = {
  async refresh(status, id) {
    /** @type {Job | string} */
    const known = await json(path`jobs/${id}`).catch(describe);
    const isUnknown = typeof known === "string";
    const letter = isUnknown || REASONS.includes(known.state) ? await letterOf(id, isUnknown ? "" : known.updated_at, status.jobs?.dead) : undefined;
    /** @type {Job | undefined} */
    const job = isUnknown ? letter && { ...letter, state: letter.reason, updated_at: letter.died_at ?? "", attempts: [], wait: null } : known;
    if (!job) return [note(`${known}.`, "notice warn")];
    const isDead = REASONS.includes(job.state);
    const story = job.wait ? await whyItWaits(job) : isDead ? `${OUTCOMES[job.state]}: ${job.error}` : OUTCOMES[job.state];
    const actions = [
      job.wait && job.wait.reason !== "scheduled" ? button("Retry now", "", () => retry(job)) : "",
      job.wait || job.state === "sending" ? button("Cancel", "", () => cancel(id)) : "",
      letter ? button("Replay", "", () => replayAllOf(id)) : "",
    ];
    return [
      card("",
        make("div", { className: "heading" }, make("h2", { className: "title" }, id, " ", jobBadge(job)), make("div", { className: "row" }, ...actions)),
        note(story, "lead"),
        make("p", { className: "empty" }, `From ${job.source}`, targetOf(job) && " to ", destinationLink(targetOf(job)), `. Changed ${time(job.updated_at)}.`,
          isDead && !letter ? " Its dead letter is no longer kept." : "")),
      make("div", { className: "pair" }, requestCard(job.request, letter), attemptsCard(job.attempts, isUnknown ? `${known}.` : "No attempt has ended yet.")),
    ];
  },
};
