"""Pass on the samples of real converters, which were quantized before dqalms saw them.

This is the second implementation of the ADC, beside the simulated one in `converter.py`. It has no gain,
pre-emphasis or detector of silence, since each of those would need the analog signal.
"""

import numpy as np

from ..signals.codes import Converters
from ..signals.source import InputInfo, Source
from .converter import GAIN_BLOCK, Adc, AnalogBlock, Block, Channel


class DeclaredAdc(Adc):
    """The two real converters of one agent. Its source gives the labels of their codes, with any offset."""

    def __init__(self, source: Source, info: InputInfo, taps: int, end: int, converters: Converters) -> None:
        super().__init__(source, info, taps, end)
        self._converters = converters
        self._unread = np.zeros((2, 0))

    def read(self, count: int) -> tuple[Block, AnalogBlock]:
        phase = -self._unread.shape[1] % GAIN_BLOCK
        if (needed := count - self._unread.shape[1]) > 0:  # sources are read in whole gain blocks
            self._unread = np.hstack([self._unread, self._source.read(needed + -needed % GAIN_BLOCK)])
        samples, self._unread = self._unread[:, None, None, :count], self._unread[:, count:]
        missing = np.isnan(samples)
        x, d = np.where(missing, 0, samples)
        valid = self._analog_gaps.whole(missing, count, self.remaining)
        active = self._gaps.whole(missing, count, self.remaining)
        self.remaining -= count
        # The histogram is that of x, unless only d has a converter.
        row = 0 if self._converters.x.thresholds else 1
        converter = self._converters[row]
        hits = np.bincount(converter.cells(samples[row][~missing[row]]), minlength=len(converter.labels))
        self.hits = self.hits + hits if len(self.hits) == len(hits) else hits
        block = Block(Channel(x, None, None), Channel(d, None, None), active, phase, active)
        return block, AnalogBlock(x, d, valid)
