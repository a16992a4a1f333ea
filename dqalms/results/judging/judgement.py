"""What is judged, and what comes of it. Only this file loads in a run with no measured input."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from ...numeric import Array
from ...signals.source import InputInfo

Verdict: TypeAlias = Literal["good", "partial", "poor"]
Band: TypeAlias = tuple[float, float]  # in cycles a sample

MEANINGS = {
    "good": "the response can be used",
    "partial": "the response holds only within the measured bands",
    "poor": "the response cannot be used",
}


@dataclass(frozen=True)
class Subject:
    """One measured input, as the sentences need it."""

    name: str
    info: InputInfo
    bits: int | None  # None at full resolution
    delay: int


@dataclass(frozen=True)
class LeastSquares:
    """The best that the unquantized samples allow, with the same taps and delay as the network's answer."""

    impulse_response: Array
    fit_db: float | None
    measured_bands: Sequence[Band] = ()


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    measured_bands: list[Band] = field(default_factory=list)
    response_fit_db: float | None = None
    least_squares: LeastSquares | None = None
    warnings: list[str] = field(default_factory=list)
    coherence: Array = field(default_factory=lambda: np.full(1, np.nan))  # in the FFT's order


def describe_bands(bands: Sequence[Sequence[float]], sample_rate: float | None, most: int) -> str:
    """The widest of them, in words."""

    def text(frequency: float) -> str:
        return f"{float(f'{frequency * (sample_rate or 1):.3g}'):,.10g}"

    shown = sorted(sorted(map(tuple, bands), key=lambda band: band[0] - band[1])[:most])
    spans = ", ".join(f"{text(low)} to {text(high)}" for low, high in shown)
    return f"{spans} {'Hz' if sample_rate else 'cycles a sample'}" + " and elsewhere" * (len(bands) > most)
