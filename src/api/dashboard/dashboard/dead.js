// @ts-check
// The list of dead letters, and replaying or deleting them.

import { json } from "./api.js";
import { ask, input } from "./dialog.js";
import { act, byId, field, make, note, show, table } from "./dom.js";
import { pagedList } from "./list.js";
import { REASONS, badge, count, destinationLink, jobLink, targetOf, time } from "./words.js";

const letters = (/** @type {number} */ total) => count(total, "dead letter");
const chosen = () => [...byId("dead-list").querySelectorAll("input")].filter((box) => box.checked).map((box) => box.value);

function allow(/** @type {string} */ which, /** @type {boolean} */ isAllowed) {
  for (const action of ["replay", "delete"]) byId(`${action}-${which}`).toggleAttribute("disabled", !isAllowed);
}

const dead = pagedList("dead", { order: "newest" }, (/** @type {import("./api.js").Letter[]} */ items, total = 0) => {
  allow("all", items.length > 0);
  queueMicrotask(() => allow("chosen", chosen().length > 0));
  show("dead-count", total ? `${letters(total)} ${total === 1 ? "matches" : "match"}.` : "");
  return table(items, "No dead letter matches.", [
    ["", "choice", ({ message_id }) => make("input", { type: "checkbox", value: message_id, ariaLabel: `Select ${message_id}` })],
    ["Job", "text lead", ({ message_id }) => jobLink(message_id)],
    ["Reason", "", ({ reason }) => badge(reason)],
    ["Destination", "text", (letter) => destinationLink(targetOf(letter))],
    ["Path", "text", ({ path }) => path ?? ""],
    ["Error", "text", ({ error }) => error],
    ["Died", "number", ({ died_at }) => time(died_at)],
  ]);
});

/** Ids go in the body, since there can be more than an address holds. */
function remove(/** @type {string} */ route, /** @type {string} */ method, /** @type {URLSearchParams} */ choice, more = {}) {
  const [ids, query] = [choice.getAll("id"), new URLSearchParams([...choice].filter(([key]) => key !== "id"))];
  return json(`${route}?${query}`, method, ids.length ? { ids, ...more } : more);
}

export function replay(/** @type {URLSearchParams} */ choice, /** @type {number} */ total) {
  const content = [note("Each gets a fresh deadline and fresh attempts."), input("Send to another URL or named destination", "target", "their own")];
  return ask(`Replay ${letters(total)}?`, content, `Replay ${total}`, async ({ target }) => {
    const to = target ? { [target.includes("://") ? "url" : "destination"]: target.trim() } : {};
    const { replayed, warnings = [] } = await remove("dead/replay", "POST", choice, to);
    return [`Replayed ${letters(replayed)}.`, ...warnings].join(" ");
  });
}

function purge(/** @type {URLSearchParams} */ choice, /** @type {number} */ total) {
  return ask(`Delete ${letters(total)}?`, [note("This cannot be undone.")], `Delete ${total}`, async () =>
    `Deleted ${letters((await remove("dead", "DELETE", choice)).purged)}.`);
}

/** Applies the filter as it is typed, and acts on just what that shows and counts. */
async function inBulk(/** @type {typeof replay} */ action, /** @type {string[]} */ ids) {
  const page = await dead.load();
  if (!page) return undefined;
  const withIds = (/** @type {Record<string, string>} */ filter) => new URLSearchParams([...Object.entries(filter), ...ids.map((id) => ["id", id])]);
  // Several dead letters can have one id.
  const { total, counted_at } = ids.length ? await json(`dead?${withIds({ ...page.filter, order: "newest", limit: "1" })}`) : page;
  if (total === 0) return "No dead letter matches.";
  const { destination, ...rest } = page.filter;
  const said = await action(withIds({ ...rest, ...(destination ? { for_destination: destination } : {}), until: counted_at }), total);
  await dead.load();
  return said;
}

field("dead-filter", "reason").append(...REASONS.map((reason) => make("option", {}, reason)));
byId("dead-list").onchange = () => allow("chosen", chosen().length > 0);
for (const [name, action] of /** @type {const} */ ([["replay", replay], ["delete", purge]])) {
  byId(`${name}-chosen`).onclick = () => chosen().length && act(() => inBulk(action, chosen()));
  byId(`${name}-all`).onclick = () => act(() => inBulk(action, []));
}

/** @type {import("./api.js").Page} */
export const deadPage = { open: dead.open };
