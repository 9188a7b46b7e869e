// The list of classes to paint with: add, choose, rename and remove.
/** @import {ClassInfo} from "./types.js" */
/** @import {Painting} from "./painting.js" */
import { attempt, element, input, make, say, swatch } from "./dom.js";
import { whole } from "./format.js";

const BACKGROUND_NAME = /^(belt|background|conveyor([ _]belt)?)$/i;
const BACKGROUND_COLOUR = [104, 110, 124];

let chosen = 0;

export const chosenLabel = () => chosen;

/** @param {Painting} painting @param {string} name */
function checkName(painting, name) {
  if (!name) throw new Error("A class needs a name.");
  if (name === "Unclassified") throw new Error("That name is kept for pixels without a class.");
  if (painting.classes.some((each) => each.name === name)) throw new Error(`There is already a class "${name}".`);
}

/** @param {Painting} painting @param {string} name @param {number[][]} colours */
export function addClass(painting, name, colours) {
  checkName(painting, name);
  painting.remember();
  chosen = Math.max(0, ...painting.classes.map((each) => each.label)) + 1;
  const free = colours.find((colour) => painting.classes.every((each) => `${each.colour}` !== `${colour}`));
  const colour = BACKGROUND_NAME.test(name) ? BACKGROUND_COLOUR : (free ?? colours[chosen % colours.length]);
  painting.classes.push({ label: chosen, name, colour });
  input("brush").checked = true;
}

/** @param {Painting} painting @param {ClassInfo} info @param {number} pixels @param {() => void} changed */
function item(painting, info, pixels, changed) {
  const radio = Object.assign(make("input"), { type: "radio", name: "class", checked: info.label === chosen });
  const name = Object.assign(make("input"), { type: "text", value: info.name, maxLength: 200, ariaLabel: "Name" });
  const remove = Object.assign(make("button", "✕"), { className: "quiet", ariaLabel: `Remove ${info.name}` });
  radio.ariaLabel = `Paint ${info.name}`;
  radio.onchange = name.onclick = () => {
    chosen = info.label;
    radio.checked = input("brush").checked = true;
  };
  name.onchange = () =>
    attempt("class-message", () => {
      const wanted = name.value.trim();
      name.value = info.name;
      checkName(painting, wanted);
      painting.remember();
      info.name = wanted;
      say("class-message", "");
      changed();
    });
  remove.onclick = () => {
    painting.remember();
    painting.removeClass(info.label);
    changed();
  };
  const count = Object.assign(make("span", `${whole(pixels)} px`), { className: "hint" });
  return make("li", make("label", radio, swatch(info.colour)), name, count, remove);
}

/** @param {Painting} painting @param {() => void} changed */
export function showClasses(painting, changed) {
  if (!painting.classes.some((each) => each.label === chosen)) chosen = painting.classes[0]?.label ?? 0;
  const counts = painting.counts();
  const items = painting.classes.map((each) => item(painting, each, counts[each.label], changed));
  element("classes").replaceChildren(...items);
}
