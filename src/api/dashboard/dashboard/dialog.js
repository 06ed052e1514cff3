// @ts-check
// A dialog that asks before something is done.

import { describe, make, values } from "./dom.js";

/** A field of a dialog. With `rows` it takes several lines. */
export function input(/** @type {string} */ label, /** @type {string} */ name, placeholder = "", rows = 0) {
  return make("label", {}, label, rows ? make("textarea", { name, placeholder, rows }) : make("input", { name, placeholder, autocomplete: "off" }));
}

/**
 * It stays open while the action fails, and says why.
 * @param {string} title
 * @param {import("./dom.js").Content[]} content
 * @param {string} label
 * @param {(fields: Record<string, string>) => Promise<string>} action
 * @returns {Promise<string | undefined>} What the action gave, or nothing if it was called off.
 */
export function ask(title, content, label, action) {
  const [problem, confirm] = [make("p", { className: "bad", role: "alert" }), make("button", { className: "primary" }, label)];
  const back = make("button", { type: "button", onclick: () => dialog.close() }, "Back");
  const fields = make("form", { className: "narrow" }, make("h2", {}, title), ...content, problem, make("div", { className: "row" }, back, confirm));
  const dialog = make("dialog", { ariaLabel: title }, fields);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    /** @type {Promise<string | undefined> | undefined} */
    let outcome;
    dialog.onclose = () => {
      dialog.remove();
      resolve(outcome);
    };
    fields.onsubmit = (event) => {
      event.preventDefault();
      confirm.disabled = true;
      outcome = action(values(fields));
      outcome.then(() => dialog.close(), (error) => {
        [outcome, problem.textContent, confirm.disabled] = [undefined, describe(error), false];
      });
    };
  });
}
