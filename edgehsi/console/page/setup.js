// The raw frame, with its aids for exposure and focus.
/** @import {PollReply, Setup, Values} from "./types.js" */
import { ask, unpack } from "./api.js";
import { canvas, element, input, onAction, say, setText } from "./dom.js";
import { penOf } from "./drawing.js";
import { percent, whole } from "./format.js";
import { plot, quantityOf } from "./plot.js";

/**
 * @typedef {{width: number, levels: string, peak: number, peak_share: ?number, saturated_share: number,
 *   profile: Values, counts: {x: number[], y: Values, unit: string}, edge_samples: ?number}} Frame
 */

const PERIOD_MS = 250;
const CLIPPED = [255, 90, 60, 255];

let [dueMs, bestEdge] = [0, Infinity];
/** @type {?number} */
let exposureUs = null;

/** @param {Frame} frame */
function drawFrame({ levels, width }) {
  const values = unpack(levels);
  const image = new ImageData(width, values.length / width);
  values.forEach((level, at) => {
    if (level === 255) return image.data.set(CLIPPED, 4 * at);
    image.data.fill(level, 4 * at, 4 * at + 3)[4 * at + 3] = 255;
  });
  penOf(Object.assign(canvas("frame"), { width, height: image.height })).putImageData(image, 0, 0);
}

/** @param {Frame} frame @param {?Setup} setup */
function showFrame(frame, setup) {
  const { peak, peak_share, edge_samples, profile, counts } = frame;
  element("peak").hidden = peak_share === null;
  element("peak").setAttribute("value", `${peak_share ?? 0}`);
  const share = peak_share === null ? "" : `, ${percent(peak_share)} of the range. Aim for 80 % on the white tile`;
  setText("peak-text", `Peak ${whole(peak)} counts${share}.`);
  const isPoint = profile.length === 1;
  for (const id of ["frame-screen", "frame-key", "focus-card"]) element(id).hidden = isPoint;
  if (isPoint) return plot(canvas("profile"), [counts], counts.unit, "Counts");
  drawFrame(frame);
  const along = { x: profile.map((_, at) => at), y: profile, colour: "#56b4e9" };
  plot(canvas("profile"), [along], "Sample", `${quantityOf(setup)} along the slit`);
  bestEdge = Math.min(bestEdge, edge_samples ?? Infinity);
  setText("focus", edge_samples ? `${edge_samples.toFixed(1)} samples an edge` : "No edge in view");
  const best = Number.isFinite(bestEdge) ? ` Best so far: ${bestEdge.toFixed(1)}.` : "";
  setText("focus-text", `Show a still, sharp edge, and turn the lens until this is least.${best}`);
}

/** @param {PollReply} poll @param {?Setup} setup */
export async function showSetup({ status }, setup) {
  if (status && status.exposure_us !== exposureUs) {
    exposureUs = status.exposure_us;
    input("exposure").value = `${exposureUs ?? ""}`;
  }
  input("exposure").placeholder = status ? "The source does not tell it" : "";
  if (element("view-setup").hidden || performance.now() < dueMs) return;
  dueMs = Infinity;
  const frame = await ask("frame", {}, 4000).catch(() => null); // the banner tells why there is none
  dueMs = performance.now() + PERIOD_MS;
  if (frame) showFrame(frame, setup);
}

element("reset-focus").onclick = () => (bestEdge = Infinity);
onAction("exposure-form", "exposure-message", async () => {
  const { exposure_us } = await ask("exposure", { exposure_us: input("exposure").valueAsNumber });
  say("exposure-message", `The exposure is ${whole(exposure_us)} µs. Now take both references.`, "good");
});
