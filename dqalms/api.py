"""The functions that users call. docs/python.md describes them."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .loading.building import ScenarioLike, build, gather
from .loading.prepared import Prepared, prepare
from .results.result import Result
from .scenario.schema import Scenario
from .signals.in_memory import ArraySource, remove_offsets
from .signals.resampling import drift_note, find_drift, resampled
from .signals.source import InputInfo
from .simulator import Simulation
from .theory.prediction import Prediction, prediction_for


def load_scenario(scenario: ScenarioLike = None, /, **options: Any) -> Scenario:
    """A checked scenario, from a TOML file, a mapping or another scenario, under `options`.

    Options are the command line's (`bits=2`) or whole sections (`adc={"gain": "auto"}`).
    """
    return prepare(gather(scenario, options)).scenario


def simulate(scenario: ScenarioLike = None, /, **options: Any) -> Result:
    """Run a scenario in this process. The arguments are those of `load_scenario`."""
    return Simulation(prepare(gather(scenario, options))).finish()


def predict(scenario: ScenarioLike = None, /, **options: Any) -> Prediction:
    """The steady state of a scenario, without running it. The arguments are those of `load_scenario`."""
    return prediction_for(load_scenario(scenario, **options))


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
    _, agents, length = pair.shape
    powers = [remove_offsets(pair[:, k]) for k in range(agents)]
    infos = [
        InputInfo("recording", f"row {k + 1}", is_complex=np.iscomplexobj(pair), length=length, power=power)
        for k, power in enumerate(powers)
    ]
    scenario = build({"network.nodes": agents} | gather(None, options), infos)
    delay, taps = scenario.system.delay, scenario.system.taps
    if delay == "auto" or length < delay + taps:
        raise InputError(
            f"{length} samples do not suit a delay of {delay} and {taps} taps: give lower numbers"
        )
    if scenario.network.nodes < agents:
        raise InputError(f"{agents} rows need as many agents, not {scenario.network.nodes}: raise nodes")
    notes = []
    for k, info in enumerate(infos if scenario.signal.resample else ()):
        if drift := find_drift(functools.partial(ArraySource, *pair[:, k]), info, delay + taps):
            pair[0, k] = resampled(pair[0, k], drift)
            notes.append(drift_note(info.label, drift))
    pair[0] = np.pad(pair[0], ((0, 0), (delay, 0)), constant_values=np.nan)[:, :length]
    sources = [(ArraySource(*pair[:, k]), info) for k, info in enumerate(infos)]
    return Simulation(Prepared(scenario, notes=notes), sources).finish()
