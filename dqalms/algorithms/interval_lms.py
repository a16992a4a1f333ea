"""Implement interval LMS, for an x that is known exactly and a d of which only the codes are known.

A code says that d lay between two thresholds, lo and hi. With the prediction y = wᵀx + offset and Gaussian
noise of level σ, the update is LMS on the error that is expected in that cell:

    a, b = (lo − y)/σ, (hi − y)/σ           Z = Φ(b) − Φ(a)
    e    = σ·(φ(a) − φ(b))/Z
    h    = w + μ·x·e/‖x‖²
    σ²  ← σ²·(1 + NOISE_STEP·(a·φ(a) − b·φ(b))/Z)

Both steps climb the likelihood of interval regression, which generalises J. Tobin, "Estimation of
relationships for limited dependent variables", Econometrica, 1958. Nothing is assumed about the distribution
of x. The rule is not in the paper. See docs/explanations/codes.md.
"""

import math
from dataclasses import replace

import numpy as np

from ..adc.converter import Block
from ..numeric import Array
from ..signals.filters import RunningMean
from .base import LONG_TERM_FORGETTING, GaussianInput, Setup, StepBounds, UpdateRule

NOISE_STEP = 0.005
MIN_NOISE = 0.003  # the floor under σ, as a fraction of the output's level; the steps shrink with σ
OUTLIER_DEVIATIONS = 4.0  # a cell that is further than this from the prediction counts as only this far
FAR = 40.0  # standard deviations, beyond which φ is zero
# A threshold that is this many standard deviations of d from zero corrects the gain at half the full rate.
HALF_RATE_DISTANCE = 0.1
LEVEL_MEMORY = 4096  # the samples over which the level of the output is averaged


def cell_moments(a: float, b: float) -> tuple[float, float]:
    """Return the mean of a unit Gaussian that is known to lie between a and b, and its mean square less 1."""
    sign = 1.0
    if a + b > 0:  # Z is computed in the lower tail, where it cannot cancel to zero
        a, b, sign = -b, -a, -1.0
    if b < -OUTLIER_DEVIATIONS:
        a, b = a - b - OUTLIER_DEVIATIONS, -OUTLIER_DEVIATIONS
    a, b = max(a, -FAR), min(b, FAR)
    if b - a < 1e-6:
        return sign * b, b * b - 1
    density_a, density_b = math.exp(-a * a / 2), math.exp(-b * b / 2)
    mass = math.sqrt(math.pi / 2) * (math.erfc(-b / math.sqrt(2)) - math.erfc(-a / math.sqrt(2)))
    return sign * (density_a - density_b) / mass, (a * density_a - b * density_b) / mass


class IntervalLms(UpdateRule):
    """Interval LMS. It runs one agent and one trial, as any measured input does."""

    compensates = True
    reads_codes = True
    needs_exact_x = True
    measured_step_size = 0.3

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        assert setup.converters is not None and setup.shape[:2] == (1, 1)
        self._converter = converter = setup.converters.d
        self._edges = [-math.inf, *converter.thresholds, math.inf]
        self._centre = float(np.mean(converter.thresholds))
        # The offset and σ are this agent's own, and are not sent to its neighbours.
        self._offset, self._sigma = self._centre, float(np.ptp(converter.labels)) / 2
        self._x_mean = RunningMean(LONG_TERM_FORGETTING)
        self._earlier_x_mean = 0.0
        self._output_power = 0.0  # the recent power of wᵀx for a w of unit norm
        self._samples = 0

    def load(self, block: Block, step_size: Array) -> None:
        # The mean of x counts as a part of the offset, since it would slow the taps down.
        self._means = self._x_mean.push(block.x.samples, block.active)
        super().load(replace(block, x=replace(block.x, samples=block.x.samples - self._means)), step_size)
        self._norms = np.sqrt(self.line.energies()[0, 0])
        # While x has been constant, its regressors hold only rounding errors.
        self.steps = self.steps * (self._norms > 1e-9 * np.abs(self._means))
        self._cells = self._converter.cells(block.d.samples[0, 0])
        self._offset_step = float(step_size[0, 0, 0]) / self.setup.shape[-1]

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        h, offset, sigma, edges = w[0, 0].copy(), self._offset, self._sigma, self._edges
        regressors, steps = self.regressors[0, 0], self.steps[0, 0]
        samples = start + np.flatnonzero(steps[start:stop])
        if not len(samples):
            return w.copy()
        x_mean = float(self._means[0, 0, stop - 1])
        offset += (x_mean - self._earlier_x_mean) * float(h.sum())  # since the regressors have moved with it
        self._earlier_x_mean = x_mean
        outputs, errors = np.empty((2, len(samples)))
        for n, (i, cell) in enumerate(zip(samples.tolist(), self._cells[samples].tolist(), strict=True)):
            x = regressors[i]
            outputs[n] = output = float(h @ x)
            y = output + offset
            mean, excess = cell_moments((edges[cell] - y) / sigma, (edges[cell + 1] - y) / sigma)
            errors[n] = e = sigma * mean
            h += (steps[i] * e) * x
            offset += self._offset_step * e
            sigma *= math.sqrt(1 + NOISE_STEP * excess)
        level = self._output_level(h, outputs)
        sigma = max(sigma, MIN_NOISE * level, 1e-100)

        # The codes of the two outer cells stay the same if w, σ and the offset all grow by one factor. So
        # nothing would take back the energy that the noise of their steps adds to h.
        is_outer = self._cells[samples] % (len(edges) - 2) == 0
        added = float((steps[samples] * errors * self._norms[samples]) ** 2 @ is_outer)
        factor = math.exp(-min(added / (float(h @ h) + 1e-200), 1) / 2)
        if self.setup.unit_energy:
            factor = 1 / (float(np.linalg.norm(h)) or 1)
        elif len(self._converter.thresholds) == 1:
            own_offset = offset - x_mean * float(h.sum())
            error = self._gain_error(math.hypot(level, sigma), own_offset)
            factor *= 1 + min(0.5, len(samples) * self._offset_step) * min(max(error, -1), 1)
        self._offset, self._sigma = self._centre + factor * (offset - self._centre), factor * sigma
        return np.reshape(factor * h, w.shape)

    def _output_level(self, h: Array, outputs: Array) -> float:
        """Return the RMS of the output of h, given the latest outputs."""
        self._samples = min(self._samples + len(outputs), max(LEVEL_MEMORY, len(outputs)))
        norm = float(h @ h)
        energy = float(outputs @ outputs) / (norm + 1e-200)
        self._output_power += (energy - len(outputs) * self._output_power) / self._samples
        return math.sqrt(self._output_power * norm)

    def _gain_error(self, d_level: float, own_offset: float) -> float:
        """Return the fraction by which the gain should grow, where d has only one threshold.

        Such codes cannot tell it. It follows from the stated level or else from the assumption that d has no
        offset of its own. A threshold at zero tells nothing, and leaves the gain to the neighbours.
        """
        (threshold,), rms = self._converter.thresholds, self._converter.rms
        if rms:
            return rms / d_level - 1
        return own_offset * threshold / (threshold**2 + (HALF_RATE_DISTANCE * d_level) ** 2)

    @classmethod
    def step_bounds(cls, source: GaussianInput) -> StepBounds | None:
        """Return the bounds of normalised LMS, which this rule becomes as its cells narrow."""
        return StepBounds(2.0 * source.taps, 2.0) if source.normalised else None
