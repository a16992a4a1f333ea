"""Van Vleck diffusion: h = w + μ·(p̂ − R̂·w), from correlations with the quantizer undone.

DQA-LMS corrects only the slope of the quantizer's effect on a correlation, and so stalls at a bias.
This inverts the whole curve. See docs/vanvleck.md.
"""

import math

import numpy as np

from ..adc import Block
from ..source import Array
from .base import Algorithm, Setup
from .change_detector import ChangeDetector
from .correlator import TINY, Correlator
from .lags import Lags
from .segments import Segment, Segmenter

SPEED = 8
FLOOR = 0.25
CHANCE = 0.5
SOFT = 4
DOUBT = 1.0


class VanVleck(Algorithm):
    needs_auto_gain = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._lags = Lags(setup.shape[-1], setup.is_complex)
        self._segments = Segmenter(setup)
        self._correlator = Correlator(setup, self._lags, self._segments.piece)
        self._detector = ChangeDetector(setup, self._lags, self._segments.length)
        self._stages = math.ceil(math.sqrt(setup.exchange_every) / 2)
        self._ready = False

    def load(self, block: Block, step_size: Array) -> None:
        self._segments.push(block)
        self._step_size, self._active = step_size, block.active

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        while (segment := self._segments.pop(stop)) is not None:
            self._learn(segment, w.conj())
            self._guard()
        if not self._ready:
            return w.copy()
        samples = (
            stop - start if self._active is None else self._active[..., start:stop].sum(-1, keepdims=True)
        )
        return w + self._move(self._p - self._lags.times(self._spectrum, w), self._step_size * samples)

    def _learn(self, segment: Segment, response: Array) -> None:
        correlator, lags = self._correlator, self._lags

        def gradient() -> Array:
            auto, cross = correlator.measured + correlator.correction
            return lags.forward(cross[..., : lags.taps] - lags.times(lags.forward(auto), response))

        before, known = gradient(), correlator.weight
        instrument, energy = correlator.add(segment)
        share = energy / (correlator.energy + TINY)
        innovation = (gradient() - before) * correlator.weight * (1 - share)
        variance = self._detector.noise(segment, instrument, response)
        rate = self._detector.limit(
            innovation, variance, before * correlator.weight * share, correlator.irregularity, energy
        )
        kept = 1 / np.maximum(1, rate * correlator.energy)
        self.kept = kept
        correlator.forget(kept)
        self._detector.forget(kept)

    def _guard(self) -> None:
        correlator, lags = self._correlator, self._lags
        measured, correction = correlator.measured, correlator.correction
        power = np.abs(measured[0, ..., :1])
        bands, change = lags.forward(np.stack([measured[0], correction[0]]) * lags.tapered)
        chance = np.sqrt(lags.taps / (correlator.samples + 1e-9))
        floor = power * correlator.distortion * (FLOOR * correlator.irregularity + CHANCE * chance)
        corrected = (bands + change).real
        wanted = (np.maximum(corrected / (power + TINY), 0) ** SOFT + (floor / (power + TINY)) ** SOFT) ** (
            1 / SOFT
        ) * power
        withdrawn = np.clip(
            (wanted - corrected) / (np.maximum(-change.real, 0) + 1e-3 * floor + TINY), 0, 1
        ) * (change.real < 0)
        auto, cross = lags.forward(measured) + (1 - withdrawn) * lags.forward(correction)
        self._spectrum = lags.forward(lags.pick(lags.back(auto), 0).conj())
        self._p = lags.back(cross)[..., : lags.taps].conj()
        self._largest = 1.1 * np.abs(self._spectrum).max(axis=-1, keepdims=True)
        bands = bands + (1 - withdrawn) * change
        doubt = np.maximum(np.abs(bands.imag) - bands.real, 0).max(axis=-1, keepdims=True)
        self._doubt = DOUBT * doubt * max(1, self._segments.length / self.setup.exchange_every)
        self._unit = SPEED / (lags.taps * power + TINY) if self.setup.normalised else 1.0
        self._ready = True

    def _move(self, gradient: Array, step: Array) -> Array:
        step = step * self._unit
        step = step / (1 + step * self._doubt)
        half = step * self._largest / 2
        centre = 1 + half
        residual = gradient * step
        total = move = residual / centre
        ratio = rho = half / centre
        for _ in range(self._stages - 1):
            residual = residual - move - step * self._lags.times(self._spectrum.real, move)
            factor = 1 / (2 - ratio * rho)
            move = ratio * factor * rho * move + 2 * factor / centre * residual
            rho = ratio * factor
            total = total + move
        return total
