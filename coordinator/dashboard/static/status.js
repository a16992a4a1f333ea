// Draws the state of the run: its pill, its notices, its warnings and the link to its results.

import { keepResults } from "./api.js";
import { $, html, set, setText, syncChildren } from "./dom.js";
import { plural } from "./format.js";

const PHASES = { gathering: "Waiting for agents", linking: "Linking", running: "Live" };
const ENDINGS = {
  finished: "has finished",
  interrupted: "was stopped",
  diverged: "diverged",
  failed: "failed",
};

let keptResults = null; // the address of the final results in this tab, or "" while they are on their way

/** Returns the words of the pill, and the notice that explains them. */
function describeState(view, connected) {
  const ending = ENDINGS[view?.status];
  if (view?.status === "interrupted" && !view.settings.owns_agents) {
    return ["Offline", "The coordinator was stopped, but not its agents. This page goes on when it is back."];
  }
  if (ending && view.is_final) return ["Ended", `The run ${ending}.`];
  if (!connected) return ["Offline", "Lost the coordinator. Trying again…"];
  if (ending) return ["Ending", `The run ${ending}, and its results are being checked.`];
  if (view.warning_details.some((each) => each.code === "no-agents")) return ["No agents", ""];
  if (view.replay === "playing") return ["Replay", ""];
  return [view.is_behind ? "Falling behind" : PHASES[view.phase], ""];
}

function drawDownload(view, connected) {
  const link = $("#download");
  if (connected && view.is_final && keptResults === null) {
    keptResults = "";
    keepResults().then(
      (address) => {
        keptResults = address;
        set(link, { href: address, download: `dqalms-${new Date().toISOString().slice(0, 10)}.zip` });
      },
      () => (keptResults = null),
    );
  } else if (connected && !view.is_final && keptResults) {
    URL.revokeObjectURL(keptResults); // the coordinator has been restarted
    keptResults = null;
    set(link, { href: "api/results.zip", download: "" });
  }
  link.hidden = !keptResults && (!connected || view.iteration === 0);
}

function drawReplay({ replay, changes_to_replay: left }) {
  const words = {
    playing: `This is a replay of an earlier run, with ${plural(left, "change")} to come. A change by hand stops it.`,
    stopped: "A change by hand has stopped the replay. The network runs on from here.",
    finished: "The replay has made its last change. The network runs on from here.",
  };
  $("#replay").hidden = !replay;
  setText($("#replay"), words[replay] ?? "");
}

function drawWarnings({ warning_details: details, warning_kinds: kinds }) {
  const warnings = details.map((each, place) => ({ ...each, kind: kinds[place] }));
  const ofKind = (...wanted) => warnings.filter((each) => wanted.includes(each.kind));
  const drawList = (list, items) =>
    syncChildren(
      list,
      [...items.entries()],
      ([place]) => place,
      () => html("li"),
      (item, [, { code, kind, message }]) => setText(set(item, { class: kind, "data-code": code }), message),
    );
  const [shown, notes] = [ofKind("fault", "past"), ofKind("note")];
  drawList($("#warnings"), shown);
  drawList($("#notes ul"), notes);
  $("#warnings").hidden = !shown.length;
  $("#show-notes").hidden = !notes.length;
  setText($("#show-notes"), plural(notes.length, "note"));
}

/** Draws the state. `view` is null until the first one has come. */
export function drawStatus(view, connected) {
  const [state, notice] = describeState(view, connected);
  setText($("#state"), state);
  $("#state").classList.toggle("live", state === "Live");
  setText($("#lost"), notice);
  $("#lost").hidden = !notice;
  document.body.classList.toggle("stale", state === "Offline");
  if (!view) return;
  drawDownload(view, connected);
  drawReplay(view);
  drawWarnings(view);
}
