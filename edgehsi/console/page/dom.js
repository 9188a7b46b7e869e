// Finding and filling elements. Text only ever goes in as text.

/** @template {HTMLElement} T @param {string} id @param {new () => T} kind @returns {T} */
function find(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`The page lacks #${id}.`);
  return found;
}

export const element = (/** @type {string} */ id) => find(id, HTMLElement);
export const input = (/** @type {string} */ id) => find(id, HTMLInputElement);
export const button = (/** @type {string} */ id) => find(id, HTMLButtonElement);
export const select = (/** @type {string} */ id) => find(id, HTMLSelectElement);
export const canvas = (/** @type {string} */ id) => find(id, HTMLCanvasElement);
export const dialog = (/** @type {string} */ id) => find(id, HTMLDialogElement);

/** Leaves unchanged text alone, so that screen readers do not repeat it. @param {string} id @param {string} text */
export function setText(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

/** @template {keyof HTMLElementTagNameMap} K @param {K} tag @param {...(Node | string)} children */
export function make(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** @param {...(Node | string)} cells */
export const row = (...cells) => make("tr", ...cells.map((cell) => make("td", cell)));

/** A colour too dark to show on this page is lightened. @param {number[]} colour */
export const visible = (colour) => (Math.max(...colour) < 90 ? colour.map((part) => part + 100) : colour);

/** @param {number[]} colour */
export const css = (colour) => `rgb(${visible(colour).join(" ")})`;

/** @param {?number[]} colour None gives an empty box. */
export function swatch(colour) {
  const made = make("i");
  made.className = "swatch";
  if (colour) made.style.background = css(colour);
  return made;
}

/** @param {string} id @param {string} text @param {"" | "good" | "warn" | "bad"} tone */
export function say(id, text, tone = "") {
  setText(id, text);
  element(id).className = `message ${tone}`;
  if (tone) element(id).scrollIntoView({ block: "nearest" });
}

/** Runs `work`, and shows any failure in a message. @param {string} messageId @param {() => unknown} work */
export async function attempt(messageId, work) {
  try {
    await work();
  } catch (error) {
    say(messageId, error instanceof Error ? error.message : String(error), "bad");
  }
}

/**
 * Gives a button or a form its work, one at a time.
 * @param {string} id @param {string} messageId @param {() => unknown} work
 */
export function onAction(id, messageId, work) {
  const control = element(id);
  control.addEventListener(control instanceof HTMLFormElement ? "submit" : "click", async (event) => {
    event.preventDefault();
    if (control.ariaBusy) return;
    control.ariaBusy = "true";
    say(messageId, "");
    await attempt(messageId, work);
    control.ariaBusy = null;
  });
}
