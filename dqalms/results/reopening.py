"""A results folder of any format, as a Result again. No code is loaded for it, whatever rule it names."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..network.graph import stages
from ..network.rules import COMBINATIONS
from ..node.scoring import SCORES
from ..numeric import Array
from ..signals.source import InputInfo, InputStatus
from ..textfile import read_text
from ..validation.findings import Difference, Group, LeastSquares, Validation
from .curve import Curve
from .curvefile import restore_curve
from .details import DETAILS_FILE, Details
from .outcome import AgentResult, rows_of
from .result import Result
from .room import Reverberation
from .saved import SavedRun

MAX_BYTES = 2**31


class ReopenedResult(Result):
    """These rest on more than a folder keeps, so they are the summary's."""

    @property
    def fit_db(self) -> float | None:
        level: float | None = self.summary["fit_db"]
        return level

    @property
    def reverberation(self) -> list[Reverberation] | None:
        octaves = self.summary.get("reverberation")
        return octaves and [Reverberation(**each) for each in octaves]


def reopen(folder: Path) -> Result:
    folder = folder.parent if folder.name == "summary.json" else folder
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder} is no results folder: give one that holds a summary.json")
    run = SavedRun.load(folder)
    try:
        return _reopened(run)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{folder / 'summary.json'} is damaged ({error!r}): use the file as dqalms wrote it"
        ) from None


def _reopened(run: SavedRun) -> Result:
    summary, scenario, estimates = run.summary, run.scenario, _estimates(run)
    restore_curve(
        run.path / "curve.csv", curve := Curve((SCORES,)), scenario, scenario.round_at(summary["iterations"])
    )
    agents = [_agent(each, estimates) for each in summary["agents"]]
    result = ReopenedResult(scenario, summary["status"], curve, agents, warnings=list(summary["warnings"]))
    result.summary = summary
    if any(len(agent.estimate) != scenario.system.taps for agent in result.present()):
        raise InputError(f"{run.path / 'estimates.csv'} lacks rows: use the file as dqalms wrote it")
    if curve.rounds < scenario.round_at(summary["iterations"]):
        result.warnings.append(
            "curve.csv is cut short, so the curves and steady states here are not the run's."
        )
    result.sorted_groups = [
        Group(each["agents"], response, each["differs"] and Difference(each["differs"], each["how"], ""))
        for each, response in run.groups
    ] or [Group([agent.name for agent in result.present()], run.impulse_response)]
    if summary.get("verdict"):
        best = (
            None
            if run.least_squares is None
            else LeastSquares(run.least_squares, summary["least_squares"]["fit_db"])
        )
        bands = [(low, high) for low, high in summary["measured_bands"]]
        result.judgement = Validation(summary["verdict"], bands, summary["response_fit_db"], best)
    path = run.path / DETAILS_FILE
    result.details = Details.read(path, len(agents)) if path.exists() else _planned_details(result)
    return result


def _planned_details(result: Result) -> Details:
    """For a folder that has none: no curves, and the graph that its scenario gives those still there."""
    scenario, rounds = result.scenario, result.curve.rounds
    graph = [graph for first, graph in stages(scenario) if first < max(1, rounds)][-1]
    for newcomer in sorted(rows_of(result).keys() - range(scenario.network.nodes)):
        graph = graph.with_newcomer(newcomer)
    if scenario.network.weights not in COMBINATIONS:  # a plug-in, which starts from these
        scenario = replace(scenario, network=replace(scenario.network, weights="metropolis"))
    return Details.of(
        scenario, graph, rows_of(result), np.zeros(0, int), np.zeros((0, len(result.agents), SCORES))
    )


def _estimates(run: SavedRun) -> dict[str, Array]:
    path, taps = run.path / "estimates.csv", defaultdict(list)
    try:
        for name, _, real, imag in filter(
            None, list(csv.reader(read_text(path, MAX_BYTES).splitlines()))[1:]
        ):
            taps[name].append(complex(float(real), float(imag)))
    except InputError:
        raise
    except (ValueError, csv.Error):
        raise InputError(f"{path} is damaged: use the file as dqalms wrote it") from None
    return {name: np.array(row) if run.scenario.is_complex else np.real(row) for name, row in taps.items()}


def _agent(saved: dict[str, Any], estimates: dict[str, Array]) -> AgentResult:
    name = saved["name"]
    return AgentResult(
        name=name,
        index=saved["number"] - 1,
        state=saved["state"],
        estimate=estimates.get(name, estimates.get(f"'{name}", np.zeros(0))),  # as kept from a spreadsheet
        figures=np.full(SCORES, np.nan),
        rounds=saved["rounds"],
        payload_bytes=saved["payload_bytes"],
        wire_bytes=saved["wire_bytes"],
        info=msgspec.convert(saved["input"], InputInfo),
        input_status=msgspec.convert(saved["input"], InputStatus),
        gone_at=saved["gone_at_iteration"],
    )
