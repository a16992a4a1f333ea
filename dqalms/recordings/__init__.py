"""Recordings of x and d, as people save them: audio files, NumPy files and text tables.

`survey` checks a recording in one pass, and `stream` then plays it to an ADC. Neither holds
more than a block of it in memory.
"""

from .delay import find_delay, find_lead, with_drift
from .files import read_response
from .streaming import RecordingStream, stream
from .surveying import Recording, survey

__all__ = [
    "Recording",
    "RecordingStream",
    "find_delay",
    "find_lead",
    "read_response",
    "stream",
    "survey",
    "with_drift",
]
