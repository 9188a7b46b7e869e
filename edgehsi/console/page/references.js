// Guided dark and white capture, with the verdict.
import { ask } from "./api.js";
import { element, onAction, say } from "./dom.js";
import { percent, whole } from "./format.js";

/** The kind that was last refused for being unlike the one in use, which may be right all the same. */
let doubted = "";

/** @param {string} kind */
async function take(kind, force = false) {
  element("take-anyway").hidden = true;
  element(`step-${kind}`).className = "";
  say("verdict", `Taking the ${kind} reference. Nothing is classified meanwhile…`);
  const reply = await ask("reference", { kind, force });
  doubted = kind;
  element("take-anyway").hidden = reply.applied || !reply.codes?.at(-1)?.endsWith("unlike-last");
  if (!reply.next && !reply.applied) return say("verdict", ["Not used.", ...reply.problems].join("\n"), "bad");
  element(`step-${kind}`).className = "done";
  if (reply.next) {
    element(`take-${reply.next}`).focus();
    return say("verdict", `The ${kind} is taken. Now take the ${reply.next}.`);
  }
  const signal = reply.signal_share === null ? "" : `The white reaches ${percent(reply.signal_share)} of the range. `;
  const facts = `In use. ${signal}Dead elements: ${whole(reply.dead_elements)}.`;
  const pause = reply.paused ? ["Ejection is paused. Remove the tile, and then resume it."] : [];
  const lines = [facts, ...reply.advice, `Saved as ${reply.file}`, ...pause];
  say("verdict", lines.join("\n"), reply.advice.length ? "warn" : "good");
}

for (const kind of ["dark", "white"]) onAction(`take-${kind}`, "verdict", () => take(kind));
onAction("take-anyway", "verdict", () => take(doubted, true));
