// Polls the coordinator for the network's current view, and draws it. Only the latest view is kept.

import { drawAgent } from "./agent.js";
import { getAgent, getView, hasSecret, mayChange, readSecret } from "./api.js";
import { drawControls, toggleLink } from "./controls.js";
import { drawCurve } from "./curve.js";
import { $, setText, set } from "./dom.js";
import { isGone } from "./format.js";
import { drawGain } from "./gain.js";
import { drawGraph } from "./graph.js";
import { drawHeadline } from "./headline.js";
import { drawStatus } from "./status.js";
import { drawTable } from "./table.js";
import { drawTalk } from "./talk.js";
import { drawTaps } from "./taps.js";

const RETRY_MS = 1000;
const DETAIL_MS = 400;

// `allowed` is null while it is not known whether this page's secret is the coordinator's.
const page = { view: null, detail: null, name: null, span: "recent", allowed: null, connected: false };

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const isLive = () => page.connected && page.view.status === "running" && page.view.phase === "running";

/** Returns the selected agent. If it is lost, another is selected, unless it had gone when it was picked. */
function selectedAgent() {
  const agents = page.view?.agents ?? [];
  const named = agents.find((agent) => agent.name === page.name);
  if (named && !isGone(named)) page.wasGone = false;
  if (named && (!isGone(named) || page.wasGone)) return named;
  const first = agents.find((agent) => !isGone(agent)) ?? agents[0];
  // While agents are still joining, their order may change, so the selection is not fixed yet.
  if (page.view?.phase === "running") Object.assign(page, { name: first?.name, wasGone: false });
  return first;
}

function choose(name) {
  page.name = name;
  page.wasGone = page.view.agents.some((agent) => agent.name === name && isGone(agent));
  draw();
}

function drawAccess() {
  if (page.allowed === null) return;
  $("#controls").hidden = !page.allowed;
  $("#access").hidden = page.allowed;
  setText($("#access"), hasSecret() ? "View only: this link’s secret is out of date" : "View only");
}

/** Draws the response by tap or by frequency. By default a long measured one is drawn by frequency. */
function drawResponse({ taps, measure, talk, measured_bands: bands }) {
  const defaultKind = measure === "fit" && taps.tap.at(-1) >= taps.tap.length ? "gain" : "taps";
  const shown = talk.step ? "taps" : (page.response ?? defaultKind);
  for (const button of $("#response").children) set(button, { "aria-pressed": button.value === shown });
  if (shown === "gain") drawGain(taps.gain, bands);
  else drawTaps(taps);
}

function draw() {
  const { view, span } = page;
  if (!view) return;
  const agent = selectedAgent();
  const mayChangeIt = Boolean(page.allowed) && isLive();
  drawHeadline(view);
  drawTalk(view, mayChangeIt);
  drawCurve(view, view.talk.step ? "recent" : span);
  // During the guided talk no agent is highlighted, and a stray click must not cut a link.
  if (view.talk.step) drawGraph(view, null, choose, null);
  else drawGraph(view, agent, choose, mayChangeIt ? toggleLink : null);
  drawTable(view, agent, choose);
  drawAgent(view, span, agent, page.detail);
  drawResponse(view);
  drawControls(view, agent, isLive());
}

/** Requests and draws views for ever. The coordinator answers only when it has a new one. */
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
    drawStatus(page.view, page.connected);
    drawAccess();
    try {
      draw();
    } catch (error) {
      reportError(error); // polling continues, since the next view may be fine
    }
    if (!page.connected || document.hidden) await sleep(RETRY_MS);
  }
}

async function pollSelectedAgent() {
  for (;;) {
    const agent = page.connected && !document.hidden && selectedAgent();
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
