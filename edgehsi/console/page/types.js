/**
 * The shapes of what the server sends.
 * @typedef {{label: number, name: string, colour: number[]}} ClassInfo
 * @typedef {{run: string, classes: ClassInfo[], width: number, recipe: ?string, source: string, simulated: boolean,
 *   rate_hz: ?number, background: number[]}} Meta
 * @typedef {Record<string, number>} Counts
 * @typedef {{state: string, lines: number, lines_per_s: number, latency_ms: Counts, dropped: Counts,
 *   class_counts: Counts, flag_counts: Counts, exposure_us: ?number, calibration_age_s: ?number, alarms: string[],
 *   alarm_codes: string[], alarm_severities: string[], objects?: {decisions: Counts},
 *   eject?: {ejected: number, pulses: number, late: number}}} Status
 * @typedef {{first_line: number, last_line: number, first_sample: number, last_sample: number, decision: string,
 *   eject: boolean}} BeltObject
 * @typedef {{id: number, line_step: number, sample_step: number, lines: number[], rgb: string, label_lines: number[],
 *   labels: string, objects: BeltObject[], pulses: number[][]}} Batch
 * @typedef {(number | null)[]} Values
 * @typedef {{line: number, name: string, reason: string, measure: string, matches: [string, ?number][],
 *   y: Values}} Reading
 * @typedef {{state: string, scene: string, model: string, progress: number, doing: string, error?: string,
 *   notes?: string[]}} Job
 * @typedef {{meta: ?Meta, status: ?Status, end: ?{reason: string, error?: string}, status_age_s: number,
 *   line_age_s: number, now_ms: number, saturated_share: ?number, setup_version: number, batches: Batch[],
 *   reading: ?Reading, job: ?Job}} PollReply
 * @typedef {{x: number[], unit: string, has_white: boolean, means: ?{x: number[], y: Values[]},
 *   valves: ?{lanes: number, samples: number[]}, models: string[]}} Setup
 * @typedef {{x: number, y: number}} Point
 */
export {};
