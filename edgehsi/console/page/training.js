// Training, its result, deploying and rolling back.
/** @import {ClassInfo, Job, PollReply, Setup} from "./types.js" */
/** @import {LabelCanvas} from "./label_canvas.js" */
import { ask, unpackLabels } from "./api.js";
import { attempt, button, element, input, onAction, row, say, select, setText } from "./dom.js";
import { fileName, percent, whole } from "./format.js";

/**
 * @typedef {{validation: string, trials: {recipe: string, accuracy: number, cost_ms: number}[], classes: ClassInfo[],
 *   preview: string}} Result
 */

let shownJob = "";
/** @type {unknown} */
let shownPainting = null;

/** @param {string[]} names @param {string} chosen The first, if it is not among them. */
export function listModels(names, chosen = select("models").value) {
  const options = names.map((name) => new Option(fileName(name), name, false, name === chosen));
  select("models").replaceChildren(...(names.length ? options : [new Option("No trained model yet", "")]));
  button("deploy").disabled = select("models").disabled = !names.length;
}

/** @param {Job} job @param {?number} rateHz @param {LabelCanvas} labelCanvas */
async function showResult(job, rateHz, labelCanvas) {
  /** @type {[Result, {models: string[]}]} */
  const [result, files] = await Promise.all([ask("result"), ask("files")]);
  listModels(files.models, job.model);
  const rows = result.trials.map((each) => row(each.recipe, percent(each.accuracy), each.cost_ms.toFixed(3)));
  element("trial-rows").replaceChildren(...rows);
  element("trials").hidden = false;
  const load = (result.trials[0].cost_ms * (rateHz ?? 0)) / 1000;
  const warning = load > 1 ? ", so it would lose lines" : "";
  const cost = load ? ` It takes ${percent(load)} of a line period${warning}.` : "";
  const notes = [`Validated on the painted pixels, in ${result.validation}.${cost}`, ...(job.notes ?? [])];
  say("train-message", notes.join("\n"), load > 1 || notes.length > 1 ? "warn" : "");
  if (job.scene !== labelCanvas.painting?.name) return;
  labelCanvas.preview = { labels: unpackLabels(result.preview), classes: result.classes };
  Object.assign(input("show-preview"), { checked: true, disabled: false });
  labelCanvas.draw();
}

/** @param {PollReply} poll @param {?Setup} setup @param {LabelCanvas} labelCanvas */
export function showTraining({ job, meta }, setup, labelCanvas) {
  const models = setup?.models ?? [];
  setText("in-use", `In use: ${fileName(models.at(-1) ?? (meta?.recipe ? "the recording's model" : "no model"))}`);
  button("roll-back").disabled = models.length < 2;
  const isRunning = job?.state === "running";
  element("train").hidden = isRunning;
  element("cancel").hidden = element("progress").hidden = !isRunning;
  if (JSON.stringify(job) === shownJob && labelCanvas.painting === shownPainting) return;
  [shownJob, shownPainting] = [JSON.stringify(job), labelCanvas.painting];
  element("trials").hidden = true;
  Object.assign(input("show-preview"), { checked: false, disabled: true });
  labelCanvas.draw();
  if (!job) return;
  element("progress").setAttribute("value", `${job.progress}`);
  if (isRunning) say("train-message", `${job.doing}…`);
  else if (job.state === "done") attempt("train-message", () => showResult(job, meta?.rate_hz ?? null, labelCanvas));
  else if (job.state === "failed") say("train-message", job.error ?? "", "bad");
  else say("train-message", "Cancelled.");
}

/** @param {string} action @param {object} body @param {string} done */
async function swap(action, body, done) {
  const { recipe, first_line } = await ask(action, body);
  say("deploy-message", `${done}: ${recipe} is live from line ${whole(first_line)}.`, "good");
}

/** @param {LabelCanvas} labelCanvas */
export function wireTraining(labelCanvas) {
  onAction("train-form", "train-message", async () => {
    if (!labelCanvas.painting) throw new Error("Freeze some lines and paint them first.");
    await labelCanvas.painting.save();
    const choices = { recipe: input("recipe").value, with_others: input("with-others").checked };
    await ask("train", { name: labelCanvas.painting.name, ...choices });
  });
  onAction("cancel", "train-message", () => ask("cancel"));
  onAction("deploy", "deploy-message", () => swap("deploy", { name: select("models").value }, "Deployed"));
  onAction("roll-back", "deploy-message", () => swap("roll-back", {}, "Rolled back"));
}
