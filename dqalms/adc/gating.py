"""Which samples count: not those in or just after a gap, nor those in silence or before the signal begins."""

import numpy as np

from ..numeric import Array, power
from ..signals.source import InputInfo

CARD_SILENCE = 1e-4  # −80 dB below full scale
# What x holds before it first comes this near to its power is only noise. A normalised step would fit
# that noise, and bands that the signal never excites would keep the error.
LEAD_IN = 1e-4
OPENING_BLOCKS = 16  # by which a card's first level is known


class Gaps:
    def __init__(self, taps: int) -> None:
        self._taps = taps
        self._refilling = 0

    def restart(self) -> None:
        """The delay line is empty."""
        self._refilling = self._taps - 1

    def whole(self, missing: Array | None, count: int, remaining: int) -> Array | None:
        """Where d and the whole regressor are there; None if everywhere. `missing` is for x, then d."""
        if (missing is None or not missing.any()) and not self._refilling and count <= remaining:
            return None
        time = np.arange(count)
        usable_from = np.full((1, 1, count), self._refilling)
        valid = time < remaining
        if missing is not None:
            after_gaps = np.maximum.accumulate(np.where(missing[0], time + self._taps, 0), axis=-1)
            usable_from, valid = np.maximum(usable_from, after_gaps), valid & ~missing[1]
        self._refilling = max(0, int(usable_from.max()) - count)
        mask: Array = valid & (time >= usable_from)
        return mask


class Squelch:
    """Tells sound from silence in a real x, by each gain block's variation about its own mean.

    A recording's power is known, so its lead-in is silence. A live input's shows only in hindsight, when x
    rises far above the level at which it opened.
    """

    def __init__(self, info: InputInfo) -> None:
        self._floor = CARD_SILENCE**2 if info.is_card else 0.0
        self._lead_in = LEAD_IN * info.power
        self._opening: list[float] | None = [] if info.is_live else None
        self._flat_at = np.nan
        self.only_noise_so_far = False  # set once, as a card's lead-in ends; for its reader to clear

    def loud(self, mean: Array, energy: Array, absent: Array) -> Array:
        """From the mean of x and of its power, in each block, and whether any of it is missing."""
        # Silence less its offset is a constant, so it is the variation that tells.
        variation, least = energy - power(mean), self._floor + 1e-12 * energy
        loud: Array = variation > least
        flat_before, self._flat_at = self._flat_at, np.nan
        if not loud.all():  # a step that falls just between two blocks leaves both flat
            levels = np.append(flat_before, np.where(loud | absent, np.nan, mean))
            variation, self._flat_at = variation + np.nan_to_num(power(np.diff(levels)) / 4), levels[-1]
            loud = variation > least
        if self._lead_in:
            begun = np.logical_or.accumulate(variation > self._lead_in, axis=-1)
            loud, self._lead_in = loud & begun, 0.0 if begun.any() else self._lead_in
        if self._opening is not None:
            heard = variation[loud].tolist()
            self._opening = [*self._opening, *heard][:OPENING_BLOCKS]
            is_known = len(self._opening) == OPENING_BLOCKS
            if is_known and LEAD_IN * max(heard, default=0) > np.mean(self._opening):
                self._opening, self.only_noise_so_far = None, True
        return loud
