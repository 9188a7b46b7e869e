// The state, the banner, the alarms and the row of figures.
/** @import {Meta, PollReply, Setup, Status} from "./types.js" */
import { ask } from "./api.js";
import { element, make, onAction, setText } from "./dom.js";
import { duration, figure, fileName, percent, short, sum, whole } from "./format.js";

const SILENT_AFTER_S = 3;
const OLD_CALIBRATION_S = 8 * 3600;

/** @type {PollReply["end"]} */
let lastEnd = null;

onAction("resume", "resume-message", () => ask("resume"));

/** @param {string} state @param {string} tone @param {string} explanation None while all is well. */
function showState(state, tone, explanation = "") {
  setText("state", state);
  setText("banner-title", state);
  setText("banner-text", explanation);
  element("state").className = element("banner").className = tone;
  element("banner").hidden = !explanation;
  document.body.classList.toggle("stale", Boolean(explanation));
  document.title = `${state} · edgehsi`;
}

export function showLost() {
  if (lastEnd?.error) showState("Run failed", "bad", lastEnd.error);
  else if (lastEnd) showState("Run ended", "bad", "Nothing is being classified. This page waits for the next run.");
  else showState("Connection lost", "bad", "The station does not answer, and what you see is old. Reconnecting…");
}

/** @param {string} name @param {string} value @param {string} detail */
function tile(name, value, detail, warn = false) {
  const [, first, second] = element(`tile-${name}`).children;
  [first.textContent, second.textContent] = [value, detail];
  Object.assign(element(`tile-${name}`), { className: warn ? "warn" : "", title: detail });
}

/** @param {Meta} meta @param {Status} status @param {?number} saturated @param {?Setup} setup */
function showTiles(meta, status, saturated, setup) {
  tile("rate", `${figure(status.lines_per_s)} /s`, `${whole(status.lines)} lines in all`);
  const [latency, period] = [status.latency_ms.p99, 1000 / (meta.rate_hz ?? status.lines_per_s)];
  const against = Number.isFinite(period) ? `line period ${figure(period)} ms` : "";
  tile("latency", latency ? `${figure(latency)} ms` : "–", latency ? against : "", latency > period);
  const causes = Object.entries(status.dropped).filter(([, count]) => count);
  const byCause = causes.map(([cause, count]) => `${short(count)} ${cause}`).join(", ");
  tile("lost", whole(sum(Object.values(status.dropped))), byCause || "none since the start", causes.length > 0);
  tile("saturation", saturated === null ? "–" : percent(saturated), "of the latest line", (saturated ?? 0) > 0.01);
  const age = status.calibration_age_s;
  if (age !== null) tile("calibration", `${duration(age)} old`, "dark and white", age > OLD_CALIBRATION_S);
  else if (setup?.has_white) tile("calibration", "Loaded", "age unknown");
  else tile("calibration", "None", "take it in Set-up", true);
}

/** Lists the alarms, the worst first, but for one that the banner shows. @param {Status} status */
function showAlarms({ alarms, alarm_codes, alarm_severities }) {
  const inBanner = element("banner-text").textContent ?? "";
  const items = alarms.map((text, at) => {
    const item = make("li", `${text} `, make("code", alarm_codes[at]));
    return Object.assign(item, { className: alarm_severities[at] });
  });
  const listed = items.filter((_, at) => !inBanner.includes(alarms[at]));
  if (element("alarms").textContent !== listed.map((item) => item.textContent).join("")) {
    element("alarms").replaceChildren(...listed);
  }
  element("paused").hidden = !alarm_codes.includes("ejection-paused");
}

/** @param {PollReply} poll @param {?Setup} setup */
export function showHealth({ meta, status, end, status_age_s, line_age_s, saturated_share }, setup) {
  lastEnd = end;
  if (end) return showLost();
  if (!meta || !status) return showState("Starting", "", "The station is getting ready.");
  if (status_age_s > SILENT_AFTER_S) {
    showState("Engine silent", "bad", `No status has come for ${duration(status_age_s)}. What you see is old.`);
  } else if (status.state === "reconnecting") {
    showState("Source lost", "bad", `Nothing is being classified. ${status.alarms[0] ?? ""}`);
  } else if (line_age_s > SILENT_AFTER_S + 3 / (meta.rate_hz ?? 1)) {
    showState("No lines", "bad", `None has come for ${duration(line_age_s)}. Check the source and its trigger.`);
  } else if (status.alarm_severities[0] === "blind") {
    showState("Blind", "bad", status.alarms[0]);
  } else showState("Running", "good");
  setText("source", meta.source.includes("://") ? meta.source : fileName(meta.source));
  element("simulated").hidden = !meta.simulated;
  showAlarms(status);
  showTiles(meta, status, saturated_share, setup);
}
