"""A sign of life for a supervisor, such as Docker: a file whose age tells whether the main loop turns.

It stays fresh while the coordinator is away, since the agent is still at work then.
"""

import contextlib
from pathlib import Path

from dqalms.errors import InputError

TOUCH_EVERY = 1.0


class HealthFile:
    def __init__(self, path: Path) -> None:
        """Leaves no file, since one from an earlier process would vouch for this one."""
        self._path, self._due = path, 0.0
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
        if now >= self._due:
            self._due = now + TOUCH_EVERY
            with contextlib.suppress(OSError):  # the file then ages, which is the supervisor's to judge
                self._path.touch()
