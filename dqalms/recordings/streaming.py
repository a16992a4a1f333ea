"""A surveyed recording as a Source."""

import numpy as np

from ..errors import InputError
from ..numeric import Array
from ..signals.resampling import Slider
from .signal_statistics import Signal
from .surveying import Recording


class SignalReader:
    """Samples 0 to `end` of one signal, less its offset, after `lead` missing ones; then NaN for ever."""

    def __init__(self, signal: Signal, is_complex: bool, end: int, lead: int = 0) -> None:
        self._track = signal.track
        self._blocks = signal.track.blocks()
        self._dtype = complex if is_complex else float
        self._offset = complex(*signal.offset) if is_complex else signal.offset[0]
        # Read now, while the coordinator is patient: a workbook or a MATLAB file takes seconds to open.
        self._held: Array = self._next_block() - self._offset
        self._left = end
        self._lead = lead

    def read(self, count: int) -> Array:
        samples = np.full(count, np.nan, self._dtype)
        filled = min(self._lead, count)
        self._lead -= filled
        while filled < count and self._left:
            if not len(self._held):
                self._held = self._next_block() - self._offset
            taken = min(count - filled, len(self._held), self._left)
            samples[filled : filled + taken] = self._held[:taken]
            self._held = self._held[taken:]
            self._left -= taken
            filled += taken
        return samples

    def _next_block(self) -> Array:
        try:
            return next(self._blocks)
        except (StopIteration, OSError):
            raise InputError(f"{self._track.path} changed or vanished while in use; run again") from None

    def close(self) -> None:
        self._left = 0
        self._blocks.close()


class RecordingStream:
    """x and d of a recording. Time is d's, so the first `delay` samples of x are missing."""

    def __init__(self, recording: Recording, delay: int) -> None:
        info = recording.info
        if not 0 <= delay < info.length:
            raise InputError(
                f"a delay of {delay:,} samples does not fit {info.label}, which has {info.length:,}; "
                "give --delay a number from 0 to below that, or auto"
            )
        self._x = SignalReader(recording.x, info.is_complex, info.length - delay, lead=delay)
        self._read_x = Slider(self._x.read, recording.drift).read if recording.drift else self._x.read
        self._d = SignalReader(recording.d, info.is_complex, info.length)

    def read(self, count: int) -> tuple[Array, Array]:
        return self._read_x(count), self._d.read(count)

    def close(self) -> None:
        self._x.close()
        self._d.close()


def stream(recording: Recording, delay: int) -> RecordingStream:
    return RecordingStream(recording, delay)
