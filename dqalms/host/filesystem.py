"""Where a user's state is kept, what may be done to a file, and how a folder is locked.

A lock ends with its process, however that ends.
"""

import atexit
import contextlib
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

RETRIES, PAUSE = 10, 0.05  # seconds. A virus scanner or an indexer has a new file open for less than that.
with warnings.catch_warnings(action="ignore"):  # of a system with no locks, where a marker file does as well
    import filelock

Unlock = Callable[[], None]


def state_home() -> Path:
    """XDG_STATE_HOME moves it on any system, even to a relative path, which platformdirs would ignore."""
    if chosen := os.environ.get("XDG_STATE_HOME"):
        return Path(chosen, "dqalms")
    from platformdirs import user_state_path

    return user_state_path("dqalms", appauthor=False)


def is_readable_by_all(path: Path) -> bool:
    """Never on Windows, where Python gives every file that mode, and the folder's access list decides."""
    return sys.platform != "win32" and bool(path.stat().st_mode & 0o007)


def check_writable(folder: Path) -> None:
    """Raises OSError. Not by `tempfile`, which on Windows answers a refusal by trying two billion names."""
    probe = folder / f".probe-{os.urandom(8).hex()}"
    probe.touch(exist_ok=False)
    probe.unlink()


def rename(path: Path, target: Path) -> Path:
    """In place of any `target`. Windows refuses while another program has either open, so wait a little."""
    for _ in range(RETRIES):
        try:
            return path.replace(target)
        except PermissionError:
            time.sleep(PAUSE)
    return path.replace(target)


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
