"""Files that outlast a power cut, and what to do with one that did not."""

import contextlib
import itertools
import os
from pathlib import Path
from typing import BinaryIO

from .host.filesystem import rename


def write_whole(path: Path, data: bytes) -> None:
    """A reader, a crash or a power cut sees the old file or the new one."""
    draft = path.with_name(f".{path.name}.draft")
    with draft.open("wb") as file:
        file.write(data)
        sync(file)
    put_in_place(draft, path)


def sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def put_in_place(draft: Path, path: Path) -> None:
    """A new name is on the disk only once its folder is."""
    rename(draft, path)
    with contextlib.suppress(OSError):  # Windows and some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def unused_name(path: Path) -> Path:
    names = (path if n == 1 else path.with_name(f"{path.name}-{n}") for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def set_aside(path: Path) -> Path:
    """Renames a damaged file, and returns where it is now."""
    return rename(path, unused_name(path.with_name(f"{path.name}.damaged")))
