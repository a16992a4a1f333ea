"""Open files: how many there may be, and handing one to a child."""

import contextlib
import errno
import os
import sys

MOST_FILES = 8192  # enough for the largest network, and below the 10,240 that macOS allows


def raise_file_limit() -> int:
    """As far as it may go: macOS starts a program with only 256. Returns how many may now be open."""
    if sys.platform != "win32":
        with contextlib.suppress(ImportError):
            import resource

            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            allowed = MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, MOST_FILES)
            if soft != resource.RLIM_INFINITY and soft < allowed:
                try:
                    resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
                except (ValueError, OSError):  # macOS may call the limit infinite, and still have one
                    return soft
            return allowed
    return MOST_FILES


def take_stdin() -> int:
    """Moves standard input to a descriptor of its own, which it returns, and leaves an empty one.

    On Windows, loading NumPy or SciPy looks at standard input, and hangs while another thread or
    process waits to read from it.
    """
    if sys.__stdin__ is None:  # descriptor 0 may then be any file
        raise OSError(errno.EBADF, "it is closed")
    taken, empty = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(empty, 0)
    os.close(empty)
    return taken


def lend(descriptor: int) -> int:
    """The number by which a `Child` inherits this file, and which it passes to `borrow`."""
    if sys.platform == "win32":
        import msvcrt

        os.set_inheritable(descriptor, True)
        return msvcrt.get_osfhandle(descriptor)
    return descriptor


def borrow(number: int) -> int:
    """A descriptor for what the parent has lent."""
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.open_osfhandle(number, os.O_RDONLY)
    return number
