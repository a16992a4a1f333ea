// The table of agents. It is one stop for Tab; the arrow keys move within it.

import { $, html, keyed, say, set } from "./dom.js";
import { MEASURES, colours, decibels, isGone, si, stepText } from "./format.js";

const ODD = {
  inverted: "inverted",
  gain: "other gain",
  delay: "delayed",
  silent: "silent",
  "another system": "other system",
};

$("#agents").addEventListener("keydown", (event) => {
  const row = event.target.closest("tr");
  const next = {
    ArrowDown: row.nextElementSibling,
    ArrowUp: row.previousElementSibling,
    Home: row.parentElement.firstElementChild,
    End: row.parentElement.lastElementChild,
  }[event.key];
  if (!next) return;
  event.preventDefault();
  next.querySelector("button").focus();
  next.click();
});

function makeRow(agent, choose) {
  const row = html(
    "tr",
    {},
    html("th", { scope: "row" }, html("button", {}, html("bdi", {}, agent.name))),
    ...Array.from({ length: 5 }, () => html("td")),
    html("td", {}, html("span"), html("i")),
  );
  row.addEventListener("click", () => choose(agent.name));
  return row;
}

export function drawTable(view, chosen, choose) {
  const degrees = new Map();
  for (const [a, b, weight] of view.graph.links) {
    for (const end of weight ? [a, b] : []) degrees.set(end, (degrees.get(end) ?? 0) + 1);
  }
  say($("#measure"), MEASURES[view.measure].name);
  keyed(
    $("#agents"),
    view.agents,
    (agent) => agent.name,
    (agent) => makeRow(agent, choose),
    (row, agent) => {
      const [name, state, bits, links, step, sent, level] = row.children;
      set(row, { class: `${agent === chosen ? "chosen" : ""} ${isGone(agent) ? "gone" : agent.differs ? "odd" : ""}` });
      set(name.firstChild, { tabindex: agent === chosen ? 0 : -1, "aria-pressed": agent === chosen });
      say(state, isGone(agent) ? agent.state : agent.problem ? "input fault" : (ODD[agent.differs] ?? agent.state));
      say(bits, agent.bits);
      say(links, isGone(agent) ? "–" : (degrees.get(agent.index) ?? 0));
      say(step, `${isGone(agent) ? "–" : stepText(agent.step)}${agent.restarts ? ` ↻${agent.restarts}` : ""}`);
      set(step, { class: agent.is_slowed ? "slowed" : "" });
      say(sent, si(agent.sent, "B"));
      say(level.firstChild, decibels(agent.db));
      level.lastChild.style.background = colours(agent.db, view.measure).fill;
    },
  );
}
