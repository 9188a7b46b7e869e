// What the canvases share.
/** @import {ClassInfo, Point} from "./types.js" */
import { visible } from "./dom.js";

const FONT = "12px Inter, system-ui, sans-serif";

/** @param {HTMLCanvasElement} surface */
export const penOf = (surface) => /** @type {CanvasRenderingContext2D} */ (surface.getContext("2d"));

/** A cleared pen that draws in CSS pixels, at the screen's resolution. @param {HTMLCanvasElement} surface */
export function freshPen(surface) {
  const [width, height, ratio] = [surface.clientWidth, surface.clientHeight, devicePixelRatio];
  if (surface.width !== Math.round(width * ratio)) surface.width = Math.round(width * ratio);
  if (surface.height !== Math.round(height * ratio)) surface.height = Math.round(height * ratio);
  const pen = penOf(surface);
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = FONT;
  return { pen, width, height };
}

/** Colours by label. @param {ClassInfo[]} classes */
export function paletteOf(classes) {
  /** @type {(number[] | undefined)[]} */
  const palette = [];
  for (const each of classes) palette[each.label] = visible(each.colour);
  return palette;
}

/**
 * Writes RGBA pixels: the picture, with the colour of each label over it.
 * @param {Uint8ClampedArray} out @param {Uint8Array} rgb @param {Uint16Array} labels
 * @param {(number[] | undefined)[]} palette @param {number} opacity
 */
export function blend(out, rgb, labels, palette, opacity) {
  for (let at = 0; at < labels.length; at++) {
    const colour = palette[labels[at]];
    for (let channel = 0; channel < 3; channel++) {
      const under = rgb[3 * at + channel];
      out[4 * at + channel] = colour ? under + (colour[channel] - under) * opacity : under;
    }
    out[4 * at + 3] = 255;
  }
}

/** A ring that shows on any ground. @param {CanvasRenderingContext2D} pen @param {Point} at @param {number} radius */
export function ring(pen, at, radius, thickness = 1.5) {
  pen.beginPath();
  pen.arc(at.x, at.y, radius, 0, 2 * Math.PI);
  Object.assign(pen, { strokeStyle: "#000", lineWidth: 2.5 * thickness }).stroke();
  Object.assign(pen, { strokeStyle: "#fff", lineWidth: thickness }).stroke();
}

/**
 * Where an arrow key takes a cursor, or null for another key.
 * @param {KeyboardEvent} event @param {Point} from @param {number} width @param {number} height
 */
export function moved(event, from, width, height) {
  const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (!way) return null;
  event.preventDefault();
  const step = event.shiftKey ? 20 : 2;
  const within = (/** @type {number} */ value, /** @type {number} */ size) => Math.max(0, Math.min(value, size - 1));
  return { x: within(from.x + way[0] * step, width), y: within(from.y + way[1] * step, height) };
}
