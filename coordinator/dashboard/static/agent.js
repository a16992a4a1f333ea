// Draws the panel of the selected agent: its learning curve, its input level and its quantizer's histogram.

import { drawAgentCurve } from "./curve.js";
import { $, setText, set, sizeOf, svg } from "./dom.js";
import { MICROPHONE, formatSi } from "./format.js";

const EMPTY_DETAIL = { label: "", level: 0, hits: [], curves: {} };

function drawHistogram(hits, isQuantized) {
  const drawing = $("#hits");
  const { width, height, rem } = sizeOf(drawing);
  const total = hits.reduce((sum, count) => sum + count, 0);
  const shares = total ? hits.map((count) => `${Math.round((100 * count) / total)}%`) : [];
  const emptyText = isQuantized ? "No samples yet" : "Full resolution: no quantizer";
  set(drawing, {
    "aria-label": total ? `From the lowest level to the highest: ${shares.join(", ")}` : emptyText,
  });
  if (!total) {
    drawing.replaceChildren(svg("text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, emptyText));
    return;
  }
  const pitch = width / hits.length;
  const labelled = pitch > 2.4 * rem;
  const baseline = height - (labelled ? 1.1 * rem : 0);
  const largestCount = Math.max(...hits);
  const parts = hits.flatMap((count, level) => {
    const barHeight = Math.max(0, (baseline * count) / largestCount);
    const barWidth = Math.min(0.8 * pitch, 4 * rem);
    const x = (level + 0.5) * pitch;
    const bar = svg("rect", {
      class: "bar",
      x: x - barWidth / 2,
      y: baseline - barHeight,
      width: barWidth,
      height: barHeight,
      rx: 2,
    });
    const label = svg("text", { x, y: height - 0.4 * rem, "text-anchor": "middle" }, shares[level]);
    return labelled ? [bar, label] : [bar];
  });
  drawing.replaceChildren(
    svg("line", { class: "grid", x1: 0, x2: width, y1: baseline, y2: baseline }),
    ...parts,
  );
}

/** Draws the agent's panel. `detail` is ignored if it still belongs to the previously selected agent. */
export function drawAgent(view, span, agent, detail) {
  const { label, level, hits, curves } = agent && detail?.name === agent.name ? detail : EMPTY_DETAIL;
  const input = agent?.input === "microphone" ? MICROPHONE : label || `${agent?.input} input`;
  setText($("#chosen"), agent?.name ?? "No agent yet");
  setText($("#input"), level ? `${input}, ${level.toPrecision(3)} RMS` : "");
  const [adc, radio, total] = ["adc", "radio", "total"].map((part) => formatSi(agent?.watts?.[part] ?? null, "W"));
  setText($("#own-power"), agent?.watts ? `ADCs ${adc} + radio ${radio} = ${total}` : "");
  drawAgentCurve(view, span, curves[span] ?? { iteration: [], db: [] });
  drawHistogram(hits, agent?.bits !== "full");
}
