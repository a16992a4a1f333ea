"""The ADC: any source in, blocks of quantized x and d out. Nothing after it knows which source.

Auto gain divides the signal by one number per GAIN_BLOCK samples and channel before it is quantized,
and multiplies the labels by it afterwards. That number includes the block's own samples, so the ADC
looks one block ahead. A simulated input's gain is its RMS so far; a real input's is the block's RMS.
"""

from dataclasses import dataclass

import numpy as np

from ..numeric import Array, power
from ..scenario.schema import Bits
from ..signals.filters import RunningMean
from ..signals.source import InputInfo, Source
from .quantizer import Quantizer, lloyd_max

GAIN_BLOCK = 64
GAIN_FORGETTING = 1 - 1 / 64  # per block: a simulated input's gain remembers about 4,000 samples
CARD_SILENCE = 1e-4  # −80 dB below full scale
# A recording counts as silent until x first comes this near to its overall power. A normalised step
# would fit the noise before that, and bands that the signal never excites would keep the error.
LEAD_IN = 1e-4
TINY = 1e-150


@dataclass(frozen=True)
class Channel:
    """One converter's output. Each array has shape (agents, trials, samples)."""

    samples: Array  # labels times gain: in the input's units
    gain: Array | None  # None with fixed gain; else constant over each gain block, and positive
    level: Array | None  # the RMS of each gain block, from which the gain was set

    def labels(self) -> Array:
        """In the quantizer's own units."""
        return self.samples if self.gain is None else self.samples / self.gain


@dataclass(frozen=True)
class Block:
    """All that an algorithm may see."""

    x: Channel
    d: Channel
    active: Array | None  # false in silence and until the delay line has refilled after a gap; None: all true
    phase: int = 0  # how far into its gain block the first sample lies


@dataclass(frozen=True)
class Analog:
    """What went in, for scoring only."""

    x: Array
    d: Array
    valid: Array | None  # false at gaps and just after them; None: all true


def adc_quantizer(bits: Bits, rescale_labels: bool) -> Quantizer | None:
    if bits == "full":
        return None
    return lloyd_max(bits).rescaled() if rescale_labels else lloyd_max(bits)


class Adc:
    def __init__(self, source: Source, info: InputInfo, taps: int, end: int) -> None:
        """Samples from index `end` on count as missing."""
        self._source, self._info, self._taps = source, info, taps
        self._quantizer: Quantizer | None = None
        self._auto_gain = False
        self._metered = info.kind != "simulated"
        self._loudness = RunningMean(GAIN_FORGETTING)
        self._ahead: list[Array] = []
        self._refilling = 0
        self._lead_in = LEAD_IN * info.power
        self.remaining = end
        self.hits: Array = np.zeros(0, int)  # how often x fell in each cell, first agent and trial

    def configure(self, quantizer: Quantizer | None, auto_gain: bool) -> None:
        self._quantizer, self._auto_gain = quantizer, auto_gain
        self._metered |= auto_gain  # and stays so, since samples have been read ahead
        self.hits = np.zeros(0 if quantizer is None else len(quantizer.labels), int)

    def restart(self) -> None:
        """Mark samples inactive until an empty delay line has filled."""
        self._refilling = self._taps - 1

    def read(self, count: int) -> tuple[Block, Analog]:
        phase = -self._ahead[0].shape[-1] % GAIN_BLOCK if self._ahead else 0
        if self._metered:
            analog, gain, level, missing, loud = self._take(count)
            valid = self._valid(missing, count)
            active = valid if loud.all() else loud[0] if valid is None else valid & loud[0]
            x, d = analog
        else:
            x, d = self._source.read(count)
            active = valid = self._valid(None, count)
        self.remaining -= count
        gains = list(zip(gain, level, strict=True)) if self._auto_gain else [(None, None)] * 2
        x_channel, cells = self._convert(x, *gains[0])
        if cells is not None and (active is None or active.any()):
            self.hits += np.bincount(cells[0, 0], minlength=len(self.hits))
        if active is not None:
            active = np.broadcast_to(active, x.shape)
        return Block(x_channel, self._convert(d, *gains[1])[0], active, phase), Analog(x, d, valid)

    def _convert(
        self, signal: Array, gain: Array | None, level: Array | None
    ) -> tuple[Channel, Array | None]:
        if self._quantizer is None:
            return Channel(signal, gain, level), None
        labels, cells = self._quantizer.quantize(signal if gain is None else signal * (1 / gain))
        return Channel(labels if gain is None else labels * gain, gain, level), cells

    def _valid(self, missing: Array | None, count: int) -> Array | None:
        if (missing is None or not missing.any()) and not self._refilling and count <= self.remaining:
            return None
        time = np.arange(count)
        usable_from = np.full((1, 1, count), self._refilling)
        valid = time < self.remaining
        if missing is not None:
            after_gaps = np.maximum.accumulate(np.where(missing[0], time + self._taps, 0), axis=-1)
            usable_from, valid = np.maximum(usable_from, after_gaps), valid & ~missing[1]
        self._refilling = max(0, int(usable_from.max()) - count)
        mask: Array = valid & (time >= usable_from)
        return mask

    def _take(self, count: int) -> list[Array]:
        """Meters whole gain blocks, so that gains do not depend on the size of a read."""
        have = self._ahead[0].shape[-1] if self._ahead else 0
        if have < count:
            fresh = self._meter(-((have - count) // GAIN_BLOCK))
            joined = (np.concatenate(pair, axis=-1) for pair in zip(self._ahead, fresh, strict=True))
            self._ahead = list(joined) if have else fresh
        taken = [array[..., :count] for array in self._ahead]
        self._ahead = [array[..., count:] for array in self._ahead]
        return taken

    def _meter(self, blocks: int) -> list[Array]:
        """Signal, gain, level, missing and loud, each (channels, agents, trials, samples)."""
        signal = np.stack(self._source.read(blocks * GAIN_BLOCK))
        if signal.ndim == 2:
            signal = signal[:, None, None]
        split = (*signal.shape[:-1], blocks, GAIN_BLOCK)
        if self._info.kind == "simulated":
            energy = np.vecdot(signal.reshape(split), signal.reshape(split)).real / GAIN_BLOCK
            gain = np.sqrt(self._loudness.push(energy))
            missing = np.zeros((2, 1, 1, signal.shape[-1]), bool)
            loud = np.ones((1, 1, 1, blocks), bool)
        else:
            missing = ~np.isfinite(signal)
            present: int | Array = GAIN_BLOCK
            if missing.any():
                signal[missing] = 0
                present = np.maximum(1, GAIN_BLOCK - missing.reshape(split).sum(axis=-1))
            energy = np.vecdot(signal.reshape(split), signal.reshape(split)).real / present
            gain = np.sqrt(energy)
            # Silence less its offset is a constant, so it is the variation that tells.
            variation = energy - power(signal.reshape(split).sum(axis=-1) / present)
            floor = CARD_SILENCE**2 if self._info.is_card else 0.0
            loud = (variation > floor + 1e-12 * energy)[:1]
            if self._lead_in:
                begun = np.logical_or.accumulate(variation[:1] > self._lead_in, axis=-1)
                loud, self._lead_in = loud & begun, 0.0 if begun.any() else self._lead_in
        gain, level, loud = (np.repeat(a, GAIN_BLOCK, axis=-1) for a in (gain + TINY, np.sqrt(energy), loud))
        return [signal, gain, level, missing, loud]
