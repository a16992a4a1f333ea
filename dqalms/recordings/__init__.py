"""This package reads recordings of x and d from audio files, arrays, tables and I/Q files.

`inspect_recording` checks a recording in one pass, and `RecordingStream` then feeds it to an ADC. Neither
holds more than a block in memory, where the format allows that.
"""

from .delay import align, alignment_warnings
from .inspection import Recording, inspect_arrays, inspect_recording
from .responses import read_reference
from .streaming import RecordingStream, residual_blocks

__all__ = [
    "Recording",
    "RecordingStream",
    "align",
    "alignment_warnings",
    "inspect_arrays",
    "inspect_recording",
    "read_reference",
    "residual_blocks",
]
