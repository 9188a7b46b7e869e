// The canvas on which the frozen image is painted, by pointer or keyboard.
/** @import {ClassInfo, Point} from "./types.js" */
/** @import {Painting} from "./painting.js" */
import { canvas, input } from "./dom.js";
import { blend, moved, paletteOf, penOf, ring } from "./drawing.js";

export class LabelCanvas {
  /** @param {{label: () => number, changed: () => void, probed: (at: Point) => void}} owner */
  constructor(owner) {
    this.owner = owner;
    this.surface = canvas("label-canvas");
    /** @type {?Painting} */
    this.painting = null;
    /** @type {?{labels: Uint16Array, classes: ClassInfo[]}} */
    this.preview = null;
    /** @type {?Point} */
    this.cursor = null;
    this.isDown = this.isDue = false;
    this.surface.onpointerdown = (event) => {
      this.surface.setPointerCapture(event.pointerId);
      this.press(this.pixelAt(event));
    };
    this.surface.onpointermove = (event) => this.move(this.pixelAt(event));
    this.surface.onpointerup = this.surface.onpointercancel = this.surface.onblur = () => this.release();
    this.surface.onpointerleave = () => this.move(null);
    this.surface.onkeyup = (event) => event.key === " " && this.release();
    this.surface.onkeydown = (event) => {
      const { width, height } = this.surface;
      const from = this.cursor ?? { x: width >> 1, y: height >> 1 };
      if (event.key !== " ") return this.move(moved(event, from, width, height) ?? this.cursor);
      event.preventDefault();
      if (!event.repeat) this.press(from);
    };
  }

  /** The canvas is letterboxed in its element. @param {PointerEvent} event */
  pixelAt({ offsetX, offsetY }) {
    const { width, height, clientWidth, clientHeight } = this.surface;
    const zoom = Math.min(clientWidth / width, clientHeight / height);
    const [x, y] = [(offsetX - clientWidth / 2) / zoom + width / 2, (offsetY - clientHeight / 2) / zoom + height / 2];
    return { x: Math.floor(x), y: Math.floor(y) };
  }

  /** @param {Point} at */
  press(at) {
    this.cursor = at;
    if (input("probe").checked) return this.owner.probed(at);
    if (!input("eraser").checked && !this.owner.label()) return input("class-name").reportValidity();
    input("show-preview").checked = false;
    this.painting?.remember();
    this.isDown = true;
    this.move(at);
  }

  /** @param {?Point} to */
  move(to) {
    const label = input("eraser").checked ? 0 : this.owner.label();
    if (this.isDown && to) this.painting?.stroke(this.cursor ?? to, to, input("size").valueAsNumber, label);
    this.cursor = to;
    this.draw();
  }

  release() {
    if (this.isDown) this.owner.changed();
    this.isDown = false;
  }

  draw() {
    if (this.isDue) return;
    this.isDue = true;
    requestAnimationFrame(() => {
      this.isDue = false;
      if (!this.painting) return;
      const { width, height, rgb } = this.painting;
      const { labels, classes } = (input("show-preview").checked && this.preview) || this.painting;
      const [image, pen] = [new ImageData(width, height), penOf(this.surface)];
      blend(image.data, rgb, labels, paletteOf(classes), 0.8);
      pen.putImageData(image, 0, 0);
      const radius = input("probe").checked ? 2 : input("size").valueAsNumber + 0.5;
      if (this.cursor) ring(pen, { x: this.cursor.x + 0.5, y: this.cursor.y + 0.5 }, radius, 0.6);
    });
  }

  /** @param {Painting} painting */
  show(painting) {
    [this.painting, this.preview, this.cursor] = [painting, null, null];
    Object.assign(this.surface, { width: painting.width, height: painting.height, hidden: false });
    this.draw();
  }
}
