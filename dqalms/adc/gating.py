"""Decide which samples are usable, by finding gaps, silence and the lead-in before the signal begins."""

import numpy as np

from ..numeric import Array, power
from ..signals.source import InputInfo

CARD_SILENCE = 1e-4  # an amplitude 80 dB below full scale
# Until x first reaches this fraction of its overall power, it holds only noise. A normalised step would fit
# that noise, and the error would remain in bands that the signal never excites.
LEAD_IN = 1e-4
INITIAL_BLOCKS = 16  # the blocks from which a live input's initial level is measured


class GapTracker:
    """Tracks gaps in x and d, and how long the delay line takes to refill after each."""

    def __init__(self, taps: int) -> None:
        self._taps = taps
        self._refill_samples_left = 0

    def restart(self) -> None:
        """Record that the delay line is empty and must refill."""
        self._refill_samples_left = self._taps - 1

    def whole(self, missing: Array | None, count: int, remaining: int) -> Array | None:
        """Return a mask of the samples for which d and the whole regressor are present, or None if all are.

        `missing` has the mask of x and then that of d.
        """
        if (missing is None or not missing.any()) and not self._refill_samples_left and count <= remaining:
            return None
        time = np.arange(count)
        usable_from = np.full((1, 1, count), self._refill_samples_left)
        valid = time < remaining
        if missing is not None:
            after_gaps = np.maximum.accumulate(np.where(missing[0], time + self._taps, 0), axis=-1)
            usable_from, valid = np.maximum(usable_from, after_gaps), valid & ~missing[1]
        self._refill_samples_left = max(0, int(usable_from.max()) - count)
        mask: Array = valid & (time >= usable_from)
        return mask


class SilenceDetector:
    """Detects silence in a measured x, from the variance of each gain block.

    A recording's power is known in advance, so its lead-in is treated as silence. A live input's lead-in is
    recognised only afterwards, when x rises far above its initial level.
    """

    def __init__(self, info: InputInfo) -> None:
        self._silence_power = CARD_SILENCE**2 if info.is_card else 0.0
        self._lead_in = LEAD_IN * info.power
        self._initial_levels: list[float] | None = [] if info.is_live else None
        self._flat_at = np.nan
        self.only_noise_so_far = False  # set once, when a live input's lead-in ends; the reader clears it

    def loud(self, mean: Array, energy: Array, absent: Array) -> Array:
        """Return whether each block is above silence, from its mean, its mean power and whether it
        has a gap.
        """
        # Silence minus its offset is a constant, so the test uses the variance.
        variation, least = energy - power(mean), self._silence_power + 1e-12 * energy
        loud: Array = variation > least
        flat_before, self._flat_at = self._flat_at, np.nan
        if not loud.all():  # a step exactly between two blocks leaves both of them constant
            levels = np.append(flat_before, np.where(loud | absent, np.nan, mean))
            variation, self._flat_at = variation + np.nan_to_num(power(np.diff(levels)) / 4), levels[-1]
            loud = variation > least
        if self._lead_in:
            begun = np.logical_or.accumulate(variation > self._lead_in, axis=-1)
            loud, self._lead_in = loud & begun, 0.0 if begun.any() else self._lead_in
        if self._initial_levels is not None:
            levels_heard = variation[loud].tolist()
            self._initial_levels = [*self._initial_levels, *levels_heard][:INITIAL_BLOCKS]
            is_known = len(self._initial_levels) == INITIAL_BLOCKS
            if is_known and LEAD_IN * max(levels_heard, default=0) > np.mean(self._initial_levels):
                self._initial_levels, self.only_noise_so_far = None, True
        return loud
