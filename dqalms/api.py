"""Define the functions of the public API. docs/python.md gives an overview."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import DivergenceError, InputError
from .loading.building import ScenarioLike, collect_settings, override_warnings
from .loading.plan import RunPlan, prepare
from .loading.subprocess_run import run_in_subprocess
from .plugins.errors import plugin_errors
from .plugins.loader import load_installed, load_plugins
from .results.reading import read_result
from .results.result import Result, make_result, response_of
from .results.warnings import divergence_message
from .scenario.schema import Scenario, agent_name
from .scenario.settings import Settings
from .simulator import Simulator
from .theory.prediction import Prediction, prediction_for

__all__ = ["Prediction", "Result", "identify", "load_result", "load_scenario", "predict", "run", "simulate"]


def load_scenario(scenario: ScenarioLike = None, /, **options: Any) -> Scenario:
    """A checked scenario, from a TOML file, a mapping or another scenario, under `options`.

    Options are the command line's (`bits=2`) or whole sections (`adc={"gain": "auto"}`).
    """
    given = _settings(scenario, options)
    loaded = prepare(given).scenario
    for warning in override_warnings(given, loaded):
        warnings.warn(warning.message, stacklevel=2)
    return loaded


@plugin_errors()
def simulate(scenario: ScenarioLike = None, /, **options: Any) -> Result:
    """Run a scenario in this process. The arguments are those of `load_scenario`."""
    return _run_simulator(prepare(_settings(scenario, options)))


def run(scenario: ScenarioLike = None, /, **options: Any) -> Result:
    """Run a scenario on one process for each agent, over TCP. The arguments are those of `load_scenario`."""
    return _raise_if_diverged(run_in_subprocess(prepare(_settings(scenario, options))))


def load_result(folder: str | Path, /) -> Result:
    """Open a results folder, or its zip, of any version of dqalms."""
    if not isinstance(folder, str | Path):
        raise InputError(f"a {type(folder).__name__} is no results folder: pass its path")
    return read_result(Path(folder))


def predict(scenario: ScenarioLike = None, /, **options: Any) -> Prediction:
    """The steady state of a scenario, without running it. The arguments are those of `load_scenario`."""
    return prediction_for(load_scenario(scenario, **options))


@plugin_errors()
def identify(x: ArrayLike, d: ArrayLike, /, **options: Any) -> Result:
    """Learn the system from x to d, with the defaults that suit real signals.

    x and d have shape (samples,), or (agents, samples) for a network. NaN marks a missing sample.
    The options are those of `load_scenario`. An offset and a quiet lead-in do no harm.
    """
    try:
        pair = np.array([np.atleast_2d(x), np.atleast_2d(d)])
        pair = pair.astype(complex if np.iscomplexobj(pair) else float)
    except (ValueError, TypeError):
        raise InputError("x and d are not numbers of one shape: pass two arrays of equal size") from None
    if pair.ndim != 3 or pair.shape[1] > pair.shape[2]:
        raise InputError(f"x and d have shape {np.shape(x)}: use (samples,) or (agents, samples)")
    from .recordings import residual_blocks

    given = {"network.nodes": pair.shape[1]} | _settings(None, options)
    plan = prepare(given, arrays=list(zip(*pair, strict=True)))
    result, delay = _run_simulator(plan), int(plan.scenario.system.delay)
    rows = [
        np.concatenate(list(residual_blocks(recording, response_of(result, agent_name(k)), delay)))
        for k, recording in plan.recordings.items()
    ]
    residual = np.reshape(rows, np.shape(d))
    return replace(result, filtered={"output": pair[1].reshape(np.shape(d)) - residual, "residual": residual})


def _run_simulator(plan: RunPlan) -> Result:
    simulator = Simulator(plan)
    for _ in simulator.steps():
        pass
    return _raise_if_diverged(make_result(simulator.state()))


def _raise_if_diverged(result: Result) -> Result:
    if result.typed_summary.status == "diverged":
        raise DivergenceError(divergence_message(result.scenario, result.typed_summary.iterations))
    return result


def _settings(scenario: ScenarioLike, options: dict[str, Any]) -> Settings:
    """Loads the plug-ins on the way."""
    files = options.pop("plugin", None) or []
    files = files if isinstance(files, list | tuple) else [files]
    if not all(isinstance(each, str | Path) for each in files):
        raise InputError(
            'plugin takes a file\'s path, or a list of them: choose a rule with algorithm="NAME"'
        )
    load_installed()
    load_plugins(files)
    return collect_settings(scenario, options)
