// @ts-check
// The list of jobs in the history.

import { field, make, table } from "./dom.js";
import { pagedList } from "./list.js";
import { REASONS, destinationLink, jobBadge, jobLink, number, targetOf, time } from "./words.js";

const jobs = pagedList("jobs", {}, (/** @type {import("./api.js").Job[]} */ items) => table(items, "No job matches.", [
  ["Job", "text lead", ({ message_id }) => jobLink(message_id)],
  ["State", "", jobBadge],
  ["Destination", "text", (job) => destinationLink(targetOf(job))],
  ["Path", "text", ({ path }) => path ?? ""],
  ["Status", "number", ({ status }) => `${status ?? ""}`],
  ["Attempts", "number extra", ({ attempts }) => number(attempts.length)],
  ["Source", "extra", ({ source }) => source],
  ["Changed", "number", ({ updated_at }) => time(updated_at)],
]));

const states = ["waiting", "sending", "delivered", "cancelled", "superseded", ...REASONS];
field("jobs-filter", "state").append(...states.map((state) => make("option", {}, state)));

/** @type {import("./api.js").Page} */
export const jobsPage = { open: jobs.open };
