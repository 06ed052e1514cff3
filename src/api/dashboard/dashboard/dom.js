// @ts-check
// Builds the page's elements. Whatever comes from a job or a receiver goes in as a text node, never as markup.

/** @typedef {Node | string} Content */

export const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
export const form = (/** @type {string} */ id) => /** @type {HTMLFormElement} */ (byId(id));
export const field = (/** @type {string} */ id, /** @type {string} */ name) => /** @type {HTMLInputElement} */ (form(id).elements.namedItem(name));
export const describe = (/** @type {unknown} */ error) => (error instanceof Error ? error.message : String(error));

/** @returns {Record<string, string>} Those of a form's fields that are filled in. */
export function values(/** @type {HTMLFormElement} */ of) {
  return Object.fromEntries([...new FormData(of)].map(([name, value]) => [name, String(value)]).filter(([, value]) => value));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {Content[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter((child) => child !== ""));
  return element;
}

export const note = (/** @type {string} */ text, className = "empty") => make("p", { className }, text);
export const card = (/** @type {string} */ title, /** @type {Content[]} */ ...content) =>
  make("section", { className: "card" }, title && make("h2", {}, title), ...content);
export const figures = (/** @type {string[][]} */ all) => all.map(([name, value]) => make("div", {}, make("dt", {}, name), make("dd", {}, value)));

export function complain(/** @type {string} */ text) {
  Object.assign(byId("trouble"), { textContent: text, hidden: !text });
}

export function say(/** @type {string} */ text) {
  Object.assign(byId("result"), { textContent: text, hidden: !text });
}

/** Runs what the operator has asked for, and shows the text that it gives, or why it has failed. */
export async function act(/** @type {() => Promise<string | void>} */ action) {
  complain("");
  say("");
  await action().then((text) => say(text ?? ""), (error) => complain(describe(error)));
  dispatchEvent(new Event("changed"));
}

export function button(/** @type {string} */ label, /** @type {string} */ about, /** @type {() => Promise<string | void>} */ action) {
  return make("button", { type: "button", ariaLabel: `${label} ${about}`.trim(), onclick: () => act(action) }, label);
}

export function onSubmit(/** @type {string} */ id, /** @type {() => unknown} */ action) {
  form(id).onsubmit = (event) => {
    event.preventDefault();
    action();
  };
}

/** Replaces what an element holds, unless it is the same, and keeps the keyboard's place. */
export function show(/** @type {string} */ id, /** @type {Content[]} */ ...content) {
  const [old, fresh] = [byId(id), make("div", {}, ...content)];
  if (old.innerHTML === fresh.innerHTML) return;
  const stops = () => /** @type {HTMLElement[]} */ ([...old.querySelectorAll("a, button, input")]);
  const name = (/** @type {HTMLElement} */ stop) => (stop.ariaLabel ?? stop.textContent ?? "").replace(/^(Pause|Resume) /, "");
  const focused = stops().find((stop) => stop === document.activeElement);
  old.replaceChildren(...fresh.childNodes);
  if (focused) stops().find((stop) => name(stop) === name(focused))?.focus();
}

/**
 * A column's kind is its class: `lead` opens a row on a phone, `extra` is left out there, and `named` keeps its heading.
 * @template T
 * @param {T[]} items
 * @param {string} whenEmpty
 * @param {[name: string, kind: string, cell: (item: T) => Content | Content[]][]} columns
 */
export function table(items, whenEmpty, columns) {
  if (items.length === 0) return note(whenEmpty);
  const row = (/** @type {T} */ item) => columns.map(([name, className, cell]) => {
    const data = make("td", { className }, ...[cell(item)].flat());
    data.dataset.name = name;
    return data;
  });
  const heading = make("tr", {}, ...columns.map(([name, className]) => make("th", { className, scope: "col" }, name)));
  return make("table", {}, make("thead", {}, heading), make("tbody", {}, ...items.map((item) => make("tr", {}, ...row(item)))));
}
