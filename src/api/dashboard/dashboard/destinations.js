// @ts-check
// The list of destinations, and adding or editing a named one.

import { call, optional, path } from "./api.js";
import { ask, input } from "./dialog.js";
import { act, button, byId, field, make, note, onSubmit, show, table } from "./dom.js";
import { badge, destinationLink, number, percent } from "./words.js";

/** @typedef {import("./api.js").Destination} Destination */

export function pauseButton(/** @type {{name: string, paused_by: ?string}} */ { name, paused_by }) {
  const target = paused_by ?? name;
  return button(paused_by ? "Resume" : "Pause", target, async () => void (await call(path`paused/${target}`, paused_by ? "DELETE" : "PUT")));
}

export function destinationTable(/** @type {Destination[]} */ items, /** @type {string} */ whenEmpty) {
  return table(items, whenEmpty, [
    ["Destination", "text lead", ({ name }) => destinationLink(name)],
    ["Health", "", ({ health }) => badge(health)],
    ["Errors", "number named", ({ error_rate }) => make("span", { className: error_rate >= 0.1 ? "bad" : "" }, percent(error_rate))],
    ["Backlog", "number named", ({ backlog }) => number(backlog)],
    ["Latency", "number extra", ({ latency_ms }) => `${number(latency_ms)} ms`],
    ["Attempts", "number extra", ({ attempts }) => number(attempts)],
    ["Last error", "text extra", ({ last_error }) => last_error ?? ""],
    ["", "actions", pauseButton],
  ]);
}

const keyFields = (/** @type {string} */ hint) => [
  input("URL", "Url", hint || "https://hooks.example.com/acme"),
  input("Signing secret", "SigningSecret", hint || "whsec_…"),
  input("Rate", "Rate", hint || "20/s"),
  input("Other keys, one on each line", "others", "Header = X-Shop: 7\nDisableAfter = 5d", 3),
];

/** A key with no value is to be removed, and one that is repeated has them all. */
function keysOf(/** @type {Record<string, string>} */ { others = "", ...known }) {
  /** @type {Map<string, ?(string | string[])>} */
  const keys = new Map(Object.entries(known));
  for (const line of others.split("\n").filter((line) => line.trim())) {
    const [key, value] = line.split(/=(.*)/).map((part) => part.trim());
    if (value === undefined) throw new Error(`"${line}" must look like Key = value.`);
    keys.set(key, value ? (keys.get(key) ? [keys.get(key) ?? [], value].flat() : value) : null);
  }
  return Object.fromEntries(keys);
}

export function edit(/** @type {string} */ name) {
  const hint = note("What you leave empty stays as it is. To remove a key, write it with no value, as in Rate =");
  return ask(`Edit ${name}`, [...keyFields("unchanged"), hint], "Save", async (fields) => {
    await call(path`destinations/${name}`, "PATCH", keysOf(fields));
    return "Saved. The jobs that wait go by the new settings.";
  });
}

byId("add-destination").onclick = () => act(() => ask("Add a destination", [input("Name", "name", "acme"), ...keyFields("")], "Add", async ({ name, ...fields }) => {
  if (!name) throw new Error("It needs a name.");
  if ((await optional(path`destinations/${name}/health`))?.is_named) throw new Error("There is one of this name already.");
  await call(path`destinations/${name}`, "PUT", keysOf(fields));
  location.hash = path`destinations/${name}`;
  return "";
}));

onSubmit("find-destination", () => {
  location.hash = path`destinations/${field("find-destination", "name").value.trim()}`;
});

/** @type {import("./api.js").Page} */
export const destinationsPage = {
  async refresh(status) {
    const [listed, others] = [[...status.named, ...status.destinations], status.named_destinations - status.named.length];
    const unlisted = status.paused.filter((pause) => listed.every(({ paused_by }) => paused_by !== pause));
    show("named", destinationTable(status.named, "There is none yet. A named destination has its own URL, secrets and limits."),
      others > 0 ? note(`And ${number(others)} more that need no look. Open one by its name.`) : "");
    show("paused", ...unlisted.flatMap((name) => [make("span", {}, `${name} is paused`), pauseButton({ name, paused_by: name })]));
    show("hosts", destinationTable(status.destinations, "No request has been sent yet."));
  },
};
