"""Keep running correlations of the codes of fixed converters, and undo the converters' effect.

This takes the place of `Correlator` where no gain follows the signals. Their means and levels then come from
the share of the samples in each cell, as `dqalms.adc.code_correlation` describes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...adc.code_correlation import GaussianSignal, correlation_of, covariance_table, moments
from ...numeric import Array
from ...signals.codes import Converters
from ...signals.filters import Transform
from ..base import Setup
from .correlator import TINY, Averages
from .lags import LagTransform
from .segments import Segment

# The change detector expects Gaussian signals. Labels are not, and with less of a margin than this it saw
# changes that had not happened. With 1, as for speech, it missed real ones.
LABEL_IRREGULARITY = 0.2


class LinearView(NamedTuple):
    """What the change detector needs of a segment, with the labels scaled to stand for x and d themselves.

    Both averages are uncorrected and use the same levels, since the detector would take the noise of the
    levels for a change.
    """

    segment: Segment
    instrument: Array  # the usable x
    energy: Array
    before: Averages
    after: Averages


class CodeCorrelator:
    """Running estimates of the autocorrelation of x and of its cross-correlation with d, from their codes."""

    def __init__(self, setup: Setup, lags: LagTransform, length: int, converters: Converters) -> None:
        self._lags, self._converters = lags, converters
        self._memory_samples = max(setup.memory, 4 * lags.taps)
        self._fft = Transform(length + 2 * (lags.taps - 1), setup.is_complex)
        self._middle = slice(lags.taps - 1, lags.taps - 1 + length)
        self._parts = 2 if setup.is_complex else 1  # a complex sample has two, which share the thresholds
        self._origin: Array | None = None  # it is subtracted from the labels, so that an offset does no harm
        zero = np.zeros((*setup.shape[:-1], 1))
        self._products = self._covariance = self._weight = self._squares = zero
        self._moments = [zero, zero]

    def add(self, segment: Segment) -> LinearView:
        """Add a segment to the averages."""
        labels = np.stack([self._labels(row, segment.signal[row]) for row in range(2)])
        earlier_covariance, count = self._covariance, self._add_sums(labels, segment.usable)
        x, d = map(GaussianSignal.of, self._converters, self._moments)
        means, slopes = np.stack([x.label_mean, d.label_mean]), np.stack([x.slope, d.slope])
        deviations = np.nan_to_num(np.stack([x.deviation, d.deviation]), nan=1.0)
        self._has_gain = ~np.isnan(x.deviation * d.deviation)

        offsets, inside = means - (0 if self._origin is None else self._origin), self._lags.inside
        self._covariance = inside * (
            self._products / (self._parts * self._weight + TINY) - offsets[0] * offsets
        )
        tables = np.stack([covariance_table(x, x), covariance_table(x, d)])
        correlation = inside * correlation_of(self._covariance, tables)
        correlation[0, ..., 0] = 1
        unit = self._parts * deviations[0] * deviations * (self._weight > 0)
        before, after = (each * unit / (x.slope * slopes) for each in (earlier_covariance, self._covariance))
        self._averages = averages = Averages(
            measured=after,
            corrected=unit * correlation,
            power=unit[0],
            energy=unit[0] * self._weight,
            samples=self._weight**2 / (self._squares + TINY),
            irregularity=np.full(count.shape, LABEL_IRREGULARITY),
            distortion=x.distortion,
        )
        linear = (labels - means) * (deviations / slopes)
        return LinearView(
            replace(segment, signal=linear),
            segment.usable * linear[0, ..., self._middle],
            unit[0] * count,
            replace(averages, corrected=before + np.zeros_like(after)),
            replace(averages, corrected=after),
        )

    def forget(self, kept: Array) -> None:
        """Scale down the weight of all past samples. The current averages do not change."""
        self._products, self._weight = kept * self._products, kept * self._weight
        self._moments, self._squares = [kept * each for each in self._moments], kept**2 * self._squares

    def averages_for(self, response: Array) -> Averages:
        """Return the averages. Where the codes do not show the gain, they take that of this response.

        Such an agent then adds to what its neighbours know of the shape, and leaves the gain to them.
        """
        averages = self._averages
        if self._has_gain.all():
            return averages
        lags, (auto, cross) = self._lags, averages.corrected
        output = np.vecdot(response, lags.times(lags.forward(auto), response)).real[..., None]
        explained = np.vecdot(response, cross[..., : lags.taps]).real[..., None]
        adopts = ~self._has_gain & (output > 0) & (explained > 0)
        gain = np.where(adopts, output, 1) / np.where(adopts, explained, 1)
        scale = np.stack([np.ones_like(gain), gain])
        return replace(averages, measured=scale * averages.measured, corrected=scale * averages.corrected)

    def _labels(self, row: int, samples: Array) -> Array:
        converter = self._converters[row]
        if not converter.thresholds:
            return samples
        labels: Array = converter.labels[converter.cells(np.ascontiguousarray(samples).view(float))]
        return labels.view(samples.dtype)

    def _add_sums(self, labels: Array, usable: Array) -> Array:
        """Add a segment's products and its counts of each cell. Return the number of its usable samples."""
        fft, middle = self._fft, labels[..., self._middle]
        count: Array = usable.sum(axis=-1, keepdims=True)
        if self._origin is None and self._parts == 1 and count.all():
            self._origin = (middle * usable).sum(axis=-1, keepdims=True) / count
        centred = labels if self._origin is None else labels - self._origin
        products = fft.inverse(
            fft.forward(usable * centred[0, ..., self._middle]).conj() * fft.forward(centred)
        )
        self.forget(np.exp(-count / self._memory_samples))
        self._products = self._products + self._lags.pick(products, self._lags.taps - 1)
        self._weight, self._squares = self._weight + count, self._squares + count
        parts, weights = np.ascontiguousarray(middle).view(float), usable.repeat(self._parts, axis=-1)
        fresh = (moments(self._converters[row], parts[row], weights) for row in range(2))
        self._moments = [old + new for old, new in zip(self._moments, fresh, strict=True)]
        return count
