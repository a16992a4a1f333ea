"""Find the delay between x and d from their cross-correlation, after whitening by the spectrum of x.

This is a generalized cross-correlation, as in C. H. Knapp and G. C. Carter, "The generalized correlation
method for estimation of time delay", IEEE Transactions on Acoustics, Speech, and Signal Processing, 1976.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..numeric import Array, power

# Noise alone exceeds 50 times its median energy at about one lag in half a million, and speech a little more
# often. The margin keeps a chance peak from being taken for a response.
PEAK_THRESHOLD = 100.0
_COLOUR_LAGS = 2048
# The fraction of a block that is tapered at each end, or its ends would look like edges in x and d.
TAPER_FRACTION = 0.1
# The same correlation of x with itself is a peak at lag 0, and any response is blurred by that peak's shape.
# A lag at which x correlates with itself by this fraction of the energy can be mistaken for 0.
SELF_SIMILARITY = 0.2
MAX_BLUR = 48  # lags; a wider peak is that of a tone or a narrow band, which shows no delay
# samples; a delay shows only modulo the period of x, and may well exceed a shorter period.
SHORTEST_PERIOD = 1024
SHARP_BLUR = 3  # lags; only with a peak this narrow is it concluded that d comes first, or does not follow x
DECISIVE_RATIO = 4.0  # for the same conclusion, the peak must be this many times the strongest lag after x
# Fewer steps or pulses can match each other by chance, so no such conclusion is drawn from them.
FEW_CHANGES = 50
PEAK_SEPARATION = 128  # quiet lags after which another peak means that x repeats
# A single event lasts at most this fraction of the samples, and leaves at most this share of x's changes.
EVENT_LENGTH, LATER_CHANGES = 0.1, 0.1
SAME_SIGNAL = 1e-6  # two copies of one signal differ by less than this fraction of a step's power

_Transform: TypeAlias = Callable[[Array, int], Array]


class LagFinder:
    """Accumulates blocks of x and d, and estimates the response's energy at lags from -`reach` to `reach`."""

    def __init__(self, reach: int, block: int, is_complex: bool = False) -> None:
        self.reach = reach
        self.is_inconclusive = False
        self._fft_size = 1 << (block + reach - 1).bit_length()
        self._fft: _Transform = np.fft.fft if is_complex else np.fft.rfft
        self._inverse_fft: _Transform = np.fft.ifft if is_complex else np.fft.irfft
        bins = self._fft_size if is_complex else self._fft_size // 2 + 1
        self._cross_spectrum = np.zeros(bins, complex)
        self._auto_spectrum = np.zeros(bins)
        self._products_per_lag = np.zeros(reach + 1)  # the number of products at each lag
        self._difference_moments = np.zeros(2)  # the sums of |Δx|² and |Δx|⁴

    def add(self, x: Array, d: Array) -> None:
        """Add one block of x and d, no longer than `block`. Missing samples count as zero."""
        fade, tapered = np.ones(len(x)), TAPER_FRACTION * len(x)
        rise = np.sin(np.pi / 2 * np.arange(0.5, tapered) / tapered) ** 2
        fade[: len(rise)] = fade[::-1][: len(rise)] = rise
        spectrum = self._fft(np.nan_to_num(x) * fade, self._fft_size)
        self._auto_spectrum += power(spectrum)
        np.conjugate(spectrum, out=spectrum)
        spectrum *= self._fft(np.nan_to_num(d) * fade, self._fft_size)
        self._cross_spectrum += spectrum
        changes = np.nan_to_num(power(np.diff(x))).astype(float)
        self._difference_moments += changes.sum(), changes @ changes
        self._products_per_lag += np.maximum(len(x) - np.arange(self.reach + 1), 0)

    def energy(self, white: bool = False, significant: float = PEAK_THRESHOLD) -> Array:
        """Return the response's relative energy at each lag, with zero wherever chance could explain it.

        The shape is (2·reach + 1,), with lag 0 in the middle. This is faster if x is known to be `white`. If
        x cannot show a delay, the result is all zeros and `is_inconclusive` is set.
        """
        lags = np.arange(-self.reach, self.reach + 1)
        nothing = np.zeros(len(lags))
        if not self._auto_spectrum.any():
            return nothing
        colour = 1.0 if white else self._smoothed_x_spectrum()
        blur, period = (0, None) if white else self._blur_and_period(self._auto_spectrum / colour)
        self.is_inconclusive = blur > MAX_BLUR or (period is not None and period < SHORTEST_PERIOD)
        is_sparse = bool(self._difference_moments[0] ** 2 < FEW_CHANGES * self._difference_moments[1])
        is_vague = blur > SHARP_BLUR or is_sparse
        energy: Array = np.abs(self._inverse_fft(self._cross_spectrum / colour, self._fft_size)[lags]) ** 2
        # Far lags have had fewer products, and so less noise.
        noise = np.maximum(self._products_per_lag[np.abs(lags)], 1) / self._products_per_lag[0]
        floor = np.median((energy / noise)[:: 1 + self.reach // 2048]) * noise
        if self.is_inconclusive or not (energy > significant * floor).any():
            self.is_inconclusive |= is_vague  # finding nothing then proves nothing
            return nothing
        causal = energy[self.reach :].max()
        energy[energy <= significant / 2 * floor] = 0
        zero, peak = self.reach, energy.max()
        # Energy within the blur before lag 0 does not show that d comes first.
        energy[zero] = energy[max(0, zero - blur) : zero + 1].max()
        energy[max(0, zero - blur) : zero] = 0
        if energy.argmax() < zero and (is_vague or peak < DECISIVE_RATIO * causal):
            self.is_inconclusive = True
        elif period is not None:  # a lag late in one period could equally be early in the next
            energy[:zero] = energy[zero + period // 2 :] = 0
            self.is_inconclusive = energy.max() < peak / 2
        if is_sparse:  # one edge may have been matched with another
            self.is_inconclusive |= (
                DECISIVE_RATIO * energy[np.abs(lags - lags[energy.argmax()]) > PEAK_SEPARATION].max(initial=0)
                > peak
            )
        return nothing if self.is_inconclusive else energy

    def _blur_and_period(self, whitened: Array) -> tuple[int, int | None]:
        # Using only the positive frequencies gives an envelope, without a tone's zero crossings.
        own = np.abs(np.fft.ifft(whitened, self._fft_size)[: self._fft_size // 2]) ** 2
        alike = np.flatnonzero(own >= SELF_SIMILARITY * own[0])
        breaks = np.flatnonzero(np.diff(alike) > PEAK_SEPARATION)
        if not len(breaks):
            return int(alike[-1]), None
        return int(alike[breaks[0]]), int(alike[breaks[0] + 1])

    def _smoothed_x_spectrum(self) -> Array:
        """Return the smoothed spectrum of x, which would smear the response unless it were divided out."""
        width = min(_COLOUR_LAGS, int(self._products_per_lag[0]) // 32)
        taper = np.zeros(self._fft_size)
        taper[np.arange(-width, width + 1)] = np.hanning(2 * width + 1)
        spectrum = np.abs(
            self._fft(self._inverse_fft(self._auto_spectrum, self._fft_size) * taper, self._fft_size)
        )
        floored: Array = spectrum + 0.001 * spectrum.mean()
        return floored


def is_single_event(x: Array) -> bool:
    """Return whether x makes nearly all of its changes soon after the first, as in one step or one blow."""
    changes = np.nan_to_num(power(np.diff(x)))
    changes[changes < 0.01 * changes.max()] = 0  # these are noise
    later = changes[int((changes > 0).argmax()) + int(EVENT_LENGTH * len(changes)) :]
    return bool(later.sum() <= LATER_CHANGES * changes.sum())


def is_one_sample_ahead(x: Array, d: Array) -> bool:
    """Return whether d is x one sample ahead, apart from an offset. Zeros and NaN count as missing."""
    present = (np.abs(x[1:]) > 0) & (np.abs(d[:-1]) > 0) & np.isfinite(x[:-1])
    ahead, now = (d[:-1] - x[1:])[present], (d[:-1] - x[:-1])[present]
    return len(now) > 2 and bool(ahead.var() < SAME_SIGNAL * now.var())


def place_taps(energy: Array, taps: int) -> int:
    """Return the delay that puts a response, given as its energy from lag 0 on, well within `taps` taps."""
    total = np.concatenate([[0.0], np.cumsum(np.pad(energy, (0, taps)))])
    held = total[taps:] - total[:-taps]  # the energy within the taps, for each delay
    best = int(held.argmax())
    good = held >= 0.999 * held[best]
    fits = held[best] >= 0.95 * total[-1]
    if good[0] or (not fits and held[0] >= 0.98 * held[best]):
        return 0
    if not fits:
        # The response does not fit. What seems to precede the onset is then mostly smear from a changing
        # path, so the taps are better spent after it.
        return max(0, best + onset(energy[best : best + taps]) - taps // 8)
    earliest = best - int(good[best::-1].argmin()) + 1
    latest = best + int(good[best:].argmin()) - 1
    # Tails fade slowly and onsets are sharp, so most of the spare taps go after the response.
    return latest - min((latest - earliest + 3) // 4, taps // 16)


def onset(energy: Array) -> int:
    """Return the first lag whose energy is near the peak. Unlike the peak itself, noise does not move it."""
    return int((energy >= 0.4 * energy.max()).argmax())
