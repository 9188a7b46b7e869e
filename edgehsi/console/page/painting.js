// A frozen image with its labels and classes: strokes, undo and saving.
/** @import {ClassInfo, Point} from "./types.js" */
import { ask, packLabels, unpack, unpackLabels } from "./api.js";

const MAX_UNDOS = 30;

export class Painting {
  /** @param {{name: string, width: number, rgb: string, labels: string, classes: ClassInfo[]}} scene */
  constructor(scene) {
    this.name = scene.name;
    this.width = scene.width;
    this.rgb = unpack(scene.rgb);
    this.labels = unpackLabels(scene.labels);
    this.height = this.labels.length / scene.width;
    this.classes = scene.classes;
    /** @type {Pick<Painting, "labels" | "classes">[]} */
    this.history = [];
    this.changes = this.savedChanges = 0;
    this.saving = Promise.resolve();
  }

  get isSaved() {
    return this.changes === this.savedChanges;
  }

  /** Call before each change that `undo` should take back. */
  remember() {
    this.history.push({ labels: this.labels.slice(), classes: structuredClone(this.classes) });
    if (this.history.length > MAX_UNDOS) this.history.shift();
    this.changes++;
  }

  undo() {
    Object.assign(this, this.history.pop());
    this.changes++;
  }

  /** @param {Point} from @param {Point} to @param {number} radius @param {number} label 0 erases. */
  stroke(from, to, radius, label) {
    const steps = Math.max(Math.ceil(Math.hypot(to.x - from.x, to.y - from.y)), 1);
    for (let step = 0; step <= steps; step++) {
      const x = Math.round(from.x + ((to.x - from.x) * step) / steps);
      const y = Math.round(from.y + ((to.y - from.y) * step) / steps);
      for (let line = Math.max(y - radius, 0); line <= Math.min(y + radius, this.height - 1); line++) {
        const reach = Math.floor(Math.sqrt(radius * (radius + 1) - (line - y) ** 2));
        const [start, stop] = [Math.max(x - reach, 0), Math.min(x + reach + 1, this.width)];
        if (start < stop) this.labels.fill(label, line * this.width + start, line * this.width + stop);
      }
    }
    this.changes++;
  }

  /** @param {number} label */
  removeClass(label) {
    this.classes = this.classes.filter((each) => each.label !== label);
    this.labels = this.labels.map((each) => (each === label ? 0 : each));
  }

  /** Painted pixels by label. */
  counts() {
    const counts = new Uint32Array(65536);
    for (const label of this.labels) counts[label]++;
    return counts;
  }

  /** Saves come one after another, so that an older one never overtakes a newer. */
  save() {
    const write = async () => {
      if (this.isSaved) return;
      const sent = this.changes;
      await ask("paint", { name: this.name, labels: packLabels(this.labels), classes: this.classes });
      this.savedChanges = sent;
    };
    return (this.saving = this.saving.then(write, write));
  }
}
