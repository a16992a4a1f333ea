"""Estimate a response from scarce data, with the prior that it decays smoothly.

This is kernel-regularised least squares, as in T. Chen, H. Ohlsson and L. Ljung, "On the estimation of
transfer functions, regularizations and Gaussian processes – Revisited", Automatica, 2012. From an onset on,
the prior covariance of taps i and j is their "diagonal/correlated" kernel,

    K[i, j] = (σ²/ridge) · exp(−(i + j)/decay) · exp(−|i − j|/smoothness).

Its parameters are those under which the samples are most likely. That needs only the correlation sums.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..numeric import Array, power
from ..signals.filters import Transform, hermitian_spectrum
from .statistics import CorrelationSums

MAX_LAGS = 12_288  # a longer filter would take too much time and memory
# A longer response is interpolated between this many of its taps, which lie closest together at its start.
MAX_KNOTS = 400
MAX_MATRIX_LAGS = 1600  # beyond this, multiplying by FFT is faster than forming R
BEFORE_ONSET = 1e-3  # the expected size of a tap before the onset, as a fraction of one just after it
ROUNDING = 1e-12  # the least residual, as a fraction of d's energy; the sums are no more exact


class Prior(NamedTuple):
    """The parameters of the kernel. All but the ridge are in samples."""

    ridge: float
    decay: float
    smoothness: float
    onset: int = 0


@dataclass(frozen=True)
class SmoothFit:
    """The most likely response under a prior, with its uncertainty."""

    prior: Prior
    response: Array
    covariance_root: (
        Array  # (knots, lags): the covariance of the taps is the sum of these rows' outer products
    )
    noise: float  # the power of the noise in d
    parameters: float  # the degrees of freedom that the fit has used up

    @property
    def share_beyond_lags(self) -> float:
        """The share of the response's energy that the prior expects after the last lag."""
        return float(np.exp(-2 * (len(self.response) - self.prior.onset) / self.prior.decay))

    def variance(self, size: int) -> Array:
        """Return the variance of the response at each frequency, in the FFT's order."""
        lags = len(self.response)
        fft = Transform(2 * lags, np.iscomplexobj(self.response))
        spectrum = sum(power(fft.forward(row)) for row in self.covariance_root)
        return np.abs(hermitian_spectrum(fft.inverse(np.asarray(spectrum))[:lags], size))


