// The teaching view: getting an image, and painting it.
/** @import {ClassInfo, PollReply, Point, Setup} from "./types.js" */
import { ask } from "./api.js";
import { addClass, chosenLabel, showClasses } from "./classes.js";
import { attempt, button, canvas, dialog, element, input, onAction, say, select, setText } from "./dom.js";
import { LabelCanvas } from "./label_canvas.js";
import { fileName } from "./format.js";
import { Painting } from "./painting.js";
import { meanCurves, plot } from "./plot.js";
import { listModels, showTraining, wireTraining } from "./training.js";

const RETRY_MS = 1000;
const NOT_SAVED = "The labels are not saved.";

const labelCanvas = new LabelCanvas({ label: chosenLabel, changed, probed });
/** @type {number[][]} */
let colours = [];
/** @type {ClassInfo[]} */
let liveClasses = [];
/** @type {?Setup} */
let setup = null;
let [hasBegun, retryTimer] = [false, 0];

function changed() {
  const painting = labelCanvas.painting;
  if (!painting) return;
  showClasses(painting, changed);
  labelCanvas.draw();
  button("undo").disabled = !painting.history.length;
  setText("saved", "Saving…");
  save(painting);
}

/** Tries until it works, so that strokes outlast a restart of the station. @param {Painting} painting */
async function save(painting) {
  clearTimeout(retryTimer);
  try {
    await painting.save();
    if (painting !== labelCanvas.painting || !painting.isSaved) return; // a later save will tell
    setText("saved", "Saved");
    if (element("scene-message").textContent?.startsWith(NOT_SAVED)) say("scene-message", "");
  } catch (error) {
    setText("saved", "Not saved");
    say("scene-message", `${NOT_SAVED} ${/** @type {Error} */ (error).message}`, "bad");
    clearTimeout(retryTimer);
    retryTimer = setTimeout(() => labelCanvas.painting && save(labelCanvas.painting), RETRY_MS);
  }
}

/** @param {Point} at */
function probed({ x, y }) {
  attempt("scene-message", async () => {
    const scene = labelCanvas.painting?.name;
    const found = await ask("spectrum", { scene, line: Math.max(y, 0), sample: Math.max(x, 0) });
    element("probe-card").hidden = false;
    plot(canvas("probe-plot"), [...meanCurves(setup, liveClasses), found], found.unit, `Line ${y}, sample ${x}`);
  });
}

/** A new image starts with the last one's classes, or the live model's. @param {string} [name] The newest if none. */
async function open(name) {
  const isUnasked = name === undefined;
  await labelCanvas.painting?.save();
  const files = await ask("files");
  colours = files.colours;
  listModels(files.models);
  const last = sessionStorage.getItem("scene");
  name ??= files.scenes.includes(last) ? last : files.scenes[0];
  if (!name) return;
  const painting = new Painting(await ask("scene", { name }));
  if (isUnasked && labelCanvas.painting) return; // the user was quicker, and may have painted since
  if (!painting.classes.length) painting.classes = structuredClone(labelCanvas.painting?.classes ?? liveClasses);
  sessionStorage.setItem("scene", name);
  const options = files.scenes.map((/** @type {string} */ each) => new Option(fileName(each), each));
  select("scenes").replaceChildren(...options);
  Object.assign(select("scenes"), { value: name, hidden: false });
  element("label-canvas-empty").hidden = true;
  element("tools").removeAttribute("disabled");
  say("scene-message", "");
  labelCanvas.show(painting);
  changed();
}

function undo() {
  if (!labelCanvas.painting?.history.length) return;
  labelCanvas.painting.undo();
  changed();
}

/** @param {PollReply} poll @param {?Setup} latest */
export function showTeach(poll, latest) {
  [liveClasses, setup] = [poll.meta?.classes ?? [], latest];
  if (element("view-teach").hidden) return;
  if (!hasBegun && poll.meta) {
    hasBegun = true;
    attempt("scene-message", open);
  }
  showTraining(poll, latest, labelCanvas);
}

wireTraining(labelCanvas);
onAction("freeze", "scene-message", async () => {
  say("scene-message", "Freezing the lines that pass now…");
  await open((await ask("freeze")).name);
});
onAction("choose-recording", "scene-message", async () => {
  /** @type {{recordings: string[]}} */
  const { recordings } = await ask("files");
  select("recordings").replaceChildren(...recordings.map((name) => new Option(name, name)));
  element("no-recordings").hidden = recordings.length > 0;
  dialog("recording-dialog").showModal();
});
onAction("recording-form", "scene-message", async () => {
  dialog("recording-dialog").close();
  say("scene-message", "Opening…");
  const stretch = { recording: select("recordings").value, first_line: input("first-line").valueAsNumber };
  await open((await ask("freeze", stretch)).name);
});
onAction("add-class", "class-message", () => {
  if (!labelCanvas.painting) throw new Error("Freeze some lines first.");
  addClass(labelCanvas.painting, input("class-name").value.trim(), colours);
  input("class-name").value = "";
  changed();
});
element("close-recordings").onclick = () => dialog("recording-dialog").close();
element("scenes").onchange = async () => {
  await attempt("scene-message", () => open(select("scenes").value));
  // An image that failed to open must not seem to be on the canvas.
  select("scenes").value = labelCanvas.painting?.name ?? "";
};
element("tools").onchange = () => {
  if (!input("probe").checked) element("probe-card").hidden = true;
  labelCanvas.draw();
};
element("undo").onclick = undo;
addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof HTMLInputElement && event.target.type === "text";
  if ((event.ctrlKey || event.metaKey) && event.key === "z" && !isTyping && !element("view-teach").hidden) undo();
});
addEventListener("beforeunload", (event) => {
  if (["Saving…", "Not saved"].includes(element("saved").textContent ?? "")) event.preventDefault();
});
