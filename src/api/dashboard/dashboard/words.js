// @ts-check
// How numbers, times, states and names are written on every page.

import { path } from "./api.js";
import { make } from "./dom.js";

export const REASONS = ["rejected", "expired", "exhausted", "invalid", "blocked", "unrouted"];
const GOOD = ["delivered", "healthy", "listening", "connected"];
const BAD = [...REASONS, "failing", "hanging", "down"];
const NEUTRAL = ["idle", "scheduled", "cancelled", "superseded", "sending", "queued", "finished"];
/** @type {Record<string, string>} */
export const WAITS = { queued: "queued", scheduled: "scheduled", retry: "retrying", destination: "held back", ordering_key: "behind its key" };
/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["day", 86_400], ["hour", 3600], ["minute", 60], ["second", 1]];

export const number = (/** @type {number} */ value) => value.toLocaleString(undefined, { maximumFractionDigits: value < 10 ? 1 : 0 });
export const count = (/** @type {number} */ value, /** @type {string} */ noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (/** @type {number} */ share) => `${Math.round(share * 100)}%`;

export function time(/** @type {?string} */ text) {
  if (!text) return "";
  const date = new Date(text);
  return date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString() : date.toLocaleString();
}

export function fromNow(/** @type {?string} */ text) {
  if (!text) return "";
  const seconds = (Date.parse(text) - Date.now()) / 1000;
  const [unit, length] = UNITS.find(([, length]) => seconds >= 1.5 * length) ?? [];
  return unit && length ? new Intl.RelativeTimeFormat("en").format(Math.round(seconds / length), unit) : "now";
}

export function badge(/** @type {string} */ word) {
  const kind = GOOD.includes(word) ? "good" : BAD.includes(word) ? "bad" : NEUTRAL.includes(word) ? "hint" : "warn";
  return make("span", { className: `badge ${kind}` }, word);
}

export const jobBadge = (/** @type {import("./api.js").Job} */ { state, wait }) => badge(wait ? WAITS[wait.reason] : state);
export const jobLink = (/** @type {string} */ id) => make("a", { className: "id", href: path`#jobs/${id}` }, id);
export const destinationLink = (/** @type {string} */ name) => (name ? make("a", { href: path`#destinations/${name}` }, name) : "");
export const targetOf = (/** @type {import("./api.js").Row} */ { destination, host }) => destination ?? host ?? "";
