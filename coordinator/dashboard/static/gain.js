// Draws the magnitude of the learned frequency response.

import { axes, polyline } from "./axes.js";
import { $, legend, svg } from "./dom.js";
import { withMinusSign } from "./format.js";

const RANGE_DB = 60;

const formatFrequency = (value) =>
  Math.abs(value) >= 1000 ? `${withMinusSign(value / 1000)}k` : withMinusSign(value);

/** Draws the gain, and shades what is outside the measured `bands` (in cycles a sample), unless null. */
export function drawGain({ frequency, db, is_log: isLog, rate }, bands) {
  const drawing = $("#taps");
  const place = isLog ? Math.log10 : (value) => value;
  const xs = [place(frequency[0]), place(frequency.at(-1))];
  const top = 5 * Math.ceil(Math.max(...db, -120) / 5) + 5;
  const bottom = Math.max(top - RANGE_DB, Math.min(top - 20, 5 * Math.floor(Math.min(...db) / 5)));
  const scales = axes(drawing, {
    xs,
    ys: [bottom, top],
    xText: (value) => formatFrequency(isLog ? Number((10 ** value).toPrecision(1)) : value),
    yText: (value) => `${withMinusSign(value)} dB`,
    xName: rate ? "Hz" : "cycles",
    xGap: 3,
    xStep: isLog ? 1 : 0,
  });
  const { x, box } = scales;
  const edges = [-Infinity, ...(bands ?? []).flat().map((edge) => edge * (rate ?? 1)), Infinity];
  const clamped = (value) => x(place(Math.min(Math.max(value, frequency[0]), frequency.at(-1))));
  let isPartial = false;
  for (let i = 0; bands && i < edges.length; i += 2) {
    const [left, right] = [clamped(edges[i]), clamped(edges[i + 1])];
    if (right - left < 1) continue;
    isPartial = true;
    const area = { x: left, y: box.top, width: right - left, height: box.bottom - box.top };
    drawing.append(svg("rect", { class: "unmeasured", ...area }));
  }
  const levels = db.map((level) => Math.max(level, bottom));
  drawing.append(polyline(frequency.map(place), levels, scales, { class: "gain first" }));
  legend($("#system .legend"), [isPartial && ["unmeasured", "not measured"]]);
}
