// Asks for the view over and over, and draws it. Only the latest is held, however long the run.

import { drawAgent } from "./agent.js";
import { getAgent, getView, hasSecret, mayChange, readSecret } from "./api.js";
import { drawControls, toggleLink } from "./controls.js";
import { drawCurve } from "./curve.js";
import { $, setText, set } from "./dom.js";
import { isGone } from "./format.js";
import { drawGain } from "./gain.js";
import { drawGraph } from "./graph.js";
import { drawHeadline } from "./headline.js";
import { drawTable } from "./table.js";
import { drawTalk } from "./talk.js";
import { drawTaps } from "./taps.js";

const RETRY_MS = 1000;
const DETAIL_MS = 400;
const PHASES = { gathering: "Waiting for agents", linking: "Linking", running: "Live" };
const ENDINGS = { finished: "has finished", interrupted: "was stopped", diverged: "diverged" };

// `allowed` is null while it is not known whether this page's secret is the coordinator's.
const page = { view: null, detail: null, name: null, span: "recent", allowed: null, connected: false };

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const isLive = () => page.connected && page.view.status === "running" && page.view.phase === "running";

/** The panel leaves an agent that dies. But one that was chosen for its past, when already gone, stays. */
function chosen() {
  const agents = page.view?.agents ?? [];
  const named = agents.find((agent) => agent.name === page.name);
  if (named && !isGone(named)) page.wasGone = false;
  if (named && (!isGone(named) || page.wasGone)) return named;
  const first = agents.find((agent) => !isGone(agent)) ?? agents[0];
  // While they gather, the first is only the first to have joined.
  if (page.view?.phase === "running") Object.assign(page, { name: first?.name, wasGone: false });
  return first;
}

function choose(name) {
  page.name = name;
  page.wasGone = page.view.agents.some((agent) => agent.name === name && isGone(agent));
  draw();
}

function drawConnection() {
  const ending = ENDINGS[page.view?.status];
  const trouble = ending ? `The run ${ending}.` : page.connected ? "" : "Lost the coordinator. Trying again…";
  $("#download").hidden = !page.connected || Boolean(ending) || page.view.iteration === 0;
  setText($("#lost"), trouble);
  $("#lost").hidden = !trouble;
  const phase = page.view?.is_behind ? "Falling behind" : PHASES[page.view?.phase];
  setText($("#state"), ending ? "Ended" : page.connected ? phase : "Offline");
  $("#state").classList.toggle("live", isLive() && !page.view.is_behind);
  document.body.classList.toggle("stale", !page.connected && !ending);
  if (page.allowed === null) return;
  $("#controls").hidden = !page.allowed;
  $("#access").hidden = page.allowed;
  setText($("#access"), hasSecret() ? "View only: this link’s secret is out of date" : "View only");
}

/** Until someone chooses, a measured response is shown by frequency if its taps are too many to show. */
function drawResponse({ taps, measure, talk, measured_bands: bands }) {
  const fitting = measure === "fit" && taps.tap.at(-1) >= taps.tap.length ? "gain" : "taps";
  const shown = talk.step ? "taps" : (page.response ?? fitting);
  for (const button of $("#response").children) set(button, { "aria-pressed": button.value === shown });
  if (shown === "gain") drawGain(taps.gain, bands);
  else drawTaps(taps);
}

function draw() {
  const { view, span } = page;
  if (!view) return;
  const agent = chosen();
  const mayChangeIt = Boolean(page.allowed) && isLive();
  drawHeadline(view);
  drawTalk(view, mayChangeIt);
  drawCurve(view, view.talk.step ? "recent" : span);
  // In the talk nobody is singled out, and a stray click must not cut a link.
  if (view.talk.step) drawGraph(view, null, choose, null);
  else drawGraph(view, agent, choose, mayChangeIt ? toggleLink : null);
  drawTable(view, agent, choose);
  drawAgent(view, span, agent, page.detail);
  drawResponse(view);
  drawControls(view, agent, isLive());
}

/** The coordinator holds each request until it has a new view, which sets the pace. */
async function pollView() {
  for (;;) {
    try {
      const view = await getView();
      if (view.run !== page.view?.run) page.allowed = null;
      page.allowed ??= await mayChange();
      Object.assign(page, { view, connected: true });
    } catch {
      Object.assign(page, { connected: false, allowed: null });
    }
    drawConnection();
    try {
      draw();
    } catch (error) {
      reportError(error); // and carry on: the next view may be drawable
    }
    if (!page.connected || document.hidden) await sleep(RETRY_MS);
  }
}

async function pollSelectedAgent() {
  for (;;) {
    const agent = page.connected && !document.hidden && chosen();
    if (agent) page.detail = await getAgent(agent.name).catch(() => page.detail);
    await sleep(DETAIL_MS);
  }
}

$("#span").addEventListener("click", ({ target }) => {
  page.span = target.value ?? page.span;
  for (const button of $("#span").children) set(button, { "aria-pressed": button.value === page.span });
  draw();
});
$("#response").addEventListener("click", ({ target }) => {
  page.response = target.value ?? page.response;
  draw();
});
addEventListener("plotsresized", draw);
addEventListener("hashchange", () => {
  readSecret();
  page.allowed = null;
});

readSecret();
pollView();
pollSelectedAgent();
