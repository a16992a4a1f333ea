"""Tell the C library which freed arrays to keep for reuse, and which to return to the system."""

import contextlib
import ctypes

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # the parameter numbers in glibc's malloc.h


def keep_small_arrays(limit: int) -> None:
    """Make glibc reuse the memory of arrays up to this many bytes, and return larger ones to the system.

    Fresh memory costs a page fault for every 4 kB, which would take a third of an agent's time. But large
    arrays fragment the heap, and a Pi has little memory. This affects the whole process.
    """
    with contextlib.suppress(OSError, AttributeError, TypeError):  # the C library is not glibc
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, limit)
        mallopt(_TRIM_THRESHOLD, 8 * limit)
        mallopt(_ARENA_MAX, 1)  # or else each thread would keep arrays of its own
