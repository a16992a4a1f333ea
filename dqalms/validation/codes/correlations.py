"""Estimate a response from the codes of a Gaussian x, and test whether the signals are Gaussian.

Variances come from the jackknife: each figure is computed again with one part of the samples left out.
"""

import math

import numpy as np
from scipy.linalg import toeplitz

from ...adc.code_correlation import CORRELATIONS, GaussianSignal, correlation_of, covariance_table, moments
from ...numeric import Array
from ...signals.codes import Converter, Converters
from ...signals.filters import correlated
from .estimates import SHAPE_CHANCE, Estimate, padded_for

JACKKNIFE_PARTS = 12
MIN_NOISE = 0.01  # as a fraction of d's power; it is about the distortion of 4 bits
# Where a correlation is so strong that some pair of codes never occurs, the codes only bound it. It could be
# as much lower as if that pair had occurred this often.
UNSEEN_PAIRS = 3.0
# Signals are not Gaussian if a comparator is off by this fraction, and by this many standard deviations.
MAX_DEPARTURE, DEPARTURE_DEVIATIONS = 0.01, 5.0
MIN_TESTED_CROSSINGS = 200  # samples on each side of a threshold, for it to be tested
MAX_EXPLAINED = 1.05  # x seems to explain more than all of d if it has lighter tails than Gaussian noise
# Above this correlation, the bits of d only copy those of x. That happens with a binary x and one large tap.
MAX_BIT_CORRELATION = 0.995


def gaussian_estimate(x: Array, d: Array, converters: Converters, lags: range) -> Estimate:
    """Solve the normal equations of the corrected correlations. The jackknife gives the variances."""
    return _estimate_from(_Correlations(x, d, converters, lags))


def _estimate_from(batch: "_Correlations") -> Estimate:
    shapes, explained = batch.solve(batch.cross)
    norms = np.linalg.norm(shapes, axis=-1)
    gains = norms * (batch.d.deviation / batch.x.deviation)[:, 0]
    shapes = shapes / norms[:, None]
    unseen = UNSEEN_PAIRS * batch.x.steps.max(initial=0) * batch.d.steps.max(initial=0) / batch.count
    lower = batch.solve(batch.cross - unseen * np.sign(batch.cross))[0][0]
    variances = _jackknife_variance(shapes) + (lower / norms[0] - shapes[0]) ** 2
    # A periodic x has the same error in every part, so the jackknife misses the bands that it leaves out.
    eigenvalues, vectors = np.linalg.eigh(toeplitz(batch.auto[0]))
    least = MIN_NOISE * vectors**2 @ (1 / eigenvalues.clip(1e-12)) / (batch.count * norms[0] ** 2)
    variances = np.maximum(variances, least)
    gain_variance = float(_jackknife_variance(gains / gains[0])) if np.isfinite(gains).all() else math.inf
    return Estimate(shapes[0], variances, float(gains[0]), gain_variance, float(explained[0]), batch.count)


def seem_gaussian(x: Array, d: Array, converters: Converters, lags: range) -> bool:
    """Return whether the codes could be those of jointly Gaussian signals.

    Each threshold is a comparator by itself. For Gaussian signals, the correlations that all the codes give
    also predict the covariances of each single comparator.
    """
    batch = _Correlations(x, d, converters, lags)
    whole = _estimate_from(batch)
    if whole.explained > MAX_EXPLAINED + SHAPE_CHANCE * whole.variances.sum():
        return False
    correlations = correlation_of(batch.cross, batch.table)
    largest = np.abs(batch.cross[0]).max() / np.sqrt(batch.x.label_variance * batch.d.label_variance)[0, 0]
    if len(converters.x.thresholds) == 1 and largest > MAX_BIT_CORRELATION:
        return False
    for row, converter in enumerate(converters):
        for threshold in converter.thresholds if len(converter.thresholds) > 1 else ():
            signals, pair = [x, d], list(converters)
            above = np.count_nonzero(signals[row][np.isfinite(d)] > threshold)
            if min(above, batch.count - above) < MIN_TESTED_CROSSINGS:
                continue
            signals[row], pair[row] = np.sign(signals[row] - threshold), Converter((0.0,))
            single = _Correlations(signals[0], signals[1], Converters(*pair), lags)
            rows = zip(correlations, single.table, strict=True)
            predicted = np.array([np.interp(values, CORRELATIONS, table) for values, table in rows])
            errors = np.vecdot(single.cross - predicted, predicted) / np.vecdot(predicted, predicted)
            if abs(errors[0]) > max(MAX_DEPARTURE, DEPARTURE_DEVIATIONS * _jackknife_variance(errors) ** 0.5):
                return False
    return True


class _Correlations:
    """The covariances of the labels. Row 0 covers all samples, and each other row leaves one part out."""

    def __init__(self, x: Array, d: Array, converters: Converters, lags: range) -> None:
        usable = np.isfinite(d)
        self.count = int(usable.sum())
        edges = np.searchsorted(usable.cumsum(), np.linspace(0, self.count, JACKKNIFE_PARTS + 1), "right")
        parts = list(map(slice, edges[:-1], edges[1:]))
        self.x, self.d = (
            GaussianSignal.of(
                converter, _leaving_one_out([moments(converter, each[p], usable[p]) for p in parts])
            )
            for converter, each in zip(converters, (x, np.nan_to_num(d)), strict=True)
        )
        counts = _leaving_one_out([usable[part].sum(keepdims=True) for part in parts])

        def covariance(signal: Array, described: GaussianSignal, lags: range) -> Array:
            line = padded_for(x - self.x.label_mean[0], lags)
            centred = np.where(usable, signal - described.label_mean[0], 0)
            sums = [correlated(line[p.start : p.stop + len(lags) - 1], centred[p])[::-1] for p in parts]
            x_mean, mean = (each.label_mean - each.label_mean[0] for each in (self.x, described))
            covariances: Array = _leaving_one_out(sums) / counts - x_mean * mean
            return covariances

        self.cross, self.table = covariance(d, self.d, lags), covariance_table(self.x, self.d)
        self.auto = correlation_of(covariance(x, self.x, range(len(lags))), covariance_table(self.x, self.x))
        self.auto[:, 0] = 1  # unlike `cross`, this is the correlation of the signal itself

    def solve(self, cross: Array) -> tuple[Array, Array]:
        """Return the responses for signals of unit variance, and the share of d that each explains."""
        p = correlation_of(cross, self.table)
        responses = np.array([np.linalg.solve(toeplitz(r), b) for r, b in zip(self.auto, p, strict=True)])
        return responses, np.vecdot(responses, p)


def _leaving_one_out(sums: list[Array]) -> Array:
    total = np.sum(sums, axis=0)
    return np.vstack([total, total - np.array(sums)])


def _jackknife_variance(rows: Array) -> Array:
    variance: Array = (len(rows) - 2) * rows[1:].var(axis=0)
    return variance
