"""Recordings of x and d, as people save them: as sound, arrays, tables or I/Q.

`survey` checks a recording in one pass, and `RecordingStream` then plays it to an ADC. Neither
holds more than a block of it in memory, where its format allows that.
"""

from .delay import align, alignment_warnings
from .responses import read_reference
from .streaming import RecordingStream, residual_blocks
from .surveying import Recording, survey, survey_arrays

__all__ = [
    "Recording",
    "RecordingStream",
    "align",
    "alignment_warnings",
    "read_reference",
    "residual_blocks",
    "survey",
    "survey_arrays",
]
