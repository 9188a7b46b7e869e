// The live view of a point spectrometer.
/** @import {PollReply, Reading, Setup} from "./types.js" */
import { ask } from "./api.js";
import { canvas, element, input, make, onAction, row, say, setText, swatch } from "./dom.js";
import { meanCurves, plot, quantityOf } from "./plot.js";

/** @type {?Reading} */
let shown = null;

/** @param {PollReply} poll @param {?Setup} setup */
export function showPoint({ reading, meta }, setup) {
  shown = reading;
  if (!reading || !meta || !setup) return;
  const why = reading.reason ? ` (${reading.reason})` : "";
  setText("point-name", meta.recipe ? reading.name + why : "No model");
  setText("point-measure", reading.measure);
  const rows = reading.matches.map(([name, value]) => {
    const colour = meta.classes.find((each) => each.name === name)?.colour ?? null;
    return row(make("span", swatch(colour), name), value?.toPrecision(3) ?? "–");
  });
  element("point-matches").replaceChildren(...rows);
  const means = meanCurves(setup, meta.classes, (each) => reading.matches.some(([name]) => name === each.name));
  plot(canvas("point-plot"), [...means, { x: setup.x, y: reading.y }], setup.unit, quantityOf(setup));
}

onAction("save-reading", "save-message", async () => {
  if (!shown) throw new Error("No spectrum has come yet.");
  const [material, note] = [input("material").value, input("note").value];
  const { file, name, time } = await ask("save-reading", { line: shown.line, material, note });
  say("save-message", `Saved the reading of ${time.slice(11, 19)} (${name}) to ${file}.`, "good");
  input("note").value = "";
});
