// Formats numbers as text, and maps error levels to colours.

export const withMinusSign = (text) => String(text).replace("-", "−");
export const decibels = (level) => (level === null ? "–" : `${withMinusSign(level.toFixed(1))} dB`);
export const formatInteger = (number) => Math.round(number).toLocaleString("en");
export const plural = (count, noun) => `${formatInteger(count)} ${noun}${count === 1 ? "" : "s"}`;
export const stepText = (step) => (step === null ? "–" : String(Number(step.toPrecision(3))));
export const isGone = (agent) => agent.state === "lost" || agent.state === "left";
export const MICROPHONE = "one microphone (d simulated)";

export function duration(seconds) {
  const units = Object.entries({ days: 86400, h: 3600, min: 60 });
  const [unit, length] = units.find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${Math.round(seconds / length)} ${unit}`;
}

const PREFIXES = { G: 1e9, M: 1e6, k: 1e3, "": 1, m: 1e-3, µ: 1e-6, n: 1e-9, p: 1e-12 };

export function formatSi(value, unit) {
  if (value === null) return "–";
  const [prefix, scale] = Object.entries(PREFIXES).find(([, size]) => value >= 0.9995 * size) ?? ["", 1];
  return `${value ? (value / scale).toPrecision(3) : 0} ${prefix}${unit}`;
}

/** The two ends of the colour scale, in dB. They are fixed, so a colour means the same all through a talk. */
export const MEASURES = {
  msd: { name: "MSD", poor: 0, good: -30 },
  fit: { name: "Fit", poor: 0, good: 30 },
};

// The colours run from light to dark, so their order is clear with colour blindness or a dim projector.
const COLOUR_RAMP = [
  [255, 224, 102],
  [252, 163, 72],
  [222, 95, 104],
  [134, 62, 164],
  [36, 64, 170],
];

export const GRADIENT = `linear-gradient(to right, ${COLOUR_RAMP.map((stop) => `rgb(${stop})`)})`;

/** Returns the fill colour for a level in dB, and a text colour (`ink`) that is readable on it. */
export function colours(level, measure) {
  if (level === null) return { fill: "", ink: "" };
  const { poor, good } = MEASURES[measure];
  const share = Math.min(1, Math.max(0, (level - poor) / (good - poor)));
  const place = Math.min(share * (COLOUR_RAMP.length - 1), COLOUR_RAMP.length - 1.001);
  const [from, to] = COLOUR_RAMP.slice(Math.floor(place));
  const mixed = from.map((channel, i) => Math.round(channel + (to[i] - channel) * (place % 1)));
  return { fill: `rgb(${mixed})`, ink: share > 0.57 ? "#fff" : "#151a2d" };
}
