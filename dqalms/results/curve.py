"""Scores over rounds, averaged as they come, in bounded memory.

Up to `capacity` rounds each has its own point. Past that, the newest keep theirs and older ones share
bins whose width doubles as needed. The layout depends only on the number of rounds, so it is the same
in whatever order the scores arrive.
"""

import copy

import numpy as np

from ..numeric import Array

NETWORK_POINTS = 2**15
AGENT_POINTS = 2**11


class Curve:
    def __init__(self, shape: tuple[int, ...], capacity: int = NETWORK_POINTS) -> None:
        """Each point holds an array of this shape."""
        self.capacity = capacity
        self.rounds = 0
        self.changed_from = 0  # the first point that changed since its writer last reset this
        self._binned, self._width = 0, 1  # the rounds below _binned share bins of _width
        self._sums = np.zeros((capacity + 1, *shape))
        self._counts = np.zeros((capacity + 1, *shape))

    def __len__(self) -> int:
        return int(self._index(np.array(self.rounds - 1))) + 1 if self.rounds else 0

    def add(self, first_round: int, scores: Array, counts: Array | None = None) -> None:
        """Scores of consecutive rounds; NaN is no score. With `counts`, each is a sum of so many."""
        rounds = np.arange(first_round, first_round + len(scores))
        if counts is None:
            counts = np.isfinite(scores)
            scores = np.where(counts, scores, 0)
        self.add_at(rounds, scores, counts)

    def add_at(self, rounds: Array, sums: Array, counts: Array) -> None:
        """`rounds` ascend."""
        if not len(rounds):
            return
        self._grow(int(rounds[-1]) + 1)
        points = self._index(rounds)
        self.changed_from = min(self.changed_from, int(points[0]))
        if points[-1] - points[0] == rounds[-1] - rounds[0] == len(rounds) - 1:
            at = slice(points[0], points[-1] + 1)
            self._sums[at] += sums
            self._counts[at] += counts
        else:
            used, starts = np.unique(points, return_index=True)
            self._sums[used] += np.add.reduceat(sums, starts)
            self._counts[used] += np.add.reduceat(counts, starts, dtype=float)

    def ends(self) -> Array:
        """The rounds done at the end of each point."""
        old = np.minimum(np.arange(1, -(-self._binned // self._width) + 1) * self._width, self._binned)
        return np.concatenate([old, np.arange(self._binned, self.rounds) + 1])

    def counts(self) -> Array:
        return self._counts[: len(self)]

    def means(self) -> Array:
        return _ratio(self._sums[: len(self)], self.counts())

    def pooled(self, firsts: Array, stop: int) -> Array:
        """The means of runs of points: from each of `firsts` to the next, and from the last to `stop`."""
        return _ratio(*(np.add.reduceat(each[:stop], firsts) for each in (self._sums, self._counts)))

    def mean(self, start: float | Array, stop: float | Array) -> Array:
        """Over the rounds start to stop; a bin that straddles either counts in proportion.

        The bounds may be arrays that broadcast against a point.
        """
        ends = self.ends().reshape(-1, *[1] * (self._sums.ndim - 1))
        starts = np.concatenate([np.zeros_like(ends[:1]), ends[:-1]])
        share = (np.minimum(ends, stop) - np.maximum(starts, start)).clip(0) / (ends - starts)
        return _ratio((share * self._sums[: len(self)]).sum(axis=0), (share * self.counts()).sum(axis=0))

    def stretched(self, rounds: int) -> "Curve":
        """With the points that a curve of so many rounds has. This one stays as it is."""
        curve = copy.deepcopy(self) if rounds > self.rounds else self
        curve._grow(rounds)
        return curve

    def _index(self, rounds: Array) -> Array:
        bins = -(-self._binned // self._width)
        return np.where(rounds < self._binned, rounds // self._width, bins + rounds - self._binned)

    def _grow(self, rounds: int) -> None:
        if rounds <= self.rounds:
            return
        half, quarter = self.capacity // 2, self.capacity // 4
        binned = 0 if rounds <= self.capacity else -((half - rounds) // quarter) * quarter
        if binned != self._binned:
            last_rounds, used = self.ends() - 1, len(self)
            sums, counts = self._sums[:used].copy(), self._counts[:used].copy()
            self._sums[:used] = self._counts[:used] = 0
            self._binned, self._width = binned, 1 << ((binned - 1) // half).bit_length()
            self.rounds = rounds
            self.add_at(last_rounds, sums, counts)
        self.rounds = rounds


def _ratio(sums: Array, counts: Array) -> Array:
    ratio: Array = sums / np.where(counts > 0, counts, np.nan)
    return ratio
