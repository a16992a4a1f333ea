"""The functions that users call. docs/python.md describes them."""

import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .loading.building import ScenarioLike, build, chosen_rate, gather, overridden
from .loading.errand import results_of
from .loading.prepared import Prepared, prepare
from .plugins.blame import blaming_plugins
from .plugins.loader import load_installed, load_plugins
from .results.outcome import agent_name
from .results.reopening import reopen
from .results.result import Result
from .scenario.schema import Scenario
from .scenario.settings import Settings
from .signals.in_memory import ArraySource, remove_offsets
from .signals.resampling import drift_note, find_drift, resampled
from .signals.residual import Residual
from .signals.source import InputInfo
from .simulator import Simulation
from .theory.prediction import Prediction, prediction_for

__all__ = ["Prediction", "Result", "identify", "load_result", "load_scenario", "predict", "run", "simulate"]


def load_scenario(scenario: ScenarioLike = None, /, **options: Any) -> Scenario:
    """A checked scenario, from a TOML file, a mapping or another scenario, under `options`.

    Options are the command line's (`bits=2`) or whole sections (`adc={"gain": "auto"}`).
    """
    given = _settings(scenario, options)
    loaded = prepare(given).scenario
    for sentence in overridden(given, loaded):
        warnings.warn(sentence, stacklevel=2)
    return loaded


@blaming_plugins()
def simulate(scenario: ScenarioLike = None, /, **options: Any) -> Result:
    """Run a scenario in this process. The arguments are those of `load_scenario`."""
    return Result.of(Simulation(prepare(_settings(scenario, options))).finish())


def run(scenario: ScenarioLike = None, /, **options: Any) -> Result:
    """Run a scenario on one process for each agent, over TCP. The arguments are those of `load_scenario`."""
    prepared = prepare(_settings(scenario, options))
    with results_of(prepared.settings, prepared.scenario) as folder:
        return reopen(folder)


def load_result(folder: str | Path, /) -> Result:
    """Open the results folder of any version of dqalms."""
    if not isinstance(folder, str | Path):
        raise InputError(f"a {type(folder).__name__} is no results folder: pass its path")
    return reopen(Path(folder))


def predict(scenario: ScenarioLike = None, /, **options: Any) -> Prediction:
    """The steady state of a scenario, without running it. The arguments are those of `load_scenario`."""
    return prediction_for(load_scenario(scenario, **options))


@blaming_plugins()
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
    (_, agents, length), given_d = pair.shape, pair[1].copy()
    powers = [remove_offsets(pair[:, k]) for k in range(agents)]
    given = {"network.nodes": agents} | _settings(None, options)
    rate, is_complex = chosen_rate(given), np.iscomplexobj(pair)
    infos = [
        InputInfo("recording", f"row {k + 1}", rate, is_complex, length=length, power=power)
        for k, power in enumerate(powers)
    ]
    scenario = build(given, infos)
    delay, taps = scenario.system.delay, scenario.system.taps
    if delay == "auto" or length < delay + taps:
        raise InputError(
            f"{length} samples do not suit a delay of {delay} and {taps} taps: give lower numbers"
        )
    if scenario.network.nodes < agents:
        raise InputError(f"{agents} rows need as many agents, not {scenario.network.nodes}: raise nodes")
    notes = overridden(given, scenario)
    for k, info in enumerate(infos if scenario.signal.resample else ()):
        if drift := find_drift(functools.partial(ArraySource, *pair[:, k]), info, delay + taps):
            pair[0, k] = resampled(pair[0, k], drift)
            notes.append(drift_note(info.label, drift))
    pair[0] = np.pad(pair[0], ((0, 0), (delay, 0)), constant_values=np.nan)[:, :length]
    sources = [(ArraySource(*pair[:, k]), info) for k, info in enumerate(infos)]
    result = Result.of(Simulation(Prepared(scenario, notes=notes), sources).finish())
    responses = (result.group_of(agent_name(k)).impulse_response for k in range(agents))
    residual = np.array([Residual(each, delay).push(*pair[:, k]) for k, each in enumerate(responses)])
    result.residual, result.output = (each.reshape(np.shape(d)) for each in (residual, given_d - residual))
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
    return gather(scenario, options)
