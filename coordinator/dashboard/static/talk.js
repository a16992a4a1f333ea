// Draws the guided talk. The coordinator stores the current step, so every page follows the lecturer's.

import { change } from "./controls.js";
import { $, setText, set } from "./dom.js";

// A presenter's remote control sends either the arrow keys or Page Up and Page Down.
const KEYS = { ArrowRight: 1, PageDown: 1, ArrowLeft: -1, PageUp: -1 };

let shown = { talk: { step: 0, steps: 0 }, mayPresent: false };
let requestedStep = null; // kept until a view shows it, so that two quick clicks go two steps

async function goToStep(step) {
  requestedStep = step;
  const refusal = await change("talk", { step });
  setText($("#talk-refusal"), refusal);
  if (refusal) requestedStep = null;
}

function move(by) {
  const from = requestedStep ?? shown.talk.step;
  if (shown.mayPresent && from && from + by >= 1 && from + by <= shown.talk.steps) goToStep(from + by);
}

$("#begin").addEventListener("click", () => goToStep(1));
$("#end").addEventListener("click", () => goToStep(0));
$("#next").addEventListener("click", () => move(1));
$("#back").addEventListener("click", () => move(-1));
addEventListener("keydown", (event) => {
  if (!shown.talk.step || !shown.mayPresent || !KEYS[event.key] || event.altKey || event.metaKey) return;
  event.preventDefault();
  if (shown.replay === "playing")
    setText($("#talk-refusal"), "The keys do nothing during a replay: click Next or Back.");
  else if (!event.repeat) move(KEYS[event.key]);
});

export function drawTalk({ talk, epoch, replay }, mayPresent) {
  const hasBegun = talk.step && !shown.talk.step;
  if (talk.step === requestedStep || (shown.talk.step && !talk.step)) requestedStep = null;
  if (epoch !== shown.epoch) setText($("#talk-refusal"), ""); // the refusal was about an earlier network
  shown = { talk, mayPresent, epoch, replay };
  document.body.dataset.shows = talk.shows ?? "";
  document.documentElement.classList.toggle("talking", talk.step > 0);
  $("#talk").hidden = !talk.step;
  $("#intro").hidden = talk.step > 0;
  $("#begin").hidden = !mayPresent || talk.step > 0;
  $("#begin").classList.toggle("primary", !talk.obstacle);
  $("#lead").hidden = !mayPresent;
  if (!talk.step) return;
  setText($("#talk h2"), `${talk.step} of ${talk.steps}: ${talk.title}`);
  setText($("#says"), talk.says);
  setText($("#proof"), `${talk.holds ? "✓" : "Not yet."} ${talk.proof.replaceAll(" dB", "\u00a0dB")}`);
  set($("#proof"), { "data-holds": talk.holds });
  set($("#back"), { "aria-disabled": talk.step === 1 });
  set($("#next"), { "aria-disabled": talk.step === talk.steps });
  if (hasBegun && mayPresent && replay !== "playing") $("#next").focus();
}
