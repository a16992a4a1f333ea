"""This package reads recordings of x and d from audio files, arrays, tables and I/Q files.

`inspect_recording` checks a recording in one pass, and `RecordingStream` then feeds it to an ADC. Neither
holds more than a block in memory, where the format allows that.
"""

from .delay import DelayFinder, alignment_warnings, with_drift
from .inspection import (
    Recording,
    inspect_arrays,
    inspect_recording,
    reaching_to_delay,
    with_converters,
    with_tracks,
    without_suspects,
)
from .responses import read_reference
from .streaming import RecordingStream, residual_blocks

__all__ = [
    "DelayFinder",
    "Recording",
    "RecordingStream",
    "alignment_warnings",
    "inspect_arrays",
    "inspect_recording",
    "reaching_to_delay",
    "read_reference",
    "residual_blocks",
    "with_converters",
    "with_drift",
    "with_tracks",
    "without_suspects",
]
