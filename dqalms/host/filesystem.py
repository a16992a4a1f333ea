"""Where a user's state is kept, and what may be done to a file."""

import os
import sys
import time
from pathlib import Path

RETRIES, PAUSE = 10, 0.05  # seconds. A virus scanner or an indexer has a new file open for less than that.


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
