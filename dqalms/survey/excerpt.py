"""Hold a part of a recording in memory, and compute on it the statistics that an agent would."""

from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..adc.gating import GapTracker
from ..numeric import Array, power
from ..recordings import Recording, RecordingStream
from ..signals.lag_finder import FEW_CHANGES
from ..signals.source import InputInfo
from ..validation.accumulator import StatisticsAccumulator
from ..validation.assessment import Assessment, sum_stretches
from ..validation.statistics import CorrelationSums, SufficientStatistics, margins

BLOCK_SAMPLES = 16_384
QUIET_POWER = 0.01  # a block in which x varies by less than this fraction of its power is a lead-in
# The most taps that are tried merely to check a user's choice, on a long recording and on a short one.
MAX_QUICK_TAPS, MAX_SLOW_TAPS = 256, 4096
LONG_SAMPLES = 2**16


class Window(NamedTuple):
    """The lags that a filter covers, from `delay` to `delay + taps − 1`."""

    taps: int
    delay: int


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Consecutive samples of x and d without their offsets, with NaN for a missing one."""

    x: Array
    d: Array
    start: int  # the recording's sample at which it begins
    info: InputInfo
    x_offset: complex
    _assessments: dict[tuple[Window, complex | None], Assessment | None] = field(
        default_factory=dict, init=False
    )

    @staticmethod
    def of(recording: Recording, count: int, start: int | None = None) -> "Excerpt":
        """Read about `count` samples from `start` on, or by default from shortly before x first varies."""
        length, blocks, first = recording.info.length, [], 0
        with closing(RecordingStream(recording, 0)) as source:
            has_begun = start is None and length <= count
            for at in range(0, length, BLOCK_SAMPLES):
                blocks.append(np.stack(source.read(min(BLOCK_SAMPLES, length - at))))
                if not has_begun:
                    blocks, first = blocks[-2:], max(0, at - BLOCK_SAMPLES)
                    x = np.concatenate([block[0] for block in blocks])
                    x = x[np.isfinite(x)]
                    is_loud = len(x) > 0 and x.var() > QUIET_POWER * recording.x.power
                    has_begun = is_loud if start is None else at >= start
                if has_begun and len(blocks) * BLOCK_SAMPLES >= count:
                    break
        x, d = np.concatenate(blocks, axis=1)
        return Excerpt(x, d, first, recording.info, complex(*recording.x.offset))

    def is_costly(self, window: Window) -> bool:
        """Return whether least squares within this window would add much to the time of the run."""
        return window.taps > (MAX_QUICK_TAPS if self.info.length > LONG_SAMPLES else MAX_SLOW_TAPS)

    def delayed_x(self, delay: int, rest: complex | None = None) -> Array:
        """Return x as it reaches the first tap. `rest` is its value before the first sample, if known."""
        before = np.full(delay, np.nan if rest is None else rest, self.x.dtype)
        return np.concatenate([before, self.x])[: len(self.x)]

    def statistics(self, window: Window, rest: complex | None = None, skip: int = 0) -> SufficientStatistics:
        """Return the statistics for this window, of all but the first `skip` samples."""
        samples = np.stack([self.delayed_x(window.delay, rest), self.d])
        count, missing = len(self.x), np.isnan(samples)
        missing[1, :skip] = True
        usable = GapTracker(window.taps).whole(missing[:, None, None], count, count)
        info = replace(self.info, length=count, rest_level=None if rest is None else (rest.real, rest.imag))
        accumulator = StatisticsAccumulator(window.taps, info, 1.0)
        x, d = np.nan_to_num(samples)
        accumulator.add(x, d, None if usable is None else usable[0, 0], np.zeros(window.taps))
        return accumulator.statistics()

    def sums(
        self, window: Window, rest: complex | None = None, skip: int = 0, with_tail: bool = False
    ) -> CorrelationSums | None:
        """Return the sums of least squares over the taps, or None if x or d is constant.

        With `with_tail`, they also cover the margin of lags after the last tap.
        """
        statistics, first = self.statistics(window, rest, skip), margins(window.taps)[0]
        if statistics.constant_signal(window.taps):
            return None
        lags = slice(first, None if with_tail else first + window.taps)
        return sum_stretches(statistics.stretches).centred().within(lags)

    def assessment(self, window: Window, rest: complex | None = None) -> Assessment | None:
        if (window, rest) not in self._assessments:
            self._assessments[window, rest] = assess([self.statistics(window, rest)], window.taps)
        return self._assessments[window, rest]

    def changes(self) -> Array:
        """Return the power of each step of x from one sample to the next."""
        return np.nan_to_num(power(np.diff(self.x)))

    def has_few_changes(self) -> bool:
        """Return whether x consists of a few steps or pulses."""
        changes = self.changes()
        return bool(changes.sum() ** 2 < FEW_CHANGES * (changes @ changes))


def assess(statistics: list[SufficientStatistics], taps: int) -> Assessment | None:
    """Return the assessment of some excerpts' statistics, or None if they allow none."""
    usable = [each for each in statistics if not each.constant_signal(taps)]
    try:
        return Assessment(usable, taps) if usable else None
    except np.linalg.LinAlgError:
        return None
