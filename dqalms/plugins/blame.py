"""An error in a user's code, as one line that says where."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

USERS_FILES: set[str] = set()  # as their code objects name them


class PluginError(InputError):
    def __init__(self, file: str, line: int | None, what: str) -> None:
        super().__init__(f"{Path(file).name}{f', line {line}' if line else ''}: {what}")


@contextlib.contextmanager
def blaming_plugins() -> Iterator[None]:
    """An error that came through a user's code is given the last line of theirs that it passed."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.walk_tb(error.__traceback__)
        theirs = [(file, line) for frame, line in frames if (file := frame.f_code.co_filename) in USERS_FILES]
        if not theirs or isinstance(error, PluginError):
            raise
        what = str(error)
        if not isinstance(error, InputError):
            what = f"{type(error).__name__}: {error}; mend that line"
        raise PluginError(*theirs[-1], " ".join(what.split())[:300]) from error
