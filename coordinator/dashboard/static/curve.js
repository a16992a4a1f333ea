// Draws the network's learning curve with its predicted levels and its events, and one agent's curve.

import { TEXT_REM, axes, polyline } from "./axes.js";
import { $, legend, setText, sizeOf, svg } from "./dom.js";
import { MEASURES, withMinusSign, formatInteger } from "./format.js";

const LABEL_ROWS = 2;
const LABEL_ROW_REM = 1.6;
const MAX_LABEL = 28;
const NAMES_REM = 8.5; // the space beside the curve for the names of the reference levels
const WIDE_REM = 30; // a narrower plot puts those names in its legend, with those of levels that have ended
const textMeasurer = document.createElement("canvas").getContext("2d");
const family = getComputedStyle(document.documentElement).fontFamily;

/** Returns the y range. It moves in steps of 5 dB and covers the colour scale, so that it seldom jumps. */
function axisRange(levels, measure) {
  const { poor, good } = MEASURES[measure];
  const all = [poor, good, ...levels.filter((level) => level !== null)];
  return [5 * Math.floor(Math.min(...all) / 5), 5 * Math.ceil(Math.max(...all) / 5)];
}

function drawAxes(drawing, curves, ys, xName, above, beside = 0) {
  const yText = (level) => `${withMinusSign(level)} dB`;
  const xGap = 1.5 + 0.7 * formatInteger(curves.to).length;
  return axes(drawing, {
    xs: [curves.from, curves.to],
    ys,
    xText: formatInteger,
    yText,
    xName,
    xGap,
    above,
    beside,
  });
}

function line(series, scales, kind) {
  const x = (value) => Math.min(Math.max(scales.x(value), scales.box.left), scales.box.right);
  return polyline(series.iteration, series.db, { ...scales, x }, { class: kind });
}

/** Returns a vertical line for each event, and labels for as many of the newest events as fit. */
function eventMarks(events, count, { x, box, rem }) {
  const labelRows = Array.from({ length: count }, () => Infinity); // each row is free to the left of its x
  const [lines, labels] = [[], []];
  textMeasurer.font = `${TEXT_REM * rem}px ${family}`;
  for (const [iteration, what] of [...events].reverse()) {
    const text = what.length > MAX_LABEL ? `${what.slice(0, MAX_LABEL - 1)}…` : what;
    const width = textMeasurer.measureText(text).width + 0.9 * rem;
    const at = x(iteration);
    const left = Math.max(box.left, Math.min(at - width / 2, box.right - width));
    const lane = labelRows.findIndex((free) => left + width + 0.2 * rem < free);
    const top = lane < 0 ? box.top : (0.2 + lane * LABEL_ROW_REM) * rem;
    lines.push(svg("line", { x1: at, x2: at, y1: top, y2: box.bottom }, svg("title", {}, what)));
    if (lane < 0) continue;
    labelRows[lane] = left;
    labels.push(
      svg("rect", { x: left, y: top, width, height: 1.4 * rem, rx: 0.35 * rem }),
      svg("text", { x: left + width / 2, y: top + 0.7 * rem, "text-anchor": "middle" }, text),
    );
  }
  return [svg("g", { class: "event" }, ...lines), svg("g", { class: "event" }, ...labels)];
}

/** Returns a label at the end of each level's line, moved just enough not to overlap the others. */
function levelLabels(levels, { y, box, rem }) {
  const named = levels.map((each) => ({ ...each, at: y(each.spans.at(-1)[2]) })).sort((a, b) => a.at - b.at);
  const gap = 1.2 * rem;
  named.forEach((each, i) => (each.at = Math.max(each.at, i ? named[i - 1].at + gap : box.top)));
  named.reverse().forEach((each, i) => (each.at = Math.min(each.at, i ? named[i - 1].at - gap : box.bottom)));
  return named.map(({ kind, name, at }) =>
    svg("text", { class: kind, x: box.right + 0.4 * rem, y: at }, name),
  );
}

function referenceLevels({ prediction, references }, from) {
  return [
    { kind: "alone", name: "no cooperation", ...references.no_cooperation },
    { kind: "perfect", name: "full resolution", ...references.full_resolution },
    { kind: "predicted", name: "predicted", ...prediction },
  ]
    .map((each) => ({ ...each, spans: each.spans.filter(([, last]) => last > from) }))
    .filter((each) => each.spans.length);
}

export function drawCurve(view, span) {
  const drawing = $("#curve");
  const curves = view.curves[span];
  const levels = referenceLevels(view, curves.from);
  const heights = levels.flatMap((each) => each.spans.map(([, , level]) => level));
  const ys = axisRange([...curves.network.db, ...curves.disagreement.db, ...heights], view.measure);
  const shown = view.events.filter(([at]) => at >= curves.from && at <= curves.to);
  const labelRows = Math.min(shown.length, LABEL_ROWS);
  const { width, rem } = sizeOf(drawing);
  const isWide = width > WIDE_REM * rem && levels.length > 0;
  const scales = drawAxes(
    drawing,
    curves,
    ys,
    "iteration",
    labelRows * LABEL_ROW_REM,
    isWide ? NAMES_REM : 0,
  );
  const [lines, labels] = eventMarks(shown, labelRows, scales);
  drawing.append(lines);
  for (const { kind, spans } of levels) {
    for (const [first, last, level] of spans) {
      const end = last === view.iteration ? curves.to : last;
      drawing.append(line({ iteration: [end, first], db: [level, level] }, scales, kind));
    }
  }
  drawing.append(line(curves.disagreement, scales, "second"), line(curves.network, scales, "first"), labels);
  // A level is unknown for a moment after each change, and its name should not blink then.
  const lately = view.iteration - (curves.to - curves.from) / 50;
  const named = levels.filter(({ spans }) => isWide && spans.at(-1)[1] >= lately);
  drawing.append(...levelLabels(named, scales));
  const standIn = view.references.stand_in;
  const better = view.measure === "msd" ? "lower is better" : "higher is better";
  setText($("#better"), standIn && levels.length ? `${better}; levels: ${standIn}` : better);
  setText($("#learning-more"), view.measure === "msd" ? view.prediction.reason : "");
  legend($("#learning .legend"), [
    view.measure === "fit" && ["first", "fit while tracking"],
    view.measure === "fit" && ["second", "disagreement"],
    ...levels.map((each) => !named.includes(each) && [each.kind, each.name]),
  ]);
}

export function drawAgentCurve(view, span, own) {
  const drawing = $("#own-curve");
  const curves = view.curves[span];
  const scales = drawAxes(drawing, curves, axisRange([...own.db, ...curves.network.db], view.measure), "", 0);
  drawing.append(line(curves.network, scales, "behind"), line(own, scales, "first"));
}
