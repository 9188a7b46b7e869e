// Chooses the view, and hands each poll's reply to each part of the page.
import { follow } from "./connection.js";
import { element } from "./dom.js";
import { showHealth, showLost } from "./health.js";
import { showLive } from "./live.js";
import { showPoint } from "./point.js";
import "./references.js";
import { showSetup } from "./setup.js";
import { showTeach } from "./teach.js";

let isPoint = false;

function showView() {
  const tab = (isPoint ? ["#setup"] : ["#setup", "#teach"]).includes(location.hash) ? location.hash.slice(1) : "live";
  const view = tab === "live" && isPoint ? "point" : tab;
  for (const name of ["live", "point", "setup", "teach"]) element(`view-${name}`).hidden = name !== view;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#${tab}` ? "page" : null;
  }
  element("teach-tab").hidden = isPoint;
}

addEventListener("hashchange", showView);
showView();
follow((poll, setup) => {
  showHealth(poll, setup);
  if (poll.meta && isPoint !== (poll.meta.width === 1)) {
    isPoint = !isPoint;
    showView();
  }
  (isPoint ? showPoint : showLive)(poll, setup);
  showSetup(poll, setup);
  showTeach(poll, setup);
}, showLost);
