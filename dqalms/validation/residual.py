"""Examine what a response leaves unexplained in an agent's excerpt of x and d."""

import numpy as np

from ..numeric import Array, power
from ..signals.filters import convolved

MIN_SAMPLES = 100  # the fewest in which to look for a nonlinearity
MIN_GAPS = 20  # the fewest separate gaps in d that can show that they depend on its level
CENSORED_POWER_RATIO = 2.0  # how much stronger the output must be in those gaps than elsewhere
EDGE_POWER_RATIO = 3.0  # how much stronger than elsewhere a residual at the edges of x must be
MAX_CORRELATION = 0.95  # the limit of the noise's correlation from one sample to the next


class Residual:
    """The predicted output and the measured d of an excerpt, in which a missing sample is exactly 0."""

    def __init__(self, excerpt: Array, response: Array) -> None:
        (x, d), taps = excerpt, len(response)
        output, d = (
            (convolved(x, response)[taps - 1 : len(x)], d[taps - 1 :]) if len(x) >= taps else (x[:0],) * 2
        )
        self._x = x[max(0, taps - 2) :]
        self._is_present, self._whole_output = d != 0, output
        self._output, self._d = output[self._is_present], d[self._is_present]

    def nonlinearity(self) -> float:
        """Return the fraction of the output that a polynomial explains better than a line, as when d
        saturates.
        """
        y, d = self._output, self._d
        if len(y) < MIN_SAMPLES or not y.std() > 0:
            return 0.0
        y, d = (y - y.mean()) / y.std(), (d - d.mean()) / y.std()
        shapes = np.stack([np.ones_like(y), y, power(y), y * np.abs(y), y * power(y)], axis=1)
        line, curve = (
            power(d - part @ np.linalg.lstsq(part, d)[0]).mean() for part in (shapes[:, :2], shapes)
        )
        # An error that the polynomial leaves mostly unexplained is noise or a slow tail.
        return float(line - curve) if curve < line / 2 else 0.0

    def censoring(self) -> float:
        """Return the error that follows if d is missing wherever it is large, as a fraction of the output.

        The noise that remains then pulls d towards 0, so the response shrinks by about the noise's share.
        """
        if np.count_nonzero(np.diff(self._is_present)) < 2 * MIN_GAPS or not self._d.var() > 0:
            return 0.0
        in_gaps = power(self._whole_output[~self._is_present] - self._output.mean()).mean()
        if not in_gaps > CENSORED_POWER_RATIO * self._output.var():
            return 0.0
        return float((self._d - self._output).var() / self._d.var()) ** 2

    def power_at_edges(self) -> float:
        """Return the residual's power just around the changes of x, or 0 unless it is far larger there.

        An edge that falls between two samples leaves such a residual. It lies where all the information is,
        so it harms the response as much as noise of that power would if it were everywhere.
        """
        if len(self._d) < MIN_SAMPLES or len(self._x) <= len(self._is_present):
            return 0.0
        weights = np.convolve(power(np.diff(self._x)), np.ones(3), "same")[self._is_present]
        left = power(self._d - self._output - np.mean(self._d - self._output))
        at_edges = float(weights @ left / (weights.sum() + 1e-300))
        return at_edges if at_edges > EDGE_POWER_RATIO * left.mean() else 0.0

    def noise_colour(self, size: int) -> Array:
        """Return the noise's spectrum over its mean, and at least 1, by a first-order model."""
        if len(self._d) < 8 or not (left := self._d - self._output).var() > 0:
            return np.ones(size)
        left = left - left.mean()
        # The correlation is lowered by what chance alone would give.
        correlation = np.vdot(left[:-1], left[1:]) / np.vdot(left, left).real
        strength = np.clip(abs(correlation) - 1 / np.sqrt(len(left)), 0, MAX_CORRELATION)
        pole = strength * np.sign(correlation)
        colour: Array = np.maximum((1 - strength**2) / power(np.fft.fft([1, -pole], size)), 1)
        return colour
