// Draws the learned impulse response over the true one.

import { axes, polyline } from "./axes.js";
import { $, legend, svg } from "./dom.js";
import { withMinusSign, formatInteger } from "./format.js";

const FEW_TAPS = 24; // up to here each tap gets its own bar and dot
const KINDS = ["first", "second"];

function withStrokeWidth(element, pixels) {
  element.style.strokeWidth = `${pixels}px`;
  return element;
}

export function drawTaps({ tap, learned, true: truth }) {
  const drawing = $("#taps");
  const peak = 1.15 * Math.max(...[...learned, ...(truth ?? [])].flat().map(Math.abs)) || 1;
  // The true response sets the y range, so that it stays still, unless the estimate is far larger.
  const trueRange = 1.25 * Math.max(0, ...(truth ?? []).flat().map(Math.abs));
  const top = Math.max(trueRange, peak);
  const isPlainNumber = top > 2e-3 && top < 1e4;
  const yText = (value) => withMinusSign(isPlainNumber || !value ? value : value.toExponential());
  const xs = [-0.6, tap.at(-1) + 0.6];
  const scales = axes(drawing, {
    xs,
    ys: [-top, top],
    xText: formatInteger,
    yText,
    xGap: 2,
    margin: isPlainNumber ? 3.3 : 4.1,
  });
  const { x, y, rem } = scales;
  const width = Math.min((0.8 * (x(1) - x(0))) / learned.length, 2 * rem);
  const hasFewTaps = tap.length <= FEW_TAPS;
  learned.forEach((values, part) => {
    const kind = KINDS[part];
    if (!hasFewTaps) {
      if (truth)
        drawing.append(
          withStrokeWidth(polyline(tap, truth[part], scales, { class: `true ${kind}` }), 0.3 * rem),
        );
      drawing.append(polyline(tap, values, scales, { class: `learned ${kind}` }));
      return;
    }
    values.forEach((value, i) => {
      const at = x(i) + (part - (learned.length - 1) / 2) * width;
      const stem = { class: `true ${kind}`, x1: at, x2: at, y1: y(0), y2: y(truth ? truth[part][i] : value) };
      drawing.append(withStrokeWidth(svg("line", stem), truth ? 0.92 * width : 0.15 * rem));
      drawing.append(
        svg("circle", { class: kind, cx: at, cy: y(value), r: Math.min(0.3 * rem, 0.45 * width) }),
      );
    });
  });
  const mark = hasFewTaps ? "dot" : "";
  legend($("#system .legend"), [
    truth && ["true", "true"],
    [mark, learned.length > 1 ? "learned: real" : "learned"],
    learned.length > 1 && [`second ${mark}`, "imaginary"],
  ]);
}
