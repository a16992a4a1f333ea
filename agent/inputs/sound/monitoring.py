"""Monitor a sound card's samples for lost frames, DC offset, silence and clipping."""

import math

import numpy as np

from dqalms.numeric import Array

from .capture import CapturedBlock

_WINDOW_SECONDS = 1.0  # seconds
FULL_SCALE = 0.999
SILENCE_DBFS = -80.0
_SILENT_POWER = 10 ** (SILENCE_DBFS / 10)
_OFFSET_MEMORY_SECONDS = 2.0  # seconds


class FrameLossDetector:
    """Detects lost frames by comparing the frame count with the clock, since some losses set no overflow
    flag.

    A block may be late for many reasons, and the next blocks then catch up. Lost frames make all later blocks
    late, so the test uses the smallest lateness in each second. From one second to the next, the drift
    between the card's clock and the computer's is too small to matter.
    """

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._next: int | None = None
        self._window_end: float | None = None
        self._min_lateness = self._previous_min_lateness = math.inf

    def lost_before(self, block: CapturedBlock) -> int:
        """Return the number of frames that were lost just before this block."""
        frames = block.samples.shape[1]
        lost = 0 if self._next is None else block.position - self._next
        self._next = block.position + frames
        if block.glitch:  # the flag gives no size; the clock will show if more than one block was lost
            lost += frames
            self._min_lateness += frames / self._rate
            self._previous_min_lateness += frames / self._rate

        self._min_lateness = min(self._min_lateness, block.time - self._next / self._rate)
        if self._window_end is None:
            self._window_end = self._next + _WINDOW_SECONDS * self._rate
        elif self._next >= self._window_end:
            slip = (self._min_lateness - self._previous_min_lateness) * self._rate
            if slip > 1.5 * frames:
                lost += round(slip)
            self._previous_min_lateness, self._min_lateness = self._min_lateness, math.inf
            self._window_end = self._next + _WINDOW_SECONDS * self._rate
        return lost


class LevelMonitor:
    """Tracks the DC offsets of a card's two channels, and whether they are silent or identical."""

    def __init__(self, sample_rate: float) -> None:
        self._memory = _OFFSET_MEMORY_SECONDS * sample_rate
        # Each list has a value for x and one for d.
        self._offset = [0.0, 0.0]
        self._frames_with_signal = [0, 0]  # frames that were not silent
        self._silent_for = [0, 0]
        self._identical_for = 0

    @property
    def silent(self) -> list[bool]:
        """For each of x and d, whether it has been silent for some seconds."""
        return [frames > self._memory for frames in self._silent_for]

    @property
    def identical(self) -> bool:
        return self._identical_for > self._memory

    def remove_offset(self, samples: Array) -> Array:
        """Subtract the running means from a block of x and d, of shape (2, frames)."""
        frames = samples.shape[1]
        offsets = (samples.sum(axis=1) / frames).tolist()
        for k, energy in enumerate(np.vecdot(samples, samples).tolist()):
            # During silence the block's own mean is used, because the small error of the running mean would
            # look like a signal.
            if energy / frames - offsets[k] ** 2 <= _SILENT_POWER:
                self._silent_for[k] += frames
                continue
            self._silent_for[k] = 0
            self._frames_with_signal[k] += frames
            share = frames / min(self._frames_with_signal[k], self._memory)
            offsets[k] = self._offset[k] = self._offset[k] + share * (offsets[k] - self._offset[k])
        if not all(self._silent_for):
            self._identical_for = self._identical_for + frames if (samples[0] == samples[1]).all() else 0
        centred: Array = samples - np.array(offsets)[:, None]
        return centred


def count_clipped(samples: Array) -> int:
    return int(np.count_nonzero(np.abs(samples) >= FULL_SCALE))
