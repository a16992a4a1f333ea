"""Average the agents' scores into learning curves of bounded size, and read and write curve.csv."""

import copy
import math
import os
from pathlib import Path

import numpy as np

from ..durable import sync, write_atomically
from ..errors import InputError
from ..node.scoring import D_POWER, EMSE, ERROR_POWER, MSD
from ..numeric import Array, decibels
from ..scenario.schema import Scenario
from .formats import Table, table_as_csv

NETWORK_POINTS = 2**15
AGENT_POINTS = 2**11
COLUMNS = ("iteration", "msd_db", "fit_db", "d_power_db", "agents", "emse_db")
FIRST_COLUMNS = COLUMNS[:5]  # the columns of the first release
HEADER = (",".join(COLUMNS) + "\n").encode()


class Curve:
    """A learning curve that averages the scores of each round as they arrive, in bounded memory.

    Up to `capacity` rounds, each round has its own point. After that, the newest rounds keep theirs, and
    older ones share bins whose width doubles as needed. The layout depends only on the number of rounds, so
    it is the same in whatever order the scores arrive.
    """

    def __init__(self, shape: tuple[int, ...], capacity: int = NETWORK_POINTS) -> None:
        """Create an empty curve, each of whose points holds an array of this shape."""
        self.capacity = capacity
        self.rounds = 0
        self.changed_from = 0  # the first point that has changed since the file's writer last reset this
        # The rounds before _binned_rounds share bins of _rounds_per_bin rounds.
        self._binned_rounds, self._rounds_per_bin = 0, 1
        self._sums = np.zeros((capacity + 1, *shape))
        self._counts = np.zeros((capacity + 1, *shape))

    def __len__(self) -> int:
        return int(self._index(np.array(self.rounds - 1))) + 1 if self.rounds else 0

    def add(self, first_round: int, scores: Array, counts: Array | None = None) -> None:
        """Add the scores of consecutive rounds, skipping NaN. With `counts`, each score is a sum of that
        many.
        """
        rounds = np.arange(first_round, first_round + len(scores))
        if counts is None:
            counts = np.isfinite(scores)
            scores = np.where(counts, scores, 0)
        self.add_at(rounds, scores, counts)

    def add_at(self, rounds: Array, sums: Array, counts: Array) -> None:
        """Add sums of scores and their counts at these rounds, which must be in ascending order."""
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
        """Return the number of rounds completed at the end of each point."""
        old = np.minimum(
            np.arange(1, -(-self._binned_rounds // self._rounds_per_bin) + 1) * self._rounds_per_bin,
            self._binned_rounds,
        )
        return np.concatenate([old, np.arange(self._binned_rounds, self.rounds) + 1])

    def counts(self) -> Array:
        return self._counts[: len(self)]

    def means(self) -> Array:
        return _ratio(self._sums[: len(self)], self.counts())

    def pooled(self, firsts: Array, stop: int) -> Array:
        """Return the means over groups of points, from each of `firsts` to the next, and from the last to
        `stop`.
        """
        return _ratio(*(np.add.reduceat(each[:stop], firsts) for each in (self._sums, self._counts)))

    def mean(self, start: float | Array, stop: float | Array) -> Array:
        """Return the mean over the rounds from `start` to `stop`.

        A bin that straddles either counts in proportion.

        The bounds may be arrays that broadcast against a point.
        """
        ends = self.ends().reshape(-1, *[1] * (self._sums.ndim - 1))
        starts = np.concatenate([np.zeros_like(ends[:1]), ends[:-1]])
        share = (np.minimum(ends, stop) - np.maximum(starts, start)).clip(0) / (ends - starts)
        return _ratio((share * self._sums[: len(self)]).sum(axis=0), (share * self.counts()).sum(axis=0))

    def extended_to(self, rounds: int) -> "Curve":
        """Return this curve with the points that a curve of `rounds` rounds has, without changing the
        original.
        """
        curve = copy.deepcopy(self) if rounds > self.rounds else self
        curve._grow(rounds)
        return curve

    def _index(self, rounds: Array) -> Array:
        bins = -(-self._binned_rounds // self._rounds_per_bin)
        return np.where(
            rounds < self._binned_rounds, rounds // self._rounds_per_bin, bins + rounds - self._binned_rounds
        )

    def _grow(self, rounds: int) -> None:
        if rounds <= self.rounds:
            return
        half, quarter = self.capacity // 2, self.capacity // 4
        binned = 0 if rounds <= self.capacity else -((half - rounds) // quarter) * quarter
        if binned != self._binned_rounds:
            last_rounds, used = self.ends() - 1, len(self)
            sums, counts = self._sums[:used].copy(), self._counts[:used].copy()
            self._sums[:used] = self._counts[:used] = 0
            self._binned_rounds, self._rounds_per_bin = binned, 1 << ((binned - 1) // half).bit_length()
            self.rounds = rounds
            self.add_at(last_rounds, sums, counts)
        self.rounds = rounds


def _ratio(sums: Array, counts: Array) -> Array:
    ratio: Array = sums / np.where(counts > 0, counts, np.nan)
    return ratio


def curve_table(curve: Curve, scenario: Scenario, first: int = 0) -> Table:
    """Return the columns of curve.csv, from the point `first` on."""
    ends, levels = curve.ends(), decibels(curve.means()[first:])
    columns = (
        np.minimum(ends[first:] * scenario.network.exchange_every, scenario.last_iteration),
        levels[:, MSD],
        levels[:, D_POWER] - levels[:, ERROR_POWER],
        levels[:, D_POWER],
        (curve.counts().max(axis=1, initial=0) / np.diff(ends, prepend=0))[first:],
        levels[:, EMSE],
    )
    return dict(zip(COLUMNS, columns, strict=True))


class CurveFile:
    """Keeps curve.csv up to date by rewriting only the rows that changed, to spare an SD card in a
    long run.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._row_starts: Array = np.array([len(HEADER)])

    def update(self, curve: Curve, scenario: Scenario) -> None:
        first = min(curve.changed_from, len(self._row_starts) - 1) if self._path.exists() else 0
        rows = table_as_csv(curve_table(curve, scenario, first)).splitlines(keepends=True)[1:]
        data, start = b"".join(rows), int(self._row_starts[first])
        if first == 0:
            write_atomically(self._path, HEADER + data)
        elif rows:
            with self._path.open("r+b") as file:
                file.seek(start, os.SEEK_SET)
                file.write(data)
                file.truncate()
                sync(file)
        self._row_starts = np.concatenate([self._row_starts[:first], np.cumsum([start, *map(len, rows)])])
        curve.changed_from = len(curve)


def read_curve(path: Path) -> Table:
    """Read the columns of curve.csv, with NaN for an empty cell. Stop at any row that a crash has damaged."""
    try:
        header, *lines = path.read_text("utf-8-sig").split("\n")[:-1]
    except (OSError, ValueError):
        raise InputError(f"cannot read {path}: give a results folder that dqalms wrote") from None
    if (names := tuple(header.split(","))[: len(COLUMNS)]) not in (COLUMNS, FIRST_COLUMNS):
        raise InputError(
            f"{path} does not start with {HEADER.decode().strip()}: use the file as dqalms wrote it"
        )
    rows: list[list[float]] = []
    for line in lines:
        try:
            row = [float(text or "nan") for text in line.split(",")[: len(COLUMNS)]]
        except ValueError:
            break
        if len(row) != len(names) or not (rows[-1][0] if rows else 0) < row[0] < math.inf:
            break
        rows.append(row + [math.nan] * (len(COLUMNS) - len(row)))
    return dict(zip(COLUMNS, np.array(rows).reshape(-1, len(COLUMNS)).T, strict=True))


def restore_curve(path: Path, curve: Curve, scenario: Scenario, rounds: int | None = None) -> None:
    """Load curve.csv into `curve`, as far as the file is intact and no further than `rounds`."""
    table = read_curve(path)
    kept = table["iteration"] <= scenario.iteration_at(scenario.rounds if rounds is None else rounds)
    table = {name: column[kept] for name, column in table.items()}
    ends = -(-table["iteration"].astype(int) // scenario.network.exchange_every)
    levels = np.stack(
        [table["msd_db"], table["d_power_db"], table["d_power_db"] - table["fit_db"], table["emse_db"]],
        axis=1,
    )
    counts = np.isfinite(levels) * np.nan_to_num(table["agents"] * np.diff(ends, prepend=0))[:, None]
    curve.add_at(ends - 1, np.nan_to_num(10 ** (levels / 10)) * counts, counts)
