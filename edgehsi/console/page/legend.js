// The classes, with their counts since the start of the run.
/** @import {Meta, Status} from "./types.js" */
import { element, make, row, setText, swatch } from "./dom.js";
import { percent, short, sum } from "./format.js";

let shown = "";

/** @param {Meta} meta @param {Status} status */
export function showLegend({ classes, recipe }, { class_counts, flag_counts, objects }) {
  const key = JSON.stringify([classes, recipe, class_counts]);
  if (key === shown) return;
  shown = key;
  const pixels = new Map(Object.entries(class_counts));
  const decisions = new Map(Object.entries(objects?.decisions ?? {}));
  // Masked pixels were never judged, as before the first model, so they would only distort the shares.
  pixels.set("Unclassified", (pixels.get("Unclassified") ?? 0) - flag_counts.masked);
  const total = sum([...pixels.values()]) || 1;
  const rows = [...classes, { name: "Unclassified", colour: null }].map(({ name, colour }) => {
    const [count, found] = [pixels.get(name) ?? 0, decisions.get(name)];
    return row(make("span", swatch(colour), name), found ? short(found) : "–", short(count), percent(count / total));
  });
  if (flag_counts.masked) rows.push(row(make("span", swatch(null), "Masked"), "–", short(flag_counts.masked), "–"));
  element("legend-rows").replaceChildren(...rows);
  element("legend").hidden = !recipe;
  element("no-model").hidden = Boolean(recipe);
  setText("recipe-in-use", recipe ?? "");
  element("recipe-in-use").title = recipe ?? "";
}
