// Draws the page's header, and the four tiles of figures under it.

import { $, setText } from "./dom.js";
import { MICROPHONE, decibels, duration, isGone, plural, formatSi, formatInteger } from "./format.js";

const OLD_VERDICT_SECONDS = 8; // a healthy network's verdict is mostly renewed within this time

function drawTile(id, figure, remark) {
  setText($(`#${id} strong`), figure);
  setText($(`#${id} p`), remark);
}

function title({ settings, agents }) {
  const { algorithm, bits, link_bits: linkBits, topology, cooperation } = settings;
  const words = [
    algorithm,
    bits === null ? "mixed bits" : bits === "full" ? "full resolution" : `${bits}-bit ADCs`,
    cooperation ? `${topology} graph` : "no cooperation",
    linkBits !== "full" && `${linkBits}-bit links`,
    agents.some((agent) => agent.input === "microphone") && MICROPHONE,
  ];
  return words.filter(Boolean).join("  ·  ");
}

/** Returns the sentences that introduce the run to a viewer who knows nothing about it. */
function intro({ agents, settings, measure, nodes, phase }) {
  const count = phase === "gathering" ? nodes : agents.filter((agent) => !isGone(agent)).length;
  const { bits, cooperation } = settings;
  const converters = `${bits === null ? "" : bits === "full" ? "perfect " : `${bits}-bit `}converters (ADCs)`;
  const curve = measure === "msd" ? "error: lower is better" : "fit: higher is better";
  const whatItSees = `what goes in and what comes out, through ${converters}`;
  const howItLearns = cooperation ? "shares its guess with its neighbours" : "learns alone";
  const who =
    count === 1
      ? `One small device, an agent, is learning an unknown filter. It sees only ${whatItSees}.`
      : `${formatInteger(count)} small devices, the agents, are learning one unknown filter. Each sees only ${whatItSees}, and ${howItLearns}.`;
  const voice = agents.some((agent) => agent.input === "microphone")
    ? "Talk to it! Your voice goes into a simulated filter. "
    : "";
  return `${voice}${who} The curve is the ${curve}.`;
}

function drawAudienceLink({ audience }) {
  $("#invite").hidden = !audience;
  if (!audience || $("#invitation p").textContent === audience) return;
  setText($("#invitation p"), audience);
  for (const where of ["#invite", "#invitation"]) $(`${where} img`).src = `audience.svg?${Date.now()}`;
}

function drawAccuracy(view) {
  const { measure, verdict, prediction, talk, verdict_age_seconds: age } = view;
  const isOld = age >= OLD_VERDICT_SECONDS;
  const error = talk.whose ? `Error ${talk.whose}` : view.is_final ? "Final error (MSD)" : "Error (MSD)";
  setText($("#accuracy h2"), measure === "msd" ? error : "Response");
  setText($("#accuracy-more"), measure === "msd" ? prediction.reason : "");
  $("#accuracy").dataset.verdict = verdict ?? "";
  $("#accuracy").classList.toggle("old", isOld);
  if (measure === "msd") {
    $("#accuracy").title = prediction.reason;
    const remark = prediction.reason ? "no prediction" : `predicted ${decibels(prediction.msd_db)}`;
    drawTile("accuracy", decibels(talk.whose ? talk.msd_db : view.msd_db), remark);
    return;
  }
  $("#accuracy").title =
    `Fit while tracking ${decibels(view.fit_db)}, disagreement ${decibels(view.disagreement_db)}`;
  // Codes have no fit to show, since the unquantized d is unknown.
  const fit = view.response_fit_db === null ? "" : `held still, fits ${decibels(view.response_fit_db)}`;
  const remark = isOld ? `as of ${duration(age)} ago` : view.is_shape_only ? "shape only, gain unknown" : fit;
  drawTile("accuracy", verdict ?? "–", verdict ? remark : "being checked");
}

function drawAgentCount({ agents, graph, nodes, phase }) {
  const gone = agents.filter(isGone).length;
  const links = plural(graph.links.filter(([, , weight]) => weight > 0).length, "link");
  const dead = graph.links.filter(([, , , kind]) => kind === "dead").length;
  const remark = [links, dead && `${dead} dead`, gone && `${gone} gone`].filter(Boolean).join(", ");
  if (phase === "gathering") drawTile("company", `${agents.length} of ${nodes}`, "have joined");
  else drawTile("company", formatInteger(agents.length - gone), remark);
}

function drawCosts(costs) {
  const { adc_power_watts: adc, radio_power_watts: radio, full_watts: full, rounds_per_second: rounds } = costs;
  const comparison =
    full > 1.5 * adc ? `${formatInteger(full / adc)}× below ${costs.full_bits} bits` : "by the ADC model";
  drawTile("power", formatSi(adc, "W"), comparison);
  drawTile("radio", formatSi(radio, "W"), radio ? `worst: ${costs.worst_agent}` : "nothing is sent");
  setText($("#assumptions"), costs.power_assumptions);
  const pace = rounds !== null && (rounds < 10 ? rounds.toFixed(1) : formatInteger(rounds));
  const bytes = formatSi(costs.bytes_per_second, "B/s");
  setText($("#traffic"), pace ? `They now run ${pace} rounds a second, and send ${bytes}.` : "");
}

export function drawHeadline(view) {
  setText($("#title"), title(view));
  document.body.dataset.measure = view.measure;
  setText($("#intro"), intro(view));
  drawAudienceLink(view);
  setText($("#progress"), `iteration ${formatInteger(view.iteration)}`);
  drawAccuracy(view);
  drawAgentCount(view);
  drawCosts(view.costs);
}
