// The guided talk. The coordinator holds the step, so every page in the room follows the lecturer's.

import { change } from "./controls.js";
import { $, say, set } from "./dom.js";

// A presenter's clicker sends one pair or the other.
const KEYS = { ArrowRight: 1, PageDown: 1, ArrowLeft: -1, PageUp: -1 };

let shown = { talk: { step: 0, steps: 0 }, mayLead: false };
let asked = null; // the step last asked for, until a view shows it: two quick clicks go two steps

async function go(step) {
  asked = step;
  const refusal = await change("talk", { step });
  say($("#talk-refusal"), refusal);
  if (refusal) asked = null;
}

function move(by) {
  const from = asked ?? shown.talk.step;
  if (shown.mayLead && from && from + by >= 1 && from + by <= shown.talk.steps) go(from + by);
}

$("#begin").addEventListener("click", () => go(1));
$("#end").addEventListener("click", () => go(0));
$("#next").addEventListener("click", () => move(1));
$("#back").addEventListener("click", () => move(-1));
addEventListener("keydown", (event) => {
  if (!shown.talk.step || !shown.mayLead || !KEYS[event.key] || event.altKey || event.metaKey) return;
  event.preventDefault();
  if (!event.repeat) move(KEYS[event.key]);
});

export function drawTalk({ talk, epoch }, mayLead) {
  const hasBegun = talk.step && !shown.talk.step;
  if (talk.step === asked || (shown.talk.step && !talk.step)) asked = null;
  if (epoch !== shown.epoch) say($("#talk-refusal"), ""); // it was about the network as it stood
  shown = { talk, mayLead, epoch };
  document.body.dataset.shows = talk.shows ?? "";
  document.documentElement.classList.toggle("talking", talk.step > 0);
  $("#talk").hidden = !talk.step;
  $("#intro").hidden = talk.step > 0;
  $("#begin").hidden = !mayLead || talk.step > 0;
  $("#begin").classList.toggle("primary", !talk.obstacle);
  $("#lead").hidden = !mayLead;
  if (!talk.step) return;
  say($("#talk h2"), `${talk.step} of ${talk.steps}: ${talk.title}`);
  say($("#says"), talk.says);
  say($("#proof"), `${talk.holds ? "✓" : "Not yet."} ${talk.proof.replaceAll(" dB", "\u00a0dB")}`);
  set($("#proof"), { "data-holds": talk.holds });
  set($("#back"), { "aria-disabled": talk.step === 1 });
  set($("#next"), { "aria-disabled": talk.step === talk.steps });
  if (hasBegun && mayLead) $("#next").focus();
}
