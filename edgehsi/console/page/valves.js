// The nozzle bar under the belt. A lane lights while its valve is open, and glows on so that the eye catches it.
/** @import {PollReply, Setup} from "./types.js" */
import { canvas, element, setText } from "./dom.js";
import { freshPen } from "./drawing.js";
import { whole } from "./format.js";

const GLOW_MS = 250;
const MAX_PULSES = 5000;

/** @type {number[][]} Each is a lane, a start and a length in ms. */
let pulses = [];

/** @param {PollReply} poll @param {?Setup} setup */
export function showValves({ batches, now_ms, meta, status }, setup) {
  element("valve-row").hidden = !setup?.valves;
  if (!setup?.valves || !meta) return;
  pulses = [...pulses, ...batches.flatMap((batch) => batch.pulses)]
    .filter(([, start, length]) => start + length + GLOW_MS > now_ms)
    .slice(-MAX_PULSES);
  const { lanes, samples: [first, last] } = setup.valves;
  const { pen, width, height } = freshPen(canvas("valves"));
  const pitch = ((Math.abs(last - first) + 1) / lanes / meta.width) * width;
  const left = (Math.min(first, last) / meta.width) * width;
  const fill = (/** @type {number} */ lane) =>
    pen.fillRect(left + (first > last ? lanes - 1 - lane : lane) * pitch, 0, Math.max(pitch - 2, 1), height);
  pen.fillStyle = "#2e3947";
  for (let lane = 0; lane < lanes; lane++) fill(lane);
  for (const [lane, start, length] of pulses.filter(([, start]) => start <= now_ms)) {
    pen.fillStyle = `rgb(255 134 114 / ${Math.min(1 - (now_ms - start - length) / GLOW_MS, 1)})`;
    fill(lane);
  }
  const { ejected = 0, pulses: fired = 0, late = 0 } = status?.eject ?? {};
  setText("valve-counts", `${lanes} valves · ${whole(ejected)} ejected (✕) · ${whole(fired)} pulses · ${late} late`);
}