class SmoothModel:
    """The normal equations of some sums, in terms of the response's values at the knots."""

    def __init__(self, sums: CorrelationSums, count: float) -> None:
        """Set up the equations for centred sums over `count` samples, which may be weighted."""
        self._sums, self._count = sums, count
        lags, knots = sums.lags, np.arange(min(sums.lags, MAX_KNOTS))
        self._knots = knots + np.round((lags - len(knots)) * (knots / MAX_KNOTS) ** 3)
        self._knots[-1] = lags - 1
        self._basis = np.array([np.interp(np.arange(lags), self._knots, knots == k) for k in knots])
        if lags <= MAX_MATRIX_LAGS:
            self._matrix = self._basis @ sums.matrix() @ self._basis.T
        else:
            self._matrix = self._basis @ np.array([sums.times(row) for row in self._basis]).T
        self._cross = self._basis @ sums.cross

    def best_prior(self) -> Prior:
        """Return the prior under which the samples are most likely."""
        lags = self._sums.lags
        starts = [
            self._prior_with_snr(snr, decay, smoothness)
            for snr, decay in itertools.product((10, 1e4), (lags / 40, lags / 10, lags / 3))
            for smoothness in (1, decay)
        ]
        prior = self._refined(min(starts, key=self._cost))
        # A response often starts with a jump after a dead time, which a smooth prior would blur.
        sizes = np.abs(self.fit(prior).response)
        guess = int((sizes >= 0.3 * sizes.max()).argmax())
        for steps in ((1, 2, 4, 8, 16, 32), (1, 2, 3)):
            onsets = {guess, *(guess + sign * step for step in steps for sign in (-1, 1))}
            shifted = (_with_onset(prior, onset) for onset in sorted(onsets) if 0 <= onset < lags)
            if (best := min([prior, *shifted], key=self._cost)).onset == prior.onset:
                break
            prior, guess = self._refined(best), best.onset
        return prior

    def fit(self, prior: Prior) -> SmoothFit:
        envelope, precision = self._envelope(prior), self._precision(prior)
        factor = self._cholesky_factor(envelope, precision)
        inverse = np.linalg.inv(factor[:-1, :-1])
        root = (inverse.conj() * envelope) @ self._basis
        response = factor[-1, :-1].conj() @ root
        parameters = len(envelope) - float(np.vdot(inverse, inverse @ precision).real)
        noise = self._sums.residual(response) / max(self._count - parameters - 1, 1)
        return SmoothFit(prior, response, np.sqrt(noise) * root, noise, parameters)

    def penalised_residual(self, prior: Prior) -> float:
        """Return the residual's energy plus the prior's penalty, which is about the noise in all samples."""
        return float(self._cholesky_factor(self._envelope(prior), self._precision(prior))[-1, -1].real ** 2)

    def _cost(self, prior: Prior) -> float:
        """Return −2·log of the marginal likelihood, apart from a constant, at the most likely noise power."""
        try:
            diagonal = self._cholesky_factor(self._envelope(prior), self._precision(prior)).diagonal().real
        except np.linalg.LinAlgError:  # the ridge is below the rounding error
            return np.inf
        prior_log_determinant = np.log(prior.ridge / self._innovations(prior)[1]).sum()
        logs = 2 * np.log(diagonal)
        return float((self._count - 1) * logs[-1] + logs[:-1].sum() - prior_log_determinant)

    def _refined(self, prior: Prior) -> Prior:
        from scipy.optimize import minimize

        def prior_at(logs: Array) -> Prior:
            ridge, decay, smoothness = np.exp(logs).tolist()
            return Prior(ridge, min(max(decay, 0.5), 4 * self._sums.lags), min(smoothness, 1e6), prior.onset)

        def cost(logs: Array) -> float:
            return self._cost(prior_at(logs))

        start = np.log(prior[:3])
        simplex = np.vstack([start, start + np.diag([2.0, 0.5, 1.5])])
        options: Any = {"initial_simplex": simplex, "xatol": 0.5, "fatol": 0.5, "maxfev": 80}
        return prior_at(minimize(cost, start, method="Nelder-Mead", options=options).x)

    def _prior_with_snr(self, snr: float, decay: float, smoothness: float) -> Prior:
        """Return the prior that expects this ratio of the output's power to the noise's."""
        envelope = self._envelope(Prior(1.0, decay, smoothness))
        correlation = np.exp(-np.abs(np.subtract.outer(self._knots, self._knots)) / smoothness)
        output = float((envelope @ (self._matrix * correlation) @ envelope).real)
        return Prior(max(output / (snr * self._count), 1e-200), decay, smoothness)

    def _envelope(self, prior: Prior) -> Array:
        since = self._knots - prior.onset
        # The floor keeps denormal numbers, which are slow, out of the factorisation.
        return np.where(since < 0, BEFORE_ONSET, np.exp(-(since / prior.decay).clip(0, 30)))

    def _innovations(self, prior: Prior) -> tuple[Array, Array]:
        """Return each knot's correlation with the one before, and the variance that this leaves open."""
        correlations = np.exp(-np.diff(self._knots, prepend=-np.inf) / prior.smoothness)
        correlations[: np.searchsorted(self._knots, prior.onset) + 1] = 0
        return correlations, 1 - correlations**2

    def _precision(self, prior: Prior) -> Array:
        """Return σ²·K⁻¹ without the envelope. It is tridiagonal, since the taps form a Markov chain."""
        correlations, variances = self._innovations(prior)
        weights = prior.ridge / variances
        precision = np.diag(weights + np.append((correlations**2 * weights)[1:], 0))
        later = np.arange(1, len(weights))
        precision[later, later - 1] = precision[later - 1, later] = -(correlations * weights)[1:]
        return precision

    def _cholesky_factor(self, envelope: Array, precision: Array) -> Array:
        """Factorise [[R + σ²·K⁻¹, p], [pᴴ, Σ|d|²]]. The last entry's square is the penalised residual."""
        joint = np.empty((len(envelope) + 1,) * 2, self._matrix.dtype)
        joint[:-1, :-1] = envelope[:, None] * self._matrix * envelope + precision
        joint[:-1, -1] = envelope * self._cross
        joint[-1, :-1] = joint[:-1, -1].conj()
        joint[-1, -1] = (1 + ROUNDING) * self._sums.energy
        # Where x leaves a band empty, rounding can make R slightly negative.
        joint[np.diag_indices(len(envelope))] += (
            ROUNDING * self._sums.raw_x_energy * self._basis.sum(axis=1) ** 2 * envelope**2
        )
        return np.linalg.cholesky(joint)


def _with_onset(prior: Prior, onset: int) -> Prior:
    """Return the prior with another onset, and the same envelope after it."""
    growth = np.exp(np.clip(2 * (onset - prior.onset) / prior.decay, -20, 20))
    return prior._replace(onset=onset, ridge=float(prior.ridge * growth))
