// The latest lines, newest on top. Rows are placed by line number, so lost lines leave a stripe.
/** @import {Batch, BeltObject, ClassInfo, Point} from "./types.js" */
import { unpack, unpackLabels } from "./api.js";
import { make } from "./dom.js";
import { blend, freshPen, paletteOf, penOf, ring } from "./drawing.js";

const ROWS = 1024;
const MAX_OBJECTS = 400;
const MAX_CAPTIONS = 120;
const NO_LINE = "#3a1714";

export class Waterfall {
  /** @param {HTMLCanvasElement} surface @param {number} samples @param {Batch} first */
  constructor(surface, samples, first) {
    this.surface = surface;
    this.samples = samples;
    this.lineStep = first.line_step;
    this.sampleStep = first.sample_step;
    this.columns = Math.ceil(samples / first.sample_step);
    this.rgb = new Uint8Array(ROWS * this.columns * 3);
    this.labels = new Uint16Array(ROWS * this.columns);
    /** The row that each slot of the ring holds. */
    this.held = new Float64Array(ROWS).fill(-1);
    this.oldest = Infinity;
    this.newest = 0;
    /** @type {BeltObject[]} */
    this.objects = [];
    this.buffer = make("canvas");
  }

  /** @param {Batch} batch */
  add(batch) {
    const [rgb, labels, columns] = [unpack(batch.rgb), unpackLabels(batch.labels), this.columns];
    batch.lines.forEach((line, at) => {
      this.newest = line / this.lineStep;
      this.oldest = Math.min(this.oldest, this.newest);
      const slot = this.newest % ROWS;
      this.held[slot] = this.newest;
      this.rgb.set(rgb.subarray(at * columns * 3, (at + 1) * columns * 3), slot * columns * 3);
      this.labels.fill(0, slot * columns, (slot + 1) * columns);
    });
    batch.label_lines.forEach((line, at) => {
      const slot = (line / this.lineStep) % ROWS;
      if (this.held[slot] !== line / this.lineStep) return;
      this.labels.set(labels.subarray(at * columns, (at + 1) * columns), slot * columns);
    });
    this.objects = [...this.objects, ...batch.objects].slice(-MAX_OBJECTS);
  }

  /** So that the lines which passed during a pause do not show as lost. */
  startAfresh() {
    this.oldest = Infinity;
  }

  /** Screen pixels for a sample and a line: equal, unless the ring is too short for that. */
  get scale() {
    const x = this.surface.clientWidth / this.samples;
    return { x, y: Math.max(x, this.surface.clientHeight / ROWS / this.lineStep) };
  }

  /** @param {Point} point */
  pixelAt({ x, y }) {
    const line = Math.max(this.newest * this.lineStep - Math.floor(y / this.scale.y), 0);
    return { line, sample: Math.max(Math.floor(x / this.scale.x), 0) };
  }

  /** @param {number} line @param {number} sample */
  pointOf(line, sample) {
    return { x: sample * this.scale.x, y: (this.newest * this.lineStep - line) * this.scale.y };
  }

  /** @param {ClassInfo[]} classes @param {boolean} withObjects @param {?Point} cursor */
  draw(classes, withObjects, cursor) {
    const { pen, width, height } = freshPen(this.surface);
    if (!width || !height) return;
    const [columns, rowHeight] = [this.columns, this.scale.y * this.lineStep];
    const rows = Math.max(Math.min(Math.ceil(height / rowHeight), ROWS, this.newest - this.oldest + 1), 1);
    const image = new ImageData(columns, rows);
    const palette = paletteOf(classes);
    for (let at = 0; at < rows; at++) {
      const slot = (this.newest - at) % ROWS;
      if (this.held[slot] !== this.newest - at) continue;
      const labels = this.labels.subarray(slot * columns, (slot + 1) * columns);
      blend(image.data.subarray(at * columns * 4), this.rgb.subarray(slot * columns * 3), labels, palette, 0.8);
    }
    penOf(Object.assign(this.buffer, { width: columns, height: rows })).putImageData(image, 0, 0);
    Object.assign(pen, { fillStyle: NO_LINE, imageSmoothingEnabled: false }).fillRect(0, 0, width, rows * rowHeight);
    pen.drawImage(this.buffer, 0, 0, width, rows * rowHeight);
    if (withObjects) this.drawObjects(pen, height);
    if (cursor) ring(pen, cursor, 7);
  }

  /** @param {CanvasRenderingContext2D} pen @param {number} height */
  drawObjects(pen, height) {
    const visible = this.objects.filter((each) => this.pointOf(each.last_line, 0).y < height);
    for (const each of visible) {
      const from = this.pointOf(each.last_line, each.first_sample);
      const to = this.pointOf(each.first_line - 1, each.last_sample + 1);
      const colour = each.eject ? "#ff8672" : "#dfe7f0";
      Object.assign(pen, { strokeStyle: each.eject ? colour : "#dfe7f066", lineWidth: each.eject ? 2 : 1 });
      pen.strokeRect(Math.round(from.x) - 1.5, Math.round(from.y) - 1.5, to.x - from.x + 3, to.y - from.y + 3);
      if (visible.length > MAX_CAPTIONS) continue;
      const caption = each.decision.slice(0, 24) + (each.eject ? " ✕" : "");
      pen.fillStyle = "#07090ccc";
      pen.fillRect(from.x - 2, from.y - 17, pen.measureText(caption).width + 8, 15);
      Object.assign(pen, { fillStyle: colour }).fillText(caption, from.x + 2, from.y - 5);
    }
  }
}
