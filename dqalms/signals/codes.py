"""Describe the real converters whose codes an input holds, and read those codes.

A converter with K ascending thresholds has K + 1 cells. Cell 0 lies below the first threshold. A code is the
number by which a device names a cell, and a label is a value inside the cell, in the thresholds' units.
"""

import itertools
import math
from collections import Counter
from typing import NamedTuple

import msgspec
import numpy as np

from ..errors import InputError, plural
from ..numeric import Array
from ..scenario.schema import MAX_THRESHOLDS, AdcSettings

MAX_CODES_UNDECLARED = 8  # a signal with no more values than this looks like codes
_MAX_COUNTED_VALUES = 1024


class Converter(msgspec.Struct, frozen=True):
    """The converter of one signal. A signal without thresholds is exact."""

    thresholds: tuple[float, ...] = ()
    rms: float = 0.0  # the signal's standard deviation, which only one threshold needs; 0 if unknown

    def check(self, role: str) -> None:
        """Raise InputError if this cannot be the converter of the signal `role`, "x" or "d"."""
        if self.rms and not self.thresholds:
            raise InputError(
                f"--{role}-rms gives the level behind codes: add --{role}-thresholds, or drop it"
            )
        is_finite = all(map(math.isfinite, (*self.thresholds, self.rms))) and self.rms >= 0
        if len(self.thresholds) > MAX_THRESHOLDS or not is_finite:
            raise InputError(f"--{role}-thresholds is not allowed: give 1 to {MAX_THRESHOLDS} finite numbers")
        for low, high in itertools.pairwise(self.thresholds):
            if not high - low > 1e-9 * max(abs(low), abs(high)):
                raise InputError(
                    f"--{role}-thresholds has {high:g} after {low:g}: list them in ascending order"
                )

    @property
    def bits(self) -> int:
        return len(self.thresholds).bit_length()

    @property
    def assumes_zero_offset(self) -> bool:
        """Whether the level must come from how far a single threshold is from an offset of zero."""
        return len(self.thresholds) == 1 and not self.rms

    @property
    def hides_level(self) -> bool:
        """Whether the codes are the same at every level of the signal, as with one threshold at zero."""
        return self.thresholds == (0,) and not self.rms

    @property
    def labels(self) -> Array:
        """The middle of each cell. The two outer cells are taken to be as wide as the others."""
        t = np.array(self.thresholds)
        width = np.diff(t).mean() if len(t) > 1 else 2 * (self.rms or abs(t[0]) or 1)
        return np.concatenate([[t[0] - width / 2], (t[:-1] + t[1:]) / 2, [t[-1] + width / 2]])

    def cells(self, values: Array) -> Array:
        """Return the cell in which each value falls."""
        return np.searchsorted(self.thresholds, values)


class Converters(NamedTuple):
    """The converters of one agent's x and d."""

    x: Converter = Converter()
    d: Converter = Converter()

    @property
    def bits(self) -> int:
        return max(self.x.bits, self.d.bits)

    @property
    def hide_gain(self) -> bool:
        return self.x.hides_level or self.d.hides_level


def declared_converters(adc: AdcSettings, agent: int) -> Converters | None:
    """Return the converters that the settings declare for an agent, or None if its signals are not codes."""
    converters = Converters(
        *(Converter(adc.thresholds(role, agent), adc.rms(role, agent)) for role in Converters._fields)
    )
    for role, converter in zip(Converters._fields, converters, strict=True):
        converter.check(role)
    return converters if converters.bits else None


class Numbering(NamedTuple):
    """A way to number the cells: cell k has the code `lowest + k·step`."""

    lowest: float
    step: float

    def cells(self, codes: Array, count: int) -> Array:
        """Return the cell of each code, or NaN if none of the `count` cells has that code."""
        cells = (codes - self.lowest) / self.step
        return np.where((cells == np.round(cells)) & (cells >= 0) & (cells < count), cells, np.nan)

    def labels(self, codes: Array, converter: Converter) -> Array:
        """Return the label of each code, or NaN for a value that is no code."""
        labels = np.append(converter.labels, np.nan)
        cells = self.cells(codes, len(labels) - 1)
        return labels.take(np.nan_to_num(cells, nan=-1).astype(int))


class CodeCounts:
    """Counts how often each value occurs in a signal, and finds the numbering that these values follow."""

    def __init__(self, converter: Converter, zero: float = 0.0, unit: float = 1.0) -> None:
        """Start with no samples. A format that scales its integers has the number n as `zero + n·unit`."""
        self._cells = len(converter.thresholds) + 1
        # These are unsigned codes, signed ones, and the odd numbers ±1, ±3 and so on.
        plain = [Numbering(0, 1), Numbering(-(self._cells // 2), 1), Numbering(1 - self._cells, 2)]
        self._numberings = [Numbering(zero + low * unit, step * unit) for low, step in plain] + plain
        self._counts: Counter[float] = Counter()
        self._uncounted = 0  # the samples whose value came after so many others that it cannot be a code

    def add(self, samples: Array) -> None:
        values, counts = np.unique(samples[np.isfinite(samples)], return_counts=True)
        for value, count in zip(values.tolist(), counts.tolist(), strict=True):
            if value in self._counts or len(self._counts) < _MAX_COUNTED_VALUES:
                self._counts[value] += count
            else:
                self._uncounted += count

    @property
    def total(self) -> int:
        return self._counts.total() + self._uncounted

    @property
    def distinct_values(self) -> int:
        return len(self._counts)

    def numbering(self) -> Numbering:
        """Return the numbering that fits the most samples and, of those, leaves the fewest cells out."""
        values, counts = np.array(list(self._counts)), np.array(list(self._counts.values()))

        def merit(numbering: Numbering) -> tuple[int, float]:
            cells = numbering.cells(values, self._cells)
            fits = ~np.isnan(cells)
            return counts[fits].sum(), -np.ptp(cells[fits]) if fits.any() else 0

        return max(self._numberings, key=merit)

    def check(self, role: str, where: str, allowed: float = 0) -> None:
        """Raise InputError if more than `allowed` samples of the signal `role` are not codes."""
        values = np.array(list(self._counts))
        wrong = values[np.isnan(self.numbering().cells(values, self._cells))].tolist()
        if (count := sum(self._counts[value] for value in wrong) + self._uncounted) > allowed:
            example = max(wrong, key=self._counts.__getitem__)
            raise InputError(
                f"{role}, {where}, has {plural(count, 'value')} such as {example:g}, but "
                f"{plural(self._cells - 1, 'threshold')} can give only the codes 0 to {self._cells - 1}, or "
                f"signed ones: correct --{role}-thresholds, or choose another signal with --{role}"
            )


class FewValues:
    """Collects a signal's distinct values for as long as they are so few that it looks like codes."""

    def __init__(self) -> None:
        self._values: set[complex] = set()

    def add(self, samples: Array) -> None:
        if len(self._values) <= MAX_CODES_UNDECLARED:
            self._values.update(np.unique(samples[np.isfinite(samples)])[: MAX_CODES_UNDECLARED + 1].tolist())

    @property
    def count(self) -> int:
        """The number of distinct values, or 0 if there are too many for codes."""
        return len(self._values) if len(self._values) <= MAX_CODES_UNDECLARED else 0
