// Draws the controls, and sends the user's changes. They show the settings that the coordinator confirms.

import { RequestRefused, post } from "./api.js";
import { $, html, syncChildren, setText, set } from "./dom.js";
import { isGone, plural, stepText } from "./format.js";

const BIT_DEPTHS = [1, 2, 3, 4, 5, 6, 7, 8, "full"];
const STEP_SIZES = [0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 1];
const MENUS = ["topology", "weights"];
const SENSORS = ["working", "inverted", "unplugged"];
const STALE_VIEW_MS = 600; // a view that was sent before a change may arrive this long after it

const slider = $("#step-size");
let shown = { view: null, agent: null };
let sending = Promise.resolve();
let userEditsUntil = 0; // until this time, a new view does not overwrite the slider or the menus

/** Sends a change after all earlier ones, so that they arrive in order. Returns the refusal, or "". */
export function change(action, body = {}) {
  userEditsUntil = Infinity;
  sending = sending.then(async () => {
    let [words, refused] = ["", true];
    try {
      [words, refused] = [`Done: ${(await post(action, body)).done}.`, false];
    } catch (error) {
      words =
        error instanceof RequestRefused ? `Refused: ${error.message}.` : "The coordinator did not answer.";
    }
    setText($("#answer"), words);
    $("#answer").classList.toggle("refused", refused);
    userEditsUntil = performance.now() + STALE_VIEW_MS;
    return refused ? words : "";
  });
  return sending;
}

function agentAt(index) {
  return shown.view.agents.find((agent) => agent.index === index && !isGone(agent));
}

export function toggleLink(a, b) {
  const link = shown.view.graph.links.find((each) => each.slice(0, 2).every((end) => end === a || end === b));
  change(link[3] === "cut" ? "restore" : "cut", { link: [agentAt(a).name, agentAt(b).name] });
}

function drawButtonGroup(group, choices, current, pick, label = String) {
  const make = (choice) => {
    const button = html("button", {}, label(choice));
    button.addEventListener("click", () => pick(choice));
    return button;
  };
  syncChildren(group, choices, String, make, (button, choice) =>
    set(button, { "aria-pressed": choice === current }),
  );
}

function menu(select, choices, current) {
  syncChildren(
    select,
    [...new Set([...choices, current])],
    String,
    (name) => html("option", {}, name),
    (option, name) => {
      option.disabled = !choices.includes(name);
    },
  );
}

function showStep(step) {
  setText($("#step-value"), step ?? "mixed");
  set(slider, { "aria-valuetext": step ?? "mixed" });
}

slider.max = STEP_SIZES.length - 1;
slider.addEventListener("input", () => {
  userEditsUntil = performance.now() + 10 * STALE_VIEW_MS;
  showStep(STEP_SIZES[slider.value]);
});
slider.addEventListener("change", () => change("settings", { step_size: STEP_SIZES[slider.value] }));
for (const key of MENUS) {
  $(`#${key}`).addEventListener("change", (event) => change("settings", { [key]: event.target.value }));
}
$("#new-system").addEventListener("click", () => change("new-system"));
$("#add").addEventListener("click", () => change("add"));
// After a kill the panel selects another agent. So the button gives up the focus, which a second Enter would
// reach, and it ignores the second click of a double click.
$("#kill").addEventListener("click", ({ detail }) => {
  $("#answer").focus({ preventScroll: true });
  if (detail < 2) change("kill", { agent: shown.agent.name });
});

/** Returns a note for the slider if the agents use another step size than the one that it shows. */
function stepInForce({ settings, agents }) {
  if (!settings.has_step_size) return `Not in force: ${settings.algorithm} has no step size.`;
  const slowed = agents.filter((agent) => agent.is_slowed && !isGone(agent));
  if (!slowed.length) return "";
  const steps = slowed.map((agent) => agent.step).filter((step) => step !== null);
  const range = [...new Set([Math.min(...steps), Math.max(...steps)])].map(stepText).join(" to ");
  return `In force: ${steps.length ? range : "less"}, for ${plural(slowed.length, "agent")} that blew up.`;
}

function drawNetworkControls(view) {
  const { settings, measure } = view;
  const onOrOff = (on) => (on ? "on" : "off");
  const setting = (key) => (value) => change("settings", { [key]: value });
  drawButtonGroup($("#algorithm"), settings.algorithms, settings.algorithm, setting("algorithm"));
  drawButtonGroup($("#bits"), BIT_DEPTHS, settings.bits, setting("bits"));
  drawButtonGroup($("#link-bits"), BIT_DEPTHS, settings.link_bits, setting("link_bits"));
  drawButtonGroup($("#cooperation"), [true, false], settings.cooperation, setting("cooperation"), onOrOff);
  drawButtonGroup(
    $("#adaptive"),
    [true, false],
    settings.weights === "adaptive",
    setting("adaptive"),
    onOrOff,
  );
  setText($("#step-in-force"), stepInForce(view));
  menu($("#topology"), settings.topologies, settings.topology);
  menu($("#weights"), settings.combinations, settings.weights);
  $("#new-system").hidden = measure !== "msd";
  $("#add").hidden = !settings.owns_agents;
  if (performance.now() < userEditsUntil) return;
  for (const key of MENUS) if ($(`#${key}`).value !== settings[key]) $(`#${key}`).value = settings[key];
  const distances = STEP_SIZES.map((step) => Math.abs(Math.log(step / (settings.step_size ?? 0.05))));
  slider.value = distances.indexOf(Math.min(...distances));
  showStep(settings.step_size);
}

function drawAgentControls(view, agent) {
  setText($("#controlled"), agent.name);
  drawButtonGroup($("#own-bits"), BIT_DEPTHS, agent.bits, (bits) =>
    change("settings", { agent: shown.agent.name, bits }),
  );
  $("#sensor-field").hidden = agent.sensor === null;
  drawButtonGroup($("#sensor"), SENSORS, agent.sensor, (sensor) =>
    change("sensor", { agent: shown.agent.name, sensor }),
  );
  const neighbours = view.graph.links
    .filter(([a, b, , kind]) => !isGone(agent) && kind !== "dead" && (a === agent.index || b === agent.index))
    .map(([a, b, , kind]) => ({ index: a + b - agent.index, cut: kind === "cut" }))
    .sort((one, other) => one.index - other.index);
  const make = ({ index }) => {
    const button = html("button", {}, String(index + 1));
    button.addEventListener("click", () => toggleLink(shown.agent.index, index));
    return button;
  };
  syncChildren(
    $("#own-links"),
    neighbours,
    (each) => each.index,
    make,
    (button, { index, cut }) => {
      const words = `${cut ? "Restore" : "Cut"} link ${agent.index + 1}-${index + 1}`;
      set(button, { class: cut ? "cut" : "", "aria-label": words, title: words });
    },
  );
  $("#kill").hidden = !view.settings.owns_agents;
}

export function drawControls(view, agent, enabled) {
  shown = { view, agent };
  $("#network-controls").disabled = !enabled;
  $("#agent-controls").disabled = !enabled || !agent || isGone(agent);
  $("#agent-controls").hidden = !agent;
  drawNetworkControls(view);
  if (agent) drawAgentControls(view, agent);
}
