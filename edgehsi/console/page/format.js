// Numbers as text.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const whole = (/** @type {number} */ value) => Math.round(value).toLocaleString("en");
export const short = (/** @type {number} */ value) => (value < 1e4 ? whole(value) : compact.format(value));
export const figure = (/** @type {number} */ value) => (value >= 100 ? whole(value) : value.toPrecision(3));
export const percent = (/** @type {number} */ share) => `${(100 * share).toFixed(1)}\u00a0%`;
export const fileName = (/** @type {string} */ path) => path.split(/[\\/]/).at(-1) ?? path;
export const sum = (/** @type {number[]} */ values) => values.reduce((total, value) => total + value, 0);

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return `${whole(seconds)} s`;
  if (seconds < 5400) return `${whole(seconds / 60)} min`;
  return seconds < 172800 ? `${whole(seconds / 3600)} h` : `${whole(seconds / 86400)} days`;
}
