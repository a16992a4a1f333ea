"""The offset of a card's two channels, and what their levels say about the wiring."""

import numpy as np

from dqalms.numeric import Array

FULL_SCALE = 0.999
SILENCE_DBFS = -80.0
_SILENT_POWER = 10 ** (SILENCE_DBFS / 10)
_MEMORY = 2.0  # seconds


class Levels:
    def __init__(self, sample_rate: float) -> None:
        self._memory = _MEMORY * sample_rate
        self._offset = np.zeros(2)
        self._heard = np.zeros(2)  # frames that were not silent, per channel
        self._silent_for = np.zeros(2)
        self._identical_for = 0

    @property
    def silent(self) -> list[bool]:
        """For x and for d, whether it has been silent for some time."""
        return [bool(frames > self._memory) for frames in self._silent_for]

    @property
    def identical(self) -> bool:
        return self._identical_for > self._memory

    def centre(self, samples: Array) -> Array:
        """A block of x and d, shape (2, frames), less their running means."""
        frames = samples.shape[1]
        mean = samples.mean(axis=1)
        sounding = samples.var(axis=1) > _SILENT_POWER
        self._silent_for = np.where(sounding, 0, self._silent_for + frames)
        if sounding.any():
            self._identical_for = self._identical_for + frames if np.array_equal(*samples) else 0
        self._heard += sounding * frames
        self._offset += sounding * (mean - self._offset) * frames / np.clip(self._heard, frames, self._memory)
        # In silence, the small error of the running mean would pass for a signal.
        return samples - np.where(sounding, self._offset, mean)[:, None]


def count_clipped(samples: Array) -> int:
    return int(np.count_nonzero(np.abs(samples) >= FULL_SCALE))
