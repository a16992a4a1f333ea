"""Pass on the samples of real converters, which were quantized before dqalms saw them.

This is the second implementation of the ADC, beside the simulated one in `converter.py`. It has no gain and
no pre-emphasis, since those would need the analog signal.
"""

import numpy as np

from ..numeric import Array
from ..signals.codes import Converters
from ..signals.source import InputInfo, Source
from .converter import GAIN_BLOCK, Adc, AnalogBlock, Block, Channel, block_statistics


class DeclaredAdc(Adc):
    """The two real converters of one agent. Its source gives the labels of their codes, with any offset."""

    def __init__(self, source: Source, info: InputInfo, taps: int, end: int, converters: Converters) -> None:
        super().__init__(source, info, taps, end)
        self._converters = converters
        self._peak_power = 0.0

    def read(self, count: int) -> tuple[Block, AnalogBlock]:
        phase = self._phase()
        samples, missing, level, loud = self._take(count)
        x, d = samples
        valid = self._analog_gaps.whole(missing, count, self.remaining)
        whole = self._gaps.whole(missing, count, self.remaining)
        self.remaining -= count
        # The histogram is that of x, unless only d has a converter.
        row = 0 if self._converters.x.thresholds else 1
        converter = self._converters[row]
        hits = np.bincount(converter.cells(samples[row][~missing[row]]), minlength=len(converter.labels))
        self.hits = self.hits + hits if len(self.hits) == len(hits) else hits
        active = loud if whole is None else whole & loud
        block = Block(Channel(x, None, level), Channel(d, None, None), active, phase, whole)
        return block, AnalogBlock(x, d, valid)

    def _meter(self, blocks: int) -> list[Array]:
        """Read whole gain blocks. Return x and d, their gaps, the peak level of x, and where x is loud."""
        samples = np.stack(self._source.read(blocks * GAIN_BLOCK))[:, None, None]
        missing = np.isnan(samples)
        samples[missing] = 0
        mean, energy, has_gap = block_statistics(samples[0], missing[0])
        # Codes may stand still while the signal behind them does not, so only an exact x can show silence.
        loud = np.ones(mean.shape, bool)
        if not self._converters.x.thresholds:
            loud = self.silence_detector.loud(mean, energy, has_gap)
        # The peak level limits the normalised step, which would be enormous if x suddenly became small.
        level = np.sqrt(np.maximum.accumulate(np.maximum(energy - mean**2, self._peak_power), axis=-1))
        self._peak_power = float(level.max() ** 2)
        return [samples, missing, *(np.repeat(each, GAIN_BLOCK, axis=-1) for each in (level, loud))]
