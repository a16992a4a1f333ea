// Draws the axes, the grid and the lines that all charts use.

import { sizeOf, svg } from "./dom.js";

export const TEXT_REM = 1.03; // as in charts.css

/** Returns round tick values from `low` to `high`: at most `count` of them, and at least `least` apart. */
export function ticks(low, high, count, least = 0) {
  const rough = Math.max((high - low) / Math.max(count, 1), least);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

/**
 * Clears `drawing`, draws the grid and the labels for the ranges `xs` and `ys`, and returns the scales.
 * `above` and `beside` are the space to leave free above and to the right, in rem.
 */
export function axes(drawing, options) {
  const {
    xs,
    ys,
    xText,
    yText,
    xName = "",
    xGap = 6,
    xStep = 1,
    margin = 4.4,
    above = 0,
    beside = 0,
  } = options;
  const { width, height, rem } = sizeOf(drawing);
  const [right, bottom] = [width - beside * rem, height - 1.5 * rem];
  const box = { left: margin * rem, right, top: (0.5 + above) * rem, bottom };
  const x = (value) => box.left + ((value - xs[0]) / (xs[1] - xs[0])) * (box.right - box.left);
  const y = (value) => box.bottom - ((value - ys[0]) / (ys[1] - ys[0])) * (box.bottom - box.top);
  const under = height - 0.5 * rem;
  const parts = [svg("text", { x: width, y: under, "text-anchor": "end" }, xName)];
  for (const value of ticks(...ys, Math.max(2, (box.bottom - box.top) / (1.7 * rem)))) {
    parts.push(
      svg("line", { class: "grid", x1: box.left, x2: box.right, y1: y(value), y2: y(value) }),
      svg("text", { x: box.left - 0.4 * rem, y: y(value), "text-anchor": "end" }, yText(value)),
    );
  }
  for (const value of ticks(...xs, Math.max(2, (box.right - box.left) / (xGap * rem)), xStep)) {
    const text = xText(value);
    if (x(value) + (0.33 * text.length + 0.6 * xName.length) * rem < width) {
      parts.push(svg("text", { x: x(value), y: under, "text-anchor": "middle" }, text));
    }
  }
  drawing.replaceChildren(...parts);
  return { x, y, box, rem };
}

/** Returns an SVG line through the points, with a gap wherever a value is null. */
export function polyline(xs, ys, { x, y }, attributes) {
  const steps = ys.map((value, i) => {
    if (value === null) return "";
    return `${i && ys[i - 1] !== null ? "L" : "M"}${x(xs[i]).toFixed(1)} ${y(value).toFixed(1)}`;
  });
  return svg("path", { ...attributes, d: steps.join("") });
}
