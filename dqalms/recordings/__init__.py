"""Recordings of x and d, as people save them: as sound, arrays, tables or I/Q.

`survey` checks a recording in one pass, and `stream` then plays it to an ADC. Neither holds
more than a block of it in memory, where its format allows that.
"""

from .delay import find_delay, find_lead, with_drift
from .responses import read_reference
from .streaming import RecordingStream, stream
from .surveying import Recording, survey

__all__ = [
    "Recording",
    "RecordingStream",
    "find_delay",
    "find_lead",
    "read_reference",
    "stream",
    "survey",
    "with_drift",
]
