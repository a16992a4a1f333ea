"""Recordings of x and d, as people save them: as sound, arrays, tables or I/Q.

`survey` checks a recording in one pass, and `stream` then plays it to an ADC. Neither holds
more than a block of it in memory, where its format allows that.
"""

from .delay import align, alignment_warnings
from .residual import residual_blocks
from .responses import read_reference
from .streaming import RecordingStream, stream
from .surveying import Recording, survey, survey_arrays

__all__ = [
    "Recording",
    "RecordingStream",
    "align",
    "alignment_warnings",
    "read_reference",
    "residual_blocks",
    "stream",
    "survey",
    "survey_arrays",
]
