"""Raise the limit on open files, and pass open files to a child process."""

import contextlib
import errno
import os
import sys

MAX_OPEN_FILES = 8192  # enough for the largest network, and below the 10,240 that macOS allows


def raise_file_limit() -> int:
    """Raise the limit on open files as far as allowed, and return it. On macOS it starts at only 256."""
    if sys.platform != "win32":
        with contextlib.suppress(ImportError):
            import resource

            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            allowed = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
            if soft != resource.RLIM_INFINITY and soft < allowed:
                try:
                    resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
                except (ValueError, OSError):  # macOS may report no limit and still enforce one
                    return soft
            return allowed
    return MAX_OPEN_FILES


def take_stdin() -> int:
    """Move standard input to a new descriptor and return that, leaving an empty file in its place.

    On Windows, importing NumPy or SciPy inspects standard input, and hangs while another thread or process is
    waiting to read from it.
    """
    if sys.__stdin__ is None:  # descriptor 0 may then be any file
        raise OSError(errno.EBADF, "it is closed")
    taken, empty = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(empty, 0)
    os.close(empty)
    return taken


def share_with_child(descriptor: int) -> int:
    """Return the number by which a `ChildProcess` inherits this file, and which it passes to
    `open_shared_file`.
    """
    if sys.platform == "win32":
        import msvcrt

        os.set_inheritable(descriptor, True)
        return msvcrt.get_osfhandle(descriptor)
    return descriptor


def open_shared_file(number: int) -> int:
    """Return a descriptor for a file that the parent process has shared."""
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.open_osfhandle(number, os.O_RDONLY)
    return number
