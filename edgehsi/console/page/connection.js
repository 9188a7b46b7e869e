// Polling without end, through lost connections and restarts.
/** @import {PollReply, Setup} from "./types.js" */
import { ask, Locked } from "./api.js";
import { dialog, element, input, say } from "./dom.js";

const TIMEOUT_MS = 4000;
const RETRY_MS = 500;

function askForToken() {
  say("token-message", sessionStorage.getItem("token") ? "That token was refused." : "", "bad");
  dialog("token-dialog").showModal();
  return new Promise((resolve) => {
    dialog("token-dialog").onclose = resolve;
    element("token-form").onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem("token", input("token").value);
      dialog("token-dialog").close();
    };
  });
}

/** @param {(poll: PollReply, setup: ?Setup) => void} onPoll @param {() => void} onLost */
export async function follow(onPoll, onLost) {
  let [after, version] = [0, ""];
  /** @type {?Setup} */
  let setup = null;
  for (;;) {
    /** @type {PollReply} */
    let poll;
    try {
      poll = await ask("news", { after }, TIMEOUT_MS);
      const current = `${poll.meta?.run} ${poll.setup_version}`;
      if (poll.meta && current !== version) [setup, version] = [await ask("setup", {}, TIMEOUT_MS), current];
    } catch (error) {
      after = 0;
      if (error instanceof Locked) await askForToken();
      else onLost();
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      continue;
    }
    after = poll.batches.at(-1)?.id ?? after;
    try {
      onPoll(poll, poll.meta && setup);
    } catch (error) {
      reportError(error); // one bad drawing must not freeze the page on a picture that looks live
    }
  }
}
