// Draws the table of agents. The Tab key stops at it once, and the arrow keys move between its rows.

import { $, html, syncChildren, setText, set } from "./dom.js";
import { MEASURES, colours, decibels, isGone, formatSi, stepText } from "./format.js";

const DIFFERENCE_LABELS = {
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
    ...Array.from({ length: 6 }, () => html("td")),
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
  const stuck = new Set(view.warning_details.map((each) => each.code === "sensor-stuck" && each.agent));
  setText($("#measure"), MEASURES[view.measure].name);
  syncChildren(
    $("#agents"),
    view.agents,
    (agent) => agent.name,
    (agent) => makeRow(agent, choose),
    (row, agent) => {
      const [name, state, bits, links, step, sent, power, level] = row.children;
      set(row, {
        class: `${agent === chosen ? "chosen" : ""} ${isGone(agent) ? "gone" : agent.differs ? "odd" : ""}`,
      });
      set(name.firstChild, { tabindex: agent === chosen ? 0 : -1, "aria-pressed": agent === chosen });
      setText(
        state,
        isGone(agent)
          ? agent.state
          : agent.problem || stuck.has(agent.name)
            ? "input fault"
            : (DIFFERENCE_LABELS[agent.differs] ?? agent.state),
      );
      setText(bits, agent.bits);
      setText(links, isGone(agent) ? "–" : (degrees.get(agent.index) ?? 0));
      setText(
        step,
        `${isGone(agent) ? "–" : stepText(agent.step)}${agent.restarts ? ` ↻${agent.restarts}` : ""}`,
      );
      set(step, { class: agent.is_slowed ? "slowed" : "" });
      setText(sent, formatSi(agent.sent, "B"));
      setText(power, formatSi(agent.watts?.total ?? null, "W"));
      setText(level.firstChild, decibels(agent.db));
      level.lastChild.style.background = colours(agent.db, view.measure).fill;
    },
  );
}
