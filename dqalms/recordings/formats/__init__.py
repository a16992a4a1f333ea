"""This package has a reader for each file format. Each imports its library only when a file needs it."""

from typing import TypeAlias

from ..tables.table import TableTrack
from ..track import MemoryTrack
from .audio import AudioTrack
from .hdf5 import DatasetTrack
from .logic import SigrokTrack, VcdTrack
from .matlab import VariableTrack
from .numpy_files import ArrayTrack
from .raw_iq import RawTrack
from .workbook import SheetTrack

StoredTrack: TypeAlias = (
    ArrayTrack
    | AudioTrack
    | DatasetTrack
    | MemoryTrack
    | RawTrack
    | SheetTrack
    | SigrokTrack
    | TableTrack
    | VcdTrack
    | VariableTrack
)
