// A line chart.
/** @import {ClassInfo, Setup, Values} from "./types.js" */
import { css } from "./dom.js";
import { freshPen } from "./drawing.js";

/** @typedef {{x: number[], y: Values, colour?: string}} Curve One without a colour is the subject, in bold white. */

const MARGIN = { left: 42, right: 12, top: 22, bottom: 34 };

/** Round numbers within a range. @param {number} low @param {number} high @param {number} most */
function ticks(low, high, most) {
  const rough = (high - low) / Math.max(most, 2);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((each) => each * power >= rough) ?? 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => +((first + at) * step).toPrecision(6));
}

/** @param {Values} values */
function range(values) {
  const known = values.filter((value) => value !== null);
  const [low, high] = [known.reduce((a, b) => Math.min(a, b), Infinity), known.reduce((a, b) => Math.max(a, b), -1e99)];
  return known.length ? [low, high > low ? high : low + 1] : [0, 1];
}

/** @param {?Setup} setup @param {ClassInfo[]} classes @param {(each: ClassInfo) => boolean} wanted */
export function meanCurves(setup, classes, wanted = () => true) {
  const means = setup?.means;
  if (means?.y.length !== classes.length) return [];
  const curves = classes.map((each, at) => ({ x: means.x, y: means.y[at], colour: css(each.colour) }));
  return curves.filter((_, at) => wanted(classes[at]));
}

export const quantityOf = (/** @type {?Setup} */ setup) => (setup?.has_white ? "Reflectance" : "Value");

/** @param {HTMLCanvasElement} surface @param {Curve[]} curves @param {string} unit @param {string} quantity */
export function plot(surface, curves, unit, quantity) {
  const { pen, width, height } = freshPen(surface);
  if (!width || !curves.length) return;
  const [left, right] = range(curves.flatMap((curve) => curve.x));
  const [low, peak] = range([0, ...curves.flatMap((curve) => curve.y)]);
  const high = peak + 0.05 * (peak - low);
  const [across, down] = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const toX = (/** @type {number} */ x) => MARGIN.left + ((x - left) / (right - left)) * across;
  const toY = (/** @type {number} */ y) => MARGIN.top + ((high - y) / (high - low)) * down;
  for (const y of ticks(low, high, down / 28)) {
    Object.assign(pen, { fillStyle: "#2e3947" }).fillRect(MARGIN.left, Math.round(toY(y)), across, 1);
    Object.assign(pen, { fillStyle: "#9ba9ba", textAlign: "right" }).fillText(`${y}`, MARGIN.left - 6, toY(y) + 4);
  }
  Object.assign(pen, { fillStyle: "#9ba9ba", textAlign: "left" }).fillText(quantity, 0, 11);
  pen.textAlign = "center";
  for (const x of ticks(left, right, across / 60)) pen.fillText(`${x}`, toX(x), height - 18);
  pen.fillText(unit === "nm" ? "Wavelength, nm" : unit, MARGIN.left + across / 2, height - 3);
  for (const { x, y, colour } of curves) {
    pen.beginPath();
    y.forEach((value, at) => {
      if (value !== null) pen[at && y[at - 1] !== null ? "lineTo" : "moveTo"](toX(x[at]), toY(value));
    });
    Object.assign(pen, { strokeStyle: colour ?? "#fff", lineWidth: colour ? 1.3 : 2.2, lineJoin: "round" }).stroke();
  }
}
