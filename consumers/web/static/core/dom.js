// Building elements. Strings always become text nodes, so a name is never read as markup.

/** @typedef {Node | string | false | null | undefined} Child */

// Two elements would tear letters from their marks or neighbours, and swap the halves of right-to-left text.
const UNSPLITTABLE = /[\p{Mark}\p{Script=Arabic}\p{Script=Hebrew}]/u;

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {Child[]} children */
function present(children) {
  return /** @type {(Node | string)[]} */ (children.filter(Boolean));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, unknown>} properties The element's own, such as `className`, `ariaLabel` or `onclick`.
 * @param {Child[]} children
 */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...present(children));
  return /** @type {HTMLElementTagNameMap[Tag]} */ (made);
}

/**
 * @param {string} label
 * @param {(event: MouseEvent) => unknown} onclick
 * @param {Record<string, unknown>} [properties]
 */
export function button(label, onclick, properties) {
  return element("button", { type: "button", onclick, ...properties }, label);
}

/**
 * @param {Child} text
 * @param {string} className
 */
export function note(text, className = "muted") {
  return element("p", { className }, text);
}

/**
 * A name that is shortened in its middle where room is short, because tags often differ only at their end.
 * @param {string} name
 */
export function shortened(name) {
  const letters = [...name];
  const cut = UNSPLITTABLE.test(name) ? letters.length : Math.max(letters.length - 5, Math.min(letters.length, 4));
  const parts = [letters.slice(0, cut), letters.slice(cut)].map((part) => element("span", {}, part.join("")));
  return element("span", { className: "shortened", title: name }, ...parts);
}

/**
 * Replaces the children. The keyboard's focus stays on the control at the same place.
 * @param {HTMLElement} parent
 * @param {Child[]} children
 */
export function fill(parent, ...children) {
  const controls = () => /** @type {HTMLElement[]} */ ([...parent.querySelectorAll("a, button, input, select")]);
  const focused = /** @type {HTMLElement} */ (document.activeElement);
  const place = parent.contains(focused) ? controls().indexOf(focused) : -1;
  parent.replaceChildren(...present(children));
  if (place >= 0) (controls()[place] ?? controls().at(-1))?.focus({ preventScroll: true });
}

/** @param {unknown} value */
export function keyOf(value) {
  return JSON.stringify(value, (_, part) => (typeof part === "bigint" ? String(part) : part));
}

/** @type {WeakMap<HTMLElement, string>} */
const filledFrom = new WeakMap();

/**
 * Fills `parent` only if `inputs` changed, so that a poll does not replace a button in the middle of a click.
 * @param {HTMLElement} parent
 * @param {unknown} inputs
 * @param {() => Child[]} build
 */
export function refill(parent, inputs, build) {
  const key = keyOf(inputs);
  if (filledFrom.get(parent) === key) return;
  filledFrom.set(parent, key);
  fill(parent, ...build());
}

/**
 * @param {string[]} headings
 * @param {HTMLElement[]} rows
 * @param {string} className
 */
export function table(headings, rows, className) {
  const head = element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text)));
  return element("table", { className }, element("thead", {}, head), element("tbody", {}, ...rows));
}

/** @param {Child[]} cells */
export function tableRow(...cells) {
  return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
}

/**
 * Shows a modal dialog, which removes itself when it is closed.
 * @param {string} title
 * @param {Child[]} children
 */
export function openDialog(title, ...children) {
  const close = button("×", () => dialog.close(), { className: "quiet icon close", ariaLabel: "Close" });
  const dialog = element("dialog", { ariaLabel: title }, element("h2", {}, title), ...children, close);
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * A form that is never sent. If `submit` fails, its message is shown in the form.
 * @param {() => unknown} submit
 * @param {string} action The label of its button.
 * @param {Child[]} children
 */
export function form(submit, action, ...children) {
  const failure = element("p", { className: "notice failure", role: "alert", hidden: true });
  const send = element("button", { type: "submit", className: "primary" }, action);
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (send.ariaBusy === "true") return;
    failure.hidden = true;
    send.ariaBusy = "true";
    try {
      await submit();
    } catch (error) {
      failure.textContent = /** @type {Error} */ (error).message;
      failure.hidden = false;
    }
    send.ariaBusy = "false";
  }
  return element("form", { onsubmit }, ...children, failure, send);
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export function field(label, control) {
  return element("label", { className: "field" }, element("span", {}, label), control);
}

/** @param {[value: string, label: string][]} options */
export function choice(options) {
  return element("select", {}, ...options.map(([value, label]) => element("option", { value }, label)));
}

let toastTimer = 0;

/** @param {string} text */
export function toast(text) {
  byId("toast").textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => byId("toast").replaceChildren(), 4000);
}
