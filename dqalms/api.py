"""Filter one's own arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .loading.building import build, gather
from .loading.prepared import Prepared
from .results.result import Result
from .signals.source import Array, InputInfo
from .simulator import Simulation


def identify(x: ArrayLike, d: ArrayLike, /, **options: Any) -> Result:
    """Learn the system from x to d, with the defaults that suit real signals.

    x and d have shape (samples,), or (agents, samples) for a network. NaN marks a missing sample.
    The options are those of `load_scenario`. Unlike a recording's, their mean is not removed.
    """
    try:
        pair = np.array([np.atleast_2d(x), np.atleast_2d(d)])
        pair = pair.astype(complex if np.iscomplexobj(pair) else float)
    except (ValueError, TypeError):
        raise InputError("x and d are not numbers of one shape: pass two arrays of equal size") from None
    if pair.ndim != 3 or pair.shape[1] > pair.shape[2]:
        raise InputError(f"x and d have shape {np.shape(x)}: use (samples,) or (agents, samples)")
    _, agents, length = pair.shape
    infos = [
        InputInfo("recording", f"row {k + 1}", is_complex=np.iscomplexobj(pair), length=length)
        for k in range(agents)
    ]
    scenario = build({"network.nodes": agents} | gather(None, options), infos)
    delay, taps = scenario.system.delay, scenario.system.taps
    if delay == "auto" or length < delay + taps:
        raise InputError(
            f"{length} samples do not suit a delay of {delay} and {taps} taps: give lower numbers"
        )
    if scenario.network.nodes < agents:
        raise InputError(f"{agents} rows need as many agents, not {scenario.network.nodes}: raise nodes")
    pair[0] = np.pad(pair[0], ((0, 0), (delay, 0)))[:, :length]
    sources = [(ArraySource(*pair[:, k]), info) for k, info in enumerate(infos)]
    return Simulation(Prepared(scenario), sources).finish()


class ArraySource:
    def __init__(self, x: Array, d: Array) -> None:
        self._rest = np.stack([x, d])

    def read(self, count: int) -> tuple[Array, Array]:
        taken, self._rest = self._rest[:, :count], self._rest[:, count:]
        if taken.shape[1] < count:
            taken = np.pad(taken, ((0, 0), (0, count - taken.shape[1])), constant_values=np.nan)
        return taken[0], taken[1]
