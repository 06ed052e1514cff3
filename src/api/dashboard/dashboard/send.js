// @ts-check
// The form for a test job.

import { json } from "./api.js";
import { describe, form, make, onSubmit, show, values } from "./dom.js";
import { jobLink } from "./words.js";

onSubmit("send-form", async () => {
  const { headers = "", target, ...job } = values(form("send-form"));
  const pairs = headers.split("\n").filter((line) => line.trim()).map((line) => line.split(/:(.*)/).slice(0, 2).map((part) => part.trim()));
  try {
    const to = { [/[:/]/.test(target) ? "url" : "destination"]: target.trim() };
    const { message_id } = await json("jobs", "POST", { ...job, ...to, headers: Object.fromEntries(pairs) });
    show("send-result", "Stored. Follow it: ", jobLink(message_id));
  } catch (error) {
    show("send-result", make("span", { className: "bad" }, describe(error)));
  }
});
