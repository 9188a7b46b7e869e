// The live view of a camera.
/** @import {ClassInfo, PollReply, Point, Setup, Values} from "./types.js" */
import { ask } from "./api.js";
import { canvas, element, input, setText } from "./dom.js";
import { moved } from "./drawing.js";
import { whole } from "./format.js";
import { showLegend } from "./legend.js";
import { meanCurves, plot, quantityOf } from "./plot.js";
import { showValves } from "./valves.js";
import { Waterfall } from "./waterfall.js";

const surface = canvas("waterfall");
/** @type {?Waterfall} */
let waterfall = null;
/** @type {?Point} */
let cursor = null;
/** @type {?{x: number[], y: Values}} */
let spectrum = null;
/** @type {?Setup} */
let setup = null;
/** @type {ClassInfo[]} */
let classes = [];
/** Those that are drawn over the picture: all but the background. @type {ClassInfo[]} */
let materials = [];
let [run, isPaused] = ["", false];

function drawBelt() {
  waterfall?.draw(input("show-classes").checked ? materials : [], input("show-objects").checked, cursor);
}

function drawSpectrum() {
  const curves = [...meanCurves(setup, classes), ...(spectrum ? [spectrum] : [])];
  plot(canvas("spectrum"), curves, setup?.unit ?? "", quantityOf(setup));
}

/** @param {boolean} paused */
function pause(paused) {
  if (paused && !isPaused) ask("hold").catch(() => {}); // the banner tells of a lost connection
  isPaused = paused;
  if (!paused) {
    cursor = null;
    waterfall?.startAfresh();
  }
  setText("pause", paused ? "Resume" : "Pause");
  element("pause").className = paused ? "primary" : "";
}

/** @param {Point} point */
async function probe(point) {
  if (!waterfall) return;
  pause(true);
  try {
    const found = await ask("spectrum", waterfall.pixelAt(point));
    [spectrum, cursor] = [found, waterfall?.pointOf(found.line - 0.5, found.sample + 0.5)];
    setText("spectrum-note", `White: line ${whole(found.line)}, sample ${found.sample}. Colours: class means.`);
  } catch (error) {
    spectrum = null;
    setText("spectrum-note", /** @type {Error} */ (error).message);
  }
  drawBelt();
  drawSpectrum();
}

/** @param {PollReply} poll @param {?Setup} latest */
export function showLive(poll, latest) {
  if (!poll.meta) return;
  if (poll.meta.run !== run) {
    [run, waterfall, spectrum] = [poll.meta.run, null, null];
    pause(false);
  }
  if (poll.status) showLegend(poll.meta, poll.status);
  showValves(poll, latest);
  if (isPaused) return;
  const { background } = poll.meta;
  classes = poll.meta.classes;
  materials = classes.filter((each) => !background.includes(each.label));
  if (latest !== setup) {
    setup = latest;
    drawSpectrum();
  }
  for (const batch of poll.batches) (waterfall ??= new Waterfall(surface, poll.meta.width, batch)).add(batch);
  element("waterfall-empty").hidden = Boolean(waterfall);
  if (poll.batches.length && !document.hidden) drawBelt();
}

element("pause").onclick = () => pause(!isPaused);
element("show-classes").onchange = element("show-objects").onchange = drawBelt;
surface.onpointerdown = (event) => probe({ x: event.offsetX, y: event.offsetY });
surface.onkeydown = (event) => {
  const from = cursor ?? { x: surface.clientWidth / 2, y: surface.clientHeight / 2 };
  if (event.key === "Enter") probe(from);
  const to = moved(event, from, surface.clientWidth, surface.clientHeight);
  if (!to) return;
  pause(true);
  cursor = to;
  drawBelt();
};
new ResizeObserver(drawBelt).observe(surface);
new ResizeObserver(drawSpectrum).observe(canvas("spectrum"));
