"""Average an agent's estimate over time, which removes most of the misadjustment of a constant step size.

The average is only reported. It never feeds back into w, so the update rule stays as it was published.

Averaging the iterates is due to B. T. Polyak and A. B. Juditsky, "Acceleration of stochastic approximation by
averaging", SIAM Journal on Control and Optimization, 1992. The rounds before w had settled are left out by
the marginal standard error rule (MSER) of K. P. White, "An effective truncation heuristic for bias reduction
in simulation output", Simulation, 1997.
"""

import numpy as np

from ..numeric import Array, power

MAX_BATCHES = 32  # with this many, they are merged in pairs
MIN_BATCHES = 4  # if MSER keeps no more than these, w is still on the move
# An estimate that is this many times the usual squared distance from the average does not belong to it.
OUTLIER_RATIO = 8.0
# After this many samples for each tap, an estimate that has not come back means that the system has changed.
# It is five time constants of normalised LMS at the default step size.
RESTART_SAMPLES_PER_TAP = 50
LIVE_BATCH_SAMPLES = 2**15  # the longest batch of an endless run, so that a slight change also shows in time
FROZEN_STEP = 1e-12  # a step with less than this fraction of the energy of w means silence or a gap


class EstimateAverage:
    """The time average of one agent's w, over the rounds since it last settled."""

    def __init__(self, w: Array, exchange_every: int, is_endless: bool) -> None:
        self._latest = w.copy()
        self._restart_rounds = max(MIN_BATCHES, RESTART_SAMPLES_PER_TAP * len(w) // exchange_every)
        self._longest_batch = LIVE_BATCH_SAMPLES // exchange_every if is_endless else np.inf
        self._rounds_away = 0  # the latest rounds, in which w has been far from the mean
        self._restart()

    def add(self, w: Array) -> None:
        """Add the estimate with which a round has ended."""
        energy, step = _energy(w), _energy(w - self._latest)
        self._latest = w.copy()
        if step <= FROZEN_STEP * energy:
            return
        if self._mean is not None and not _energy(w - self._mean) <= OUTLIER_RATIO * self._spread:
            self._rounds_away += 1
            if self._rounds_away > self._restart_rounds:
                self._restart()
            return
        self._rounds_away = 0
        self._open_sum[:-1] += w
        self._open_sum[-1] += energy
        self._open_rounds += 1
        if self._open_rounds == self._batch_rounds:
            self._close_batch()

    def value(self) -> Array | None:
        """Return the average, or None while w has not settled or has just left it."""
        rounds = self._settled_batches * self._batch_rounds
        # Over a shorter time than this, the last of w's convergence would pass for noise.
        if self._mean is None or rounds < self._restart_rounds / 2:
            return None
        if self._rounds_away or self._is_last_batch_away:
            return None
        average: Array = (rounds * self._mean + self._open_sum[:-1]) / (rounds + self._open_rounds)
        return average

    def _restart(self) -> None:
        # A batch holds the mean of w over `_batch_rounds` rounds, followed by the mean of ‖w‖².
        self._batches: list[Array] = []
        self._open_sum = np.zeros(len(self._latest) + 1, self._latest.dtype)
        self._batch_rounds, self._open_rounds = 1, 0
        self._rounds_away = 0
        self._mean: Array | None = None
        self._spread: float = 0.0  # the mean of ‖w − mean‖² over the settled batches
        self._settled_batches, self._is_last_batch_away = 0, False

    def _close_batch(self) -> None:
        self._batches.append(self._open_sum / self._batch_rounds)
        self._open_sum, self._open_rounds = np.zeros_like(self._open_sum), 0
        if len(self._batches) == MAX_BATCHES and self._batch_rounds >= self._longest_batch:
            del self._batches[0]
        elif len(self._batches) == MAX_BATCHES:
            pairs = zip(self._batches[::2], self._batches[1::2], strict=True)
            self._batches, self._batch_rounds = [(a + b) / 2 for a, b in pairs], 2 * self._batch_rounds
        batches = np.array(self._batches)
        self._settled_batches = settled_count(batches[:, :-1])
        self._mean = None
        if self._settled_batches > MIN_BATCHES:
            settled = batches[-self._settled_batches :]
            mean = settled[:, :-1].mean(axis=0)
            self._mean, self._spread = mean, float(settled[:, -1].real.mean()) - _energy(mean)
            distances = power(settled[:, :-1] - mean).sum(axis=1)
            self._is_last_batch_away = bool(distances[-1] > OUTLIER_RATIO * np.median(distances))


def settled_count(batches: Array) -> int:
    """Return how many of the latest batches give the mean with the least standard error, which is MSER."""
    offsets = batches[::-1] - batches[-1]
    counts = np.arange(1, len(batches) + 1)
    scatter = np.cumsum(power(offsets).sum(axis=1)) - power(np.cumsum(offsets, axis=0)).sum(axis=1) / counts
    errors = (scatter / (counts * np.maximum(counts - 1, 1)))[MIN_BATCHES - 1 :]
    return MIN_BATCHES + int(errors.argmin()) if len(errors) else 0


def _energy(w: Array) -> float:
    return float(np.vdot(w, w).real)
