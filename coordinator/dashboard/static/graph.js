// Draws the network's graph of agents and links.

import { $, syncChildren, setText, set, sizeOf, svg } from "./dom.js";
import { GRADIENT, MEASURES, colours, decibels, isGone, withMinusSign } from "./format.js";

const RADIUS = 20; // an agent's radius before it is scaled to fit
const MAX_CLICKABLE_LINKS = 200; // with more links than this, nobody could aim at one

$(".scale i").style.background = GRADIENT;

/** Returns each agent's position in pixels, and the largest radius at which the agents do not overlap. */
function fitToDrawing(places) {
  const { width, height, rem } = sizeOf($("#graph"));
  const largest = Math.min(1.25 * rem, Math.min(width, height) / (3.7 * Math.sqrt(places.length)));
  const edge = 1.45 * largest;
  const wide = Math.min(width - 2 * edge, 1.4 * (height - 2 * edge));
  const points = places.map(([x, y]) => [
    width / 2 + (x - 0.5) * wide,
    height - edge - y * (height - 2 * edge),
  ]);
  let nearest = Infinity;
  points.forEach(([x, y], i) => {
    for (let j = 0; j < i; j++) nearest = Math.min(nearest, Math.hypot(x - points[j][0], y - points[j][1]));
  });
  return { points, radius: Math.max(Math.min(largest, 0.42 * nearest), 0.4 * largest), rem };
}

function makeNode(agent, choose) {
  const node = svg(
    "g",
    { "data-name": agent.name },
    svg("title"),
    svg("circle", { class: "halo", r: 26 }),
    svg("circle", { class: "body", r: RADIUS }),
    svg("text"),
    svg("circle", { class: "badge", r: 9.5, cx: 17, cy: -16 }),
    svg("text", { class: "bits", x: 17, y: -16 }),
    svg("path", { class: "cross", d: "M-8-8 8 8M-8 8 8-8" }),
  );
  node.addEventListener("click", () => choose(agent.name));
  return node;
}

function drawLinks(view, { points, radius, rem }, chosen, toggle) {
  const links = view.graph.links.filter(([a, b]) => points[a] && points[b]);
  const handles = toggle !== null && links.length <= MAX_CLICKABLE_LINKS;
  const make = ([a, b, , kind]) => {
    const link = svg("g", { "data-link": `${a + 1}-${b + 1}` }, svg("line", { class: "wire" }));
    if (handles && kind !== "dead") {
      link.append(
        svg("line", { class: "handle" }, svg("title", {}, `Cut or restore link ${a + 1}-${b + 1}`)),
      );
      link.addEventListener("click", () => toggle(a, b));
    }
    return link;
  };
  syncChildren(
    $("#links"),
    links,
    ([a, b, , kind]) => `${a} ${b} ${handles && kind !== "dead"}`,
    make,
    (link, [a, b, weight, kind]) => {
      const own = chosen?.index === a || chosen?.index === b;
      set(link, { class: `${kind}${own ? " own" : ""}${weight ? "" : " idle"}` });
      const [[x1, y1], [x2, y2]] = [points[a], points[b]];
      for (const line of link.children) set(line, { x1, y1, x2, y2 });
      set(link.firstChild, { "stroke-width": weight ? Math.max(0.6, 0.85 * radius * weight) : 0.12 * rem });
    },
  );
}

let cachedFit = { key: "" };

/** Draws the graph. `toggle` cuts or restores a link, and is null if this page may not change anything. */
export function drawGraph(view, chosen, choose, toggle) {
  const { name, poor, good } = MEASURES[view.measure];
  setText($("#scale-poor"), `${name} ${poor}`);
  setText($("#scale-good"), `${withMinusSign(good)} dB`);
  const key = JSON.stringify([view.graph, sizeOf($("#graph")), chosen?.index, toggle === null]);
  if (key !== cachedFit.key) {
    cachedFit = { key, ...fitToDrawing(view.graph.places) };
    drawLinks(view, cachedFit, chosen, toggle);
  }
  const { points, radius } = cachedFit;
  // Each position shows its latest agent. Before the run, agents are placed in the order of joining.
  const agentAt = new Map();
  view.agents.forEach((agent, order) => {
    const place = agent.index ?? order;
    if (points[place] && (!agentAt.has(place) || isGone(agentAt.get(place)))) agentAt.set(place, agent);
  });
  syncChildren(
    $("#nodes"),
    [...agentAt],
    ([, agent]) => agent.name,
    ([, agent]) => makeNode(agent, choose),
    (node, [place, agent]) => {
      const [title, , body, number, , bits] = node.children;
      const { fill, ink } = colours(agent.db, view.measure);
      const kind = `node ${agent.state}${agent === chosen ? " chosen" : ""}${agent.differs ? " odd" : ""}`;
      set(node, { class: kind, transform: `translate(${points[place]}) scale(${radius / RADIUS})` });
      body.style.fill = fill;
      number.style.fill = ink;
      setText(title, `${agent.name}: ${agent.state}, ${decibels(agent.db)}`);
      setText(number, agent.index === null ? "" : place + 1);
      setText(bits, agent.bits === "full" ? "∞" : agent.bits);
    },
  );
}
