"""Keeps a live agent's resident memory near what it really holds."""

import contextlib
import ctypes

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as glibc's malloc.h numbers them
LARGE = 2**18  # bytes


def give_back_large_arrays() -> None:
    """Once glibc has seen a large array freed, it keeps such arrays on its heap, where they leave holes.

    That is a little faster, but a live agent has time to spare, and on a Pi no memory.
    """
    with contextlib.suppress(OSError, AttributeError, TypeError):  # another C library
        choose = ctypes.CDLL(None).mallopt
        choose(_MMAP_THRESHOLD, LARGE)
        choose(_TRIM_THRESHOLD, 8 * LARGE)
