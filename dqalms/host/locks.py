"""Locks that keep a folder for one process, and that end with it, however it ends."""

import atexit
import contextlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path

with warnings.catch_warnings(action="ignore"):  # of a system with no locks, where a marker file does as well
    import filelock

Unlock = Callable[[], None]


def lock_file(path: Path) -> Unlock:
    """Raises BlockingIOError if another process has it."""
    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BlockingIOError from None
    atexit.register(lock.release)  # which also keeps it from the garbage collector
    return lock.release


def lock_folder(path: Path) -> Unlock:
    """Raises BlockingIOError if another process has it.

    The folder itself is locked where that can be done: it leaves no file, and every release does so.
    Windows and some network file systems cannot, so there it is a file inside.
    """
    with contextlib.ExitStack() as stack:
        try:
            stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
            is_ours = filelock.lock_descriptor(descriptor, blocking=False)
        except OSError:
            return lock_file(path / ".lock")
        if not is_ours:
            raise BlockingIOError
        return stack.pop_all().close
