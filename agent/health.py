"""Keep a health file fresh, so that a supervisor such as Docker can see that the main loop is running.

The file is also touched while the coordinator is unreachable, because the agent keeps learning then.
"""

import contextlib
from pathlib import Path

from dqalms.errors import InputError

TOUCH_INTERVAL = 1.0  # seconds


class HealthFile:
    """A file whose modification time shows that the agent's main loop is still running."""

    def __init__(self, path: Path) -> None:
        """Check that the file can be written, and remove it.

        A file left by an earlier process would make this process look healthy before it has joined.
        """
        self._path, self._next_touch_at = path, 0.0
        try:
            path.touch()
            if not path.is_file() or path.stat().st_size:
                raise InputError(f"{path} is in use for something else: choose another --health-file")
            path.unlink()
        except OSError as error:
            raise InputError(
                f"cannot write {path} ({error.strerror}): choose another --health-file"
            ) from None

    def touch(self, now: float) -> None:
        if now >= self._next_touch_at:
            self._next_touch_at = now + TOUCH_INTERVAL
            with contextlib.suppress(OSError):  # the supervisor will see the file grow old
                self._path.touch()
