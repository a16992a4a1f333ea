// Learning curves: the network's, with its prediction and events, and one agent's.

import { axes, trace } from "./axes.js";
import { $, legend, svg } from "./dom.js";
import { MEASURES, signed, whole } from "./format.js";

const LANES = 3;
const LANE_REM = 1.5;
const MAX_LABEL = 30;
const ruler = document.createElement("canvas").getContext("2d");
const family = getComputedStyle(document.documentElement).fontFamily;

/** In steps of 5 dB and never narrower than the colour scale, so that the axis seldom jumps. */
function range(levels, measure) {
  const { poor, good } = MEASURES[measure];
  const all = [poor, good, ...levels.filter((level) => level !== null)];
  return [5 * Math.floor(Math.min(...all) / 5), 5 * Math.ceil(Math.max(...all) / 5)];
}

function frame(drawing, curves, ys, xName, above) {
  const yText = (level) => `${signed(level)} dB`;
  const xGap = 1.5 + 0.55 * whole(curves.to).length;
  return axes(drawing, { xs: [curves.from, curves.to], ys, xText: whole, yText, xName, xGap, above });
}

function line(series, scales, kind) {
  const x = (value) => Math.min(Math.max(scales.x(value), scales.box.left), scales.box.right);
  return trace(series.iteration, series.db, { ...scales, x }, { class: kind });
}

/** Each event gets a line. Labels go in lanes, the newest first, for as long as there is room. */
function eventMarks(events, count, { x, box, rem }) {
  const lanes = Array.from({ length: count }, () => Infinity); // each is free to the left of this
  const [lines, labels] = [[], []];
  ruler.font = `${0.78 * rem}px ${family}`;
  for (const [iteration, what] of [...events].reverse()) {
    const text = what.length > MAX_LABEL ? `${what.slice(0, MAX_LABEL - 1)}…` : what;
    const width = ruler.measureText(text).width + 0.9 * rem;
    const at = x(iteration);
    const left = Math.max(box.left, Math.min(at - width / 2, box.right - width));
    const lane = lanes.findIndex((free) => left + width + 0.2 * rem < free);
    const top = lane < 0 ? box.top : (0.2 + lane * LANE_REM) * rem;
    lines.push(svg("line", { x1: at, x2: at, y1: top, y2: box.bottom }, svg("title", {}, what)));
    if (lane < 0) continue;
    lanes[lane] = left;
    labels.push(
      svg("rect", { x: left, y: top, width, height: 1.3 * rem, rx: 0.35 * rem }),
      svg("text", { x: left + width / 2, y: top + 0.65 * rem, "text-anchor": "middle" }, text),
    );
  }
  return [svg("g", { class: "event" }, ...lines), svg("g", { class: "event" }, ...labels)];
}

export function drawCurve(view, span) {
  const drawing = $("#curve");
  const curves = view.curves[span];
  const predicted = view.prediction.spans.filter(([, last]) => last > curves.from);
  const levels = [...curves.network.db, ...curves.disagreement.db, ...predicted.map((each) => each[2])];
  const shown = view.events.filter(([at]) => at >= curves.from && at <= curves.to);
  const lanes = Math.min(shown.length, LANES);
  const scales = frame(drawing, curves, range(levels, view.measure), "iteration", lanes * LANE_REM);
  const [lines, labels] = eventMarks(shown, lanes, scales);
  drawing.append(lines, line(curves.disagreement, scales, "second"), line(curves.network, scales, "first"));
  for (const [first, last, level] of predicted) {
    const end = last === view.iteration ? curves.to : last;
    drawing.append(line({ iteration: [end, first], db: [level, level] }, scales, "predicted"));
  }
  drawing.append(labels);
  legend($("#learning .legend"), [
    ["first", view.measure === "msd" ? "MSD" : "fit while tracking"],
    view.measure === "fit" && ["second", "disagreement"],
    predicted.length && ["predicted", "predicted steady state"],
  ]);
}

export function drawOwnCurve(view, span, own) {
  const drawing = $("#own-curve");
  const curves = view.curves[span];
  const scales = frame(drawing, curves, range([...own.db, ...curves.network.db], view.measure), "", 0);
  drawing.append(line(curves.network, scales, "behind"), line(own, scales, "first"));
}
