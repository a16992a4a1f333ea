"""Cut the ADC's output into segments of whole gain blocks, independently of the size of each read."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...adc.converter import GAIN_BLOCK, Block, gain_blocks
from ...numeric import Array, power
from ..base import Setup


@dataclass(frozen=True)
class Segment:
    """Consecutive samples, with the taps − 1 samples on either side that they are correlated with.

    The first axis of `signal`, `gain` and `level` is x, then d. The axes of agents and trials follow.
    """

    signal: Array  # (2, ..., length + 2·(taps − 1)), quantized, in the input's units
    gain: Array  # the same shape
    usable: Array  # (..., length): true where the input was active while the sample passed every tap
    # The RMS of each gain block in the newest `length` samples has the shape (2, ..., blocks).
    level: Array
    active: Array  # (..., blocks): the active fraction of each block


class Segmenter:
    """A buffer that takes the ADC's output in any amounts, and returns it in whole segments."""

    def __init__(self, setup: Setup) -> None:
        *lead, taps = setup.shape
        span = 1 << (taps - 1).bit_length()
        # Long rounds need no frequent updates, and an update costs more than its samples do.
        rounds = setup.exchange_every * (4 if setup.gain_follows_blocks else 1)
        self.length = max(GAIN_BLOCK, span, min(2 * span, 128), min(1 << rounds.bit_length() - 1, 2048))
        # Speech keeps its spectrum over a piece, but hardly over a whole segment.
        piece = max(GAIN_BLOCK, min(2 * span, 128), span // 2)
        self.piece_length = piece if setup.gain_follows_blocks else self.length
        self._margin = taps - 1
        self._restores_power = setup.gain_follows_blocks and setup.quantizer is not None
        self._unit_power = 1.0 if setup.quantizer is None else setup.quantizer.output_power(1.0) ** -0.5
        past = (2, *lead, 2 * self._margin)
        # These are the signal, gain and activity before the next segment. The queue holds the same, with the
        # level, for the samples to come.
        self._past = [
            np.zeros(past, complex if setup.is_complex else float),
            np.zeros(past),
            np.ones(past[1:], bool),
        ]
        self._queue: list[list[Array]] = []
        # Where the next segment starts, counted from the first sample of the latest block.
        self._next_segment_start = 0
        self._loaded = 0

    def push(self, block: Block) -> None:
        x, d = block.x, block.d
        active = np.ones(x.samples.shape, bool) if block.active is None else block.active
        signals = np.stack([x.samples, d.samples])
        if x.gain is None or d.gain is None or x.level is None or d.level is None:  # the gain is fixed
            arrays = [signals, *np.ones((2, *signals.shape))]
        else:
            arrays = [signals, np.stack([x.gain, d.gain]), np.stack([x.level, d.level])]
        self._next_segment_start = (
            self._next_segment_start - self._loaded if self._loaded else -block.phase % GAIN_BLOCK
        )
        self._loaded = x.samples.shape[-1]
        self._queue.append([array[..., max(0, self._next_segment_start) :] for array in (*arrays, active)])

    def pop(self, stop: int) -> Segment | None:
        """Return the next segment if it ends by sample `stop` of the latest block, or else None."""
        if self._next_segment_start + self.length > stop:
            return None
        self._next_segment_start += self.length
        queued = self._queue[0]
        if len(self._queue) > 1:
            queued = [np.concatenate(parts, axis=-1) for parts in zip(*self._queue, strict=True)]
        self._queue = [[array[..., self.length :] for array in queued]]
        signal, gain, level, active = (array[..., : self.length] for array in queued)
        level = level[..., ::GAIN_BLOCK]
        signal = signal * self._unit_power
        if self._restores_power:  # speech overloads the quantizer in one block, and just spans it in the next
            labels = gain_blocks(signal / gain)
            signal = (labels * (level / np.sqrt(power(labels).mean(axis=-1)))[..., None]).reshape(
                signal.shape
            )
        joined = [
            np.concatenate(pair, axis=-1) for pair in zip(self._past, (signal, gain, active), strict=True)
        ]
        self._past = [array[..., self.length :] for array in joined]
        usable = joined[2][..., self._margin :]
        if usable.all():
            usable = usable[..., : self.length]
        else:
            usable = np.asarray(sliding_window_view(usable, self._margin + 1, axis=-1).all(axis=-1))
        return Segment(joined[0], joined[1], usable, level, gain_blocks(active).mean(axis=-1))
