"""Estimate a response from an exact x and the codes of d, by maximum likelihood.

If the Fisher information is small in some direction, then different responses give the same codes.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from ...numeric import Array
from ...signals.codes import Converter
from ...signals.filters import correlated, windows
from .estimates import Estimate, padded_for

MAX_SIGNAL_TO_NOISE = 1000.0  # the prior's standard deviation of each tap's output, in units of the noise
MAX_ITERATIONS = 60
# Newton's method stops at this expected gain in the log likelihood. Where many responses give the same codes,
# the likelihood is flat, and its curvature shows that only so near to the top.
CONVERGED = 1e-6
ROWS_AT_ONCE = 8192


def interval_estimate(x: Array, d: Array, converter: Converter, lags: range) -> Estimate:
    """Return the most likely response, with the variances that the Fisher information gives."""
    model = _IntervalModel(x, d, converter, lags)
    parameters, information = model.fit()
    covariance, beta = np.linalg.inv(information), parameters[: len(lags)]
    norm = float(np.linalg.norm(beta)) + 1e-300
    shape, power = beta / norm, float(model.output(beta).var())
    across = np.eye(len(lags)) - np.outer(shape, shape)
    variances = np.vecdot(across @ covariance[: len(lags), : len(lags)], across) / norm**2
    # The response is σ·β. `slope` is the gradient of 1/σ, for the error of the gain.
    slope, threshold = np.zeros(len(parameters)), converter.thresholds[0]
    if len(converter.thresholds) > 1:
        slope[-1] = 1 / model.d_unit
    elif converter.rms:  # σ²·(power + 1) = rms²
        slope[: len(lags)] = shape * math.sqrt(power + 1) / (converter.rms * norm)
    elif threshold:  # d has no offset of its own
        slope[: len(lags)], slope[-2] = model.x_mean / (model.x_unit * threshold), -1 / threshold
    if not (precision := float(slope @ parameters)) > 0:
        return Estimate(shape, variances, math.nan, math.inf, power / (power + 1), model.count)
    gradient = np.pad(shape / norm, (0, 2)) - slope / precision
    # With a stated level, the gain is as uncertain as that of so many samples of x.
    gain_variance = float(gradient @ covariance @ gradient) + len(lags) / model.count * (converter.rms > 0)
    gain = norm / (precision * model.x_unit)
    return Estimate(shape, variances, gain, gain_variance, power / (power + 1), model.count)


class _IntervalModel:
    """The likelihood of `dqalms.algorithms.interval_lms`, in parameters for which its logarithm is concave.

    They are β = w/σ, then the offset over σ, and last 1/σ, all for standardised x and thresholds.
    """

    def __init__(self, x: Array, d: Array, converter: Converter, lags: range) -> None:
        self._usable = np.flatnonzero(np.isfinite(d))
        self.count, t = len(self._usable), np.array(converter.thresholds)
        self.x_mean, self.x_unit = float(x[self._usable].mean()), float(x[self._usable].std())
        self.d_unit = float(np.ptp(t)) or 1.0
        self._line = padded_for((x - self.x_mean) / self.x_unit, lags)
        self._regressors = windows(self._line, len(lags))[:, ::-1]
        cells, edges = converter.cells(d[self._usable]), np.pad((t - t.mean()) / self.d_unit, 1)
        self._low, self._high = edges[cells], edges[cells + 1]
        self._is_lowest, self._is_highest = cells == 0, cells == len(t)

    def output(self, beta: Array) -> Array:
        output: Array = correlated(self._line, np.ascontiguousarray(beta[::-1]))[self._usable]
        return output

    def fit(self) -> tuple[Array, Array]:
        """Return the most likely parameters and their Fisher information, by Newton's method."""
        parameters = np.append(np.zeros(self._regressors.shape[1] + 1), 1.0)
        for _ in range(MAX_ITERATIONS):
            gradient, information = self._derivatives(parameters)
            step, before = np.linalg.solve(information, gradient), self._log_posterior(parameters)
            if step @ gradient < CONVERGED:
                break
            tried = (parameters + step / 2**k for k in range(20))
            parameters = next((each for each in tried if self._log_posterior(each) > before), parameters)
        return parameters, information

    def _bounds(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return each cell's bounds a and b, in units of the noise, and the logarithm of Φ(b) − Φ(a)."""
        y = self.output(parameters[:-2]) + parameters[-2]
        a = np.where(self._is_lowest, -1e10, parameters[-1] * self._low - y)
        b = np.where(self._is_highest, 1e10, parameters[-1] * self._high - y)
        near, far = log_ndtr(np.minimum(b, -a)), log_ndtr(np.minimum(a, -b))  # in the lower tail
        return a, b, near + np.log(-np.expm1(far - near))

    def _log_posterior(self, parameters: Array) -> float:
        return float(
            self._bounds(parameters)[2].sum() - parameters @ parameters / (2 * MAX_SIGNAL_TO_NOISE**2)
        )

    def _derivatives(self, parameters: Array) -> tuple[Array, Array]:
        """Return the gradient of the log posterior, and its negative Hessian."""
        a, b, log_mass = self._bounds(parameters)
        pull_a, pull_b = (np.exp(-(z**2) / 2 - log_mass) / math.sqrt(2 * math.pi) for z in (a, b))
        aa, bb, ab = pull_a * (pull_a - a), pull_b * (pull_b + b), -pull_a * pull_b
        low, high = self._low, self._high
        weights, mixed = (aa + bb + 2 * ab).clip(0), -(aa + ab) * low - (bb + ab) * high
        gradient = -parameters / MAX_SIGNAL_TO_NOISE**2
        information = np.eye(len(parameters)) / MAX_SIGNAL_TO_NOISE**2
        gradient[-1] += pull_b @ high - pull_a @ low
        information[-1, -1] += aa @ low**2 + 2 * ab @ (low * high) + bb @ high**2
        informative = np.flatnonzero(weights > 1e-12)  # with little noise, most codes are certain
        for rows in np.array_split(informative, 1 + len(informative) // ROWS_AT_ONCE):
            design = np.column_stack([self._regressors[self._usable[rows]], np.ones(len(rows))])
            gradient[:-1] += (pull_a - pull_b)[rows] @ design
            information[-1, :-1] += mixed[rows] @ design
            design *= np.sqrt(weights[rows, None])
            information[:-1, :-1] += design.T @ design
        information[:-1, -1] = information[-1, :-1]
        return gradient, information
