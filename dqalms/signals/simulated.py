"""Simulated signals: d = w_oᴴ x + v, with x first-order autoregressive."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..numeric import Array, power
from ..scenario.schema import Scenario
from ..scenario.seeds import Stream, generator
from .filters import DelayLine, OnePole, RunningMean
from .source import Source


class TrueSystem:
    """w_o over time, with shape (trials, taps). Unless it is given, each trial draws its own."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        changes = [event for event in scenario.schedule if event.action == "new-system"]
        self._starts = [0, *(event.at for event in changes)]
        self._responses = [(scenario.system.response, scenario.system.response_imag)]
        self._responses += [(event.response, event.response_imag) for event in changes]
        self._latest: tuple[int, Array] | None = None

    def at(self, sample: int) -> Array:
        """The system that the sample with this index, from 0, goes through."""
        version = bisect.bisect_right(self._starts, sample) - 1
        if self._latest is None or self._latest[0] != version:
            self._latest = version, self._make(version)
        return self._latest[1]

    def spans(self, first: int, count: int, stride: int = 1) -> Iterator[tuple[slice, Array]]:
        """Splits the samples first, first + stride, ... into runs that share a system."""
        cuts = {-((first - start) // stride) for start in self._starts}
        bounds = [0, *sorted(cut for cut in cuts if 0 < cut < count), count]
        for start, stop in itertools.pairwise(bounds):
            yield slice(start, stop), self.at(first + start * stride)

    def _make(self, version: int) -> Array:
        scenario = self._scenario
        real, imag = self._responses[version]
        w: Array = np.zeros((scenario.trials, scenario.system.taps), scenario.dtype)
        if real:
            w[:, : len(real)] = np.array(real) - 1j * np.array(imag) if any(imag) else real
            return w
        generator(scenario.seed, Stream.SYSTEM, self._starts[version]).standard_normal(out=w.view(float))
        w /= np.linalg.norm(w, axis=-1, keepdims=True)
        return w


class SimulatedSource:
    """The signals of some agents, with shape (agents, trials, samples).

    With a `microphone`, x is what that hears, and the noise is relative to its level.
    """

    def __init__(self, scenario: Scenario, agents: Sequence[int], microphone: Source | None = None) -> None:
        def column(key: str) -> Array:
            return np.array(scenario.each(f"signal.{key}", agents), float)[:, None, None]

        self.system = TrueSystem(scenario)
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
            d[..., span] += np.vecdot(w[:, None], regressors[..., span, :])
        self.position += count
        return x, d
