// @ts-check
// A list that follows its filter as that is typed, and grows page by page.

import { filterFor, json } from "./api.js";
import { byId, describe, field, form, note, onSubmit, show, values } from "./dom.js";

const TYPING_PAUSE_MS = 400;

/**
 * @template T
 * @param {string} name
 * @param {Record<string, string>} fixed Parameters of every page.
 * @param {(items: T[], total?: number) => import("./dom.js").Content} draw
 */
export function pagedList(name, fixed, draw) {
  const filterForm = form(`${name}-filter`);
  const typed = () => values(filterForm);
  let [items, shown, next, turn, timer] = [/** @type {T[]} */ ([]), "", "", 0, 0];

  /** The API's parameters for what the form says just now. */
  async function filter() {
    const { to, ...rest } = typed();
    return { ...rest, ...(to ? await filterFor(to) : {}) };
  }

  /** Gives the page with its filter, or nothing if it has failed or a later one has taken its place. */
  async function load(more = false) {
    clearTimeout(timer);
    const [mine, wanted] = [++turn, JSON.stringify(typed())];
    const goesOn = more && wanted === shown;
    if (!byId(`${name}-list`).querySelector("table")) show(`${name}-list`, note("Loading…"));
    try {
      const applied = await filter();
      const limit = matchMedia("(max-width: 860px)").matches ? "20" : "50";
      const page = await json(`${name}?${new URLSearchParams({ ...applied, ...fixed, limit, cursor: goesOn ? next : "" })}`);
      if (mine !== turn) return undefined;
      [items, shown, next] = [[...(goesOn ? items : []), ...page.items], wanted, page.next];
      byId(`${name}-more`).hidden = !next;
      show(`${name}-list`, draw(items, page.total));
      return { ...page, filter: applied };
    } catch (error) {
      if (mine !== turn) return undefined;
      byId(`${name}-more`).hidden = true;
      draw([]);
      show(`${name}-list`, note(describe(error), "notice bad"));
      return undefined;
    }
  }

  function open(/** @type {URLSearchParams} */ query) {
    if (query.size) filterForm.reset();
    for (const [key, value] of query) if (field(`${name}-filter`, key)) field(`${name}-filter`, key).value = value;
    return load();
  }

  byId(`${name}-more`).onclick = () => load(true);
  filterForm.oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(load, TYPING_PAUSE_MS);
  };
  onSubmit(`${name}-filter`, () => load());
  return { load, open };
}
