"""Find the user's state folder, check permissions, rename files and lock folders on any system.

A lock is released when its process ends, however it ends.
"""

import atexit
import contextlib
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

# A virus scanner or an indexer holds a new file for less than these retries take.
RETRIES, RETRY_PAUSE = 10, 0.05
# About a system without locks, where a marker file works as well.
with warnings.catch_warnings(action="ignore"):
    import filelock

Unlock = Callable[[], None]


def state_home() -> Path:
    """Return the folder for the user's keys and state.

    XDG_STATE_HOME overrides it on any system, even with a relative path, which platformdirs would ignore.
    """
    if chosen := os.environ.get("XDG_STATE_HOME"):
        return Path(chosen, "dqalms")
    from platformdirs import user_state_path

    return user_state_path("dqalms", appauthor=False)


def is_readable_by_all(path: Path) -> bool:
    """Return whether other users have access to a file.

    This is always False on Windows, where the folder's access list decides and the file's mode means nothing.
    """
    return sys.platform != "win32" and bool(path.stat().st_mode & 0o007)


def check_writable(folder: Path) -> None:
    """Raise OSError if no file can be created in the folder.

    This avoids `tempfile`, which on Windows tries two billion names when permission is denied.
    """
    probe = folder / f".probe-{os.urandom(8).hex()}"
    probe.touch(exist_ok=False)
    probe.unlink()


def drop_cache(file: BinaryIO) -> None:
    """Drop a synced file from the page cache, so that a small change to it causes only a small write.

    Linux caches a file in pieces of up to megabytes, and marks a whole piece as changed.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def rename(path: Path, target: Path) -> Path:
    """Rename a file, replacing `target`. Retry briefly, since Windows refuses while either file is open."""
    for _ in range(RETRIES):
        try:
            return path.replace(target)
        except PermissionError:
            time.sleep(RETRY_PAUSE)
    return path.replace(target)


def lock_file(path: Path) -> Unlock:
    """Lock a file and return the function that unlocks it. Raise BlockingIOError if it is already locked."""
    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BlockingIOError from None
    atexit.register(lock.release)  # this also keeps the lock from being garbage-collected
    return lock.release


def lock_folder(path: Path) -> Unlock:
    """Lock a folder and return the function that unlocks it. Raise BlockingIOError if it is already locked.

    The folder itself is locked where possible, which leaves no file and is what every release does. Windows
    and some network file systems cannot do that, so there a file inside it is locked.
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
