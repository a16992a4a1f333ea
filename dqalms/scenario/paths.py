"""Convert the paths of a scenario's inputs between absolute and relative forms.

They are absolute in memory, so that a run finds its files from any working directory. In a results folder
they are relative to that folder, so that a project can be moved or shared.
"""

import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from .schema import Scenario

PATH_KEYS = ("recording", "d_recording", "stream", "source")  # the keys of an input that name a file


def absolute(path: str) -> str:
    """Return the absolute form of a path.

    A link to a device is not resolved, since it outlasts the device's name.
    """
    if _is_device(path):
        return path
    return str(Path(path).absolute() if Path(path).is_char_device() else Path(path).resolve())


def from_folder(path: str, folder: Path) -> str:
    """Return the absolute form of a path that a file in this folder names."""
    if _is_device(path):
        return path
    # Only the leading ".." parts are resolved here, since any later part may be a link.
    parts = Path(path).parts
    ups = len(list(itertools.takewhile(os.pardir.__eq__, parts)))
    return str(Path(os.path.normpath(folder.resolve().joinpath(*parts[:ups])), *parts[ups:]))


def to_folder(path: str, folder: Path) -> str:
    """Return a path relative to this folder.

    A file that shares only the root with the folder would not move with it, so its path stays absolute.
    """
    folder = folder.resolve()
    if _is_device(path) or Path(path).parts[:2] != folder.parts[:2]:
        return path
    return Path(os.path.relpath(path, folder)).as_posix()


def with_paths(scenario: Scenario, convert: Callable[[str, Path], str], folder: Path) -> Scenario:
    """Return the scenario with each path made absolute, or relative to `folder`, by `convert`."""
    inputs = tuple(
        replace(entry, **{key: convert(path, folder) for key in PATH_KEYS if (path := getattr(entry, key))})
        for entry in scenario.inputs
    )
    return replace(scenario, inputs=inputs)


def _is_device(path: str) -> bool:
    return bool(re.fullmatch(r"-|/(dev|proc)/.*|(?i:(\\\\\.\\)?COM\d+)", path))
