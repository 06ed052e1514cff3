// @ts-check
// The first page: figures, charts, sources, and the destinations that most need a look.

import { call } from "./api.js";
import { destinationTable } from "./destinations.js";
import { byId, figures, make, note, show, table } from "./dom.js";
import { REASONS, badge, jobLink, number } from "./words.js";

const HEALTHS = ["failing", "degraded", "paused", "healthy", "idle"];
const MAX_ROWS = 8;
const range = /** @type {HTMLSelectElement} */ (byId("range"));

/** The server draws them, from numbers alone. */
async function showChart(/** @type {string} */ name) {
  const width = Math.min(2000, Math.max(200, byId(name).clientWidth));
  const svg = await (await call(`charts/${name}?width=${width}&range=${range.value}`)).text();
  byId(name).replaceChildren(new DOMParser().parseFromString(svg, "image/svg+xml").documentElement);
}

/** @type {import("./api.js").Page} */
export const overviewPage = {
  async refresh(status) {
    const { jobs } = status;
    const stored = jobs ? [jobs.backlog + status.queued, jobs.waiting, jobs.dead].map(number) : ["?", "?", "?"];
    show("figures", ...figures([
      ["Delivered/s", number(status.delivered_per_second)], ["Failed/s", number(status.failed_per_second)],
      ["In flight", number(status.in_flight)], ["Due", stored[0]], ["Waiting", stored[1]], ["Dead letters", stored[2]],
    ]));
    const all = [...status.named, ...status.destinations].sort((a, b) => HEALTHS.indexOf(a.health) - HEALTHS.indexOf(b.health));
    show("worst", destinationTable(all.slice(0, MAX_ROWS), "No request has been sent yet."),
      all.length > MAX_ROWS ? make("a", { href: "#destinations" }, "Show them all") : "");
    show("sources", table(status.sources, "", [
      ["Source", "text lead", ({ name }) => name],
      ["State", "", ({ state }) => badge(state)],
      ["Protocol", "extra", ({ protocol }) => protocol],
      ["Accepted", "number named", ({ accepted }) => number(accepted)],
      ["Delivered", "number named", ({ outcomes }) => number(outcomes.delivered)],
      ["Dead", "number named", ({ outcomes }) => number(REASONS.reduce((sum, reason) => sum + outcomes[reason], 0))],
      ["Details", "text", ({ error, listen, connections }) => error ?? (listen ? `${listen}, ${number(connections)} connected` : "")],
    ]));
    const others = status.in_flight - MAX_ROWS;
    show("requests", table(status.requests.slice(0, MAX_ROWS), "None just now.", [
      ["Job", "text lead", ({ message_id }) => jobLink(message_id)],
      ["For", "number", ({ elapsed_ms }) => `${number(elapsed_ms / 1000)} s`],
      ["Destination", "text", ({ origin }) => origin],
    ]), others > 0 ? note(`And ${number(others)} more.`) : "");
    byId("hub-card").hidden = status.hub.length === 0;
    show("hub", table(status.hub, "", [
      ["Service", "text lead", ({ name }) => name],
      ["Publishes", "text named", ({ publishes }) => publishes.join(", ")],
      ["Subscribes", "text named", ({ subscribes }) => subscribes.join(", ")],
    ]));
    await Promise.all(["throughput", "latency"].map(showChart));
  },
};

range.onchange = () => dispatchEvent(new Event("changed"));
