"""Write files so that they survive a power cut, and rename files that were damaged by one."""

import contextlib
import itertools
import os
from pathlib import Path
from typing import BinaryIO

from .platform.filesystem import rename


def write_atomically(path: Path, data: bytes) -> None:
    """Write a file atomically, so that a reader, a crash or a power cut finds either the old or
    the new one.
    """
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            file.write(data)
            sync(file)
    except OSError:
        with contextlib.suppress(OSError):  # half a file would keep the last of a full disk's space
            draft.unlink()
        raise
    replace_durably(draft, path)


def sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def replace_durably(draft: Path, path: Path) -> None:
    """Rename a finished temporary file to `path`, and sync the folder so that the new name is on disk."""
    rename(draft, path)
    with contextlib.suppress(OSError):  # Windows and some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def unused_name(path: Path) -> Path:
    """Return `path`, or else the first of "path-2", "path-3" and so on that does not exist."""
    names = (path if n == 1 else path.with_name(f"{path.name}-{n}") for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def rename_as_damaged(path: Path) -> Path:
    """Rename a damaged file so that it is kept but no longer read, and return its new path."""
    return rename(path, unused_name(path.with_name(f"{path.name}.damaged")))
