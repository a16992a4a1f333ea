"""Simulated signals: d = w_oᴴ x + v, with x first-order autoregressive."""

import math
from collections.abc import Sequence

import numpy as np

from ..numeric import Array, power
from ..scenario.schema import Scenario
from ..scenario.seeds import Stream, generator
from .filters import DelayLine, OnePole, RunningMean, filtered
from .source import Source
from .true_system import TrueSystem


class SimulatedSource:
    """The signals of some agents, with shape (agents, trials, samples).

    With a `microphone`, x is what that hears, and the noise is relative to its level.
    """

    def __init__(self, scenario: Scenario, agents: Sequence[int], microphone: Source | None = None) -> None:
        def column(key: str) -> Array:
            return np.array(scenario.each(f"signal.{key}", agents), float)[:, None, None]

        self.system = TrueSystem(scenario, agents)
        self.position = 0
        self._scenario = scenario
        self._microphone = microphone
        self._loudness = RunningMean(0.9999)
        self._generators = [generator(scenario.seed, Stream.SIGNAL, k) for k in agents]
        part = math.sqrt(0.5) if scenario.is_complex else 1.0
        self._drive = part * np.sqrt(column("input_variance"))
        self._noise = part * np.sqrt(column("noise_variance"))
        self._colour = OnePole(column("correlation"))
        self._line = DelayLine(scenario.system.taps)

    def read(self, count: int) -> tuple[Array, Array]:
        # Drawn with time outermost, so that a stream does not depend on how it is cut into blocks.
        draws: Array = np.empty(
            (len(self._generators), count, 2, self._scenario.trials), self._scenario.dtype
        )
        for stream, out in zip(self._generators, draws, strict=True):
            stream.standard_normal(out=out.view(float))
        drive, noise = draws.transpose(2, 0, 3, 1)
        d = np.multiply(noise, self._noise, order="C")
        if self._microphone is None:
            x = self._colour.push(np.multiply(drive, self._drive, order="C"))
        else:
            x = self._microphone.read(count)[0][None, None]
            d *= np.sqrt(self._loudness.push(power(np.nan_to_num(x))))
        regressors = self._line.push(x)
        for span, w in self.system.spans(self.position, count):
            d[..., span] += filtered(w, regressors[..., span, :])
        self.position += count
        return x, d
