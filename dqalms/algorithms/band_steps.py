"""The step of `dqa-fdaf` at each frequency: long while much is unknown there, and ever shorter after.

It is a Kalman gain, with one uncertainty P for all partitions: the expected |W_true − W_p|². With
S = Σ|X_p|², what is unknown adds P·S/2 to |E|², and a block takes the share μ·S/2 of that away:

    μ = P / (P·S/4 + mean |E|²)        P ← P·(1 − μ·S / (2·partitions))

So noise or a second talker shortens the step, and a band that x does not excite keeps its P for later.
"""

from collections.abc import Sequence

import numpy as np

from ..numeric import Array

ERROR_KEPT = 0.7  # of the mean of |E|², at each block
LEAKAGE = 0.03  # of the mean: what a strong band leaks into the others must not pass for their own signal
MOST_UNKNOWN = 100.0  # times the mean power gain, so that P stays finite whatever a review finds
REVIEW_EVERY = 8  # blocks
BAND_TAPS = 512  # a review looks at one band for each so many taps, so that each holds enough to judge by
MOST_BANDS = 32
SURE = 3.5  # standard errors
TINY = 1e-280


class BandSteps:
    """Arrays are (agents, trials, bins)."""

    def __init__(self, rows: Sequence[int], partitions: int, length: int, bins: int) -> None:
        self._partitions, self._length = partitions, length
        self._unknown: Array = np.ones((*rows, bins))  # P, as a share of the system's mean power gain
        self._error_power: Array = np.zeros((*rows, bins))
        self._x_energy: Array = np.zeros((*rows, 1))
        self._d_energy: Array = np.zeros((*rows, 1))
        self._learned: Array = np.zeros(
            (*rows, bins)
        )  # the shares that were taken away since the last review
        self._blocks = 0
        self._earlier: tuple[Array, Array] | None = None  # the move and the shares of the review before
        bands = min(max(1, partitions * length // BAND_TAPS), MOST_BANDS)
        self._band_starts = np.arange(bands) * (bins // bands)
        self._band_of_bin = np.minimum(np.arange(bins) // (bins // bands), bands - 1)

    @property
    def is_due(self) -> bool:
        return self._blocks >= REVIEW_EVERY

    def step(self, s: Array, error_power: Array, d: Array, counts: Array) -> Array:
        """μ for a block, of whose samples only some may count."""
        bins = s.shape[-1]
        if not (share := np.count_nonzero(counts) / len(counts)):
            return 0 * s
        self._x_energy += s.sum(axis=-1, keepdims=True) * (share / 2 / bins)
        self._d_energy += np.vecdot(d * counts, d).real[..., None]
        self._error_power += (1 - ERROR_KEPT) * (error_power / share - self._error_power)
        p = self._unknown * self._prior()
        ps = p * s
        # The mean of |E|² lags behind a sudden x, so it counts for no less than the P·S/2 that is expected.
        expected = np.maximum(self._error_power, ps / 2) + (
            LEAKAGE / bins * ps.sum(axis=-1, keepdims=True) + TINY
        )
        mu: Array = p / (ps / 4 + expected)
        learned = mu * s * (share / (2 * self._partitions))
        self._unknown *= 1 - learned
        self._learned += learned
        self._blocks += 1
        return mu

    def review(self, move: Array) -> None:
        """Raises P where it has proved too low, as after a change of the system.

        `move` is what the updates since the last review added to W. While P is right, one move says nothing
        of the next. Where two point the same way, their product shows how far there still is to go.
        """
        earlier, self._earlier = self._earlier, (move, self._learned)
        learned, self._learned, self._blocks = self._learned, np.zeros_like(self._learned), 0
        if earlier is None:
            return
        products = (move * earlier[0].conj()).real
        agreement, squares, shares = (
            np.add.reduceat(each, self._band_starts, axis=-1)
            for each in (products.sum(axis=-2), (products**2).sum(axis=-2), learned * earlier[1])
        )
        # Twice the squares, since neighbouring bins of a padded FFT are alike.
        missed = agreement * (agreement > SURE * np.sqrt(2 * squares)) / (self._partitions * shares + TINY)
        raised = self._unknown + missed[..., self._band_of_bin] / (self._prior() + TINY)
        self._unknown = np.minimum(raised, MOST_UNKNOWN)

    def _prior(self) -> Array:
        """P before anything is known: the system's power gain so far, shared among the partitions."""
        prior: Array = self._d_energy / (self._x_energy + TINY)
        return prior
