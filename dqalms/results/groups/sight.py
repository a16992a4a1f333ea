"""The system as one agent sees it by itself, whatever its neighbours have made of its estimate."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...numeric import Array
from ..judging.assessment import Assessment, pooled, spectrum_size
from ..judging.evidence import Evidence, margins

CHANGED = 0.01  # the share of the output from which a recording's end is looked at by itself
LATEST_SECONDS = 1.5
LATEST_SAMPLES = 8000  # the same for a recording, whose newest stretches are short whatever its rate
FITTING = 6  # samples for each lag, at least
PAUSE = 0.25  # of x's usual power: through what is quieter, the latest samples reach further back


@dataclass(frozen=True, eq=False)
class Sight:
    spectrum: Array  # the response at each frequency, in the FFT's order
    variance: Array
    lacks: Literal["", "x", "d", "relation"] = ""  # why it shows no system at all
    gain: float = 0.0  # the power of d over that of x
    lag: int | None = None  # from the first tap, where most of the response lies outside the taps


def exact(response: Array) -> Sight:
    size = spectrum_size(len(response))
    spectrum = np.fft.fft(np.pad(response, margins(len(response))), size)
    return Sight(spectrum, np.zeros(size), "" if response.any() else "d")


def blind(taps: int, lacks: Literal["x", "d"]) -> Sight:
    return replace(exact(np.zeros(taps)), lacks=lacks)


def over_time(evidence: Evidence, taps: int, wanted: float) -> list[Sight]:
    """Of a recording's latest samples, and of all. The two are one unless its system has changed."""
    whole, variation = _sight(evidence, taps)
    return [latest(evidence, taps, wanted) if variation > CHANGED else whole, whole]


def latest(evidence: Evidence, taps: int, wanted: float) -> Sight:
    """Of about the `wanted` latest samples."""
    stretches = [sums.centred() for sums in evidence.stretches]
    wanted = max(wanted, FITTING * stretches[0].lags)
    counts, energies = np.cumsum([(sums.count, sums.x_energy) for sums in stretches[::-1]], axis=0).T
    enough = (counts >= wanted) & (energies >= PAUSE * wanted * energies[-1] / counts[-1])
    count = max(2, int(enough.argmax()) + 1) if enough.any() else len(stretches)
    return _sight(replace(evidence, stretches=evidence.stretches[-count:]), taps)[0]


def _sight(evidence: Evidence, taps: int) -> tuple[Sight, float]:
    """With the share of the output that changes over the stretches."""
    if lacks := evidence.constant_signal(taps):
        return blind(taps, lacks), 0.0
    a, sums = Assessment([evidence], taps), pooled(evidence.stretches).centred()
    lag = None
    if evidence.far_share > 0.5:
        lag = evidence.far_lag
    elif a.is_related and a.before > 0.5:
        lag = int(np.abs(a.reference).argmax()) - a.window.start
    spectrum = np.fft.fft(a.reference, a.size)
    gain = sums.energy / max(sums.x_energy, 1e-300)
    return Sight(spectrum, a.variance, "" if a.is_related else "relation", gain, lag), a.variation
