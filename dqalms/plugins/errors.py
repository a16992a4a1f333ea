"""Report an exception in a user's code as one line that names the file and the line."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

USERS_FILES: set[str] = set()  # the file names as their code objects have them


class PluginError(InputError):
    """A user's plug-in or generator raised an exception. The message names its file and line."""

    def __init__(self, file: str, line: int | None, what: str) -> None:
        super().__init__(f"{Path(file).name}{f', line {line}' if line else ''}: {what}")


@contextlib.contextmanager
def plugin_errors() -> Iterator[None]:
    """Turn an exception that passed through a user's code into a PluginError at the last line of
    that code.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.walk_tb(error.__traceback__)
        theirs = [(file, line) for frame, line in frames if (file := frame.f_code.co_filename) in USERS_FILES]
        if not theirs or isinstance(error, PluginError):
            raise
        what = str(error)
        if not isinstance(error, InputError):
            what = f"{type(error).__name__}: {error}; correct that line"
        raise PluginError(*theirs[-1], " ".join(what.split())[:300]) from error
