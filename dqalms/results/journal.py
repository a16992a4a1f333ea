"""Read and define changes.json, which records the changes to a running network so that they can be
replayed.
"""

from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec.structs import replace

from ..errors import InputError
from ..scenario.paths import from_folder, with_paths
from ..scenario.schema import Scenario
from ..textfile import read_text
from .formats import damaged_file_error

FORMAT = 1
MAX_CHANGES = 10_000  # a talk makes dozens; only a program that steers a run for days reaches this


class Change(msgspec.Struct, frozen=True):
    """One request to the dashboard's API."""

    at: Annotated[int, msgspec.Meta(ge=0, le=10**15)]  # the iteration
    action: str
    request: dict[str, Any] = {}


class Journal(msgspec.Struct):
    """The scenario with which a run began, and the changes that were then made to it."""

    format: int
    scenario: Scenario  # the scenario before the first change
    changes: Annotated[list[Change], msgspec.Meta(max_length=MAX_CHANGES)]

    @property
    def is_full(self) -> bool:
        return len(self.changes) >= MAX_CHANGES


def read_journal(folder: Path, home: Path) -> Journal | None:
    """Read a folder's journal, or return None if its run was not changed.

    Its paths are relative to `home`.
    """
    if not (path := folder / "changes.json").is_file():
        return None
    text = read_text(path)
    try:
        if (version := msgspec.json.decode(text)["format"]) > FORMAT:
            raise InputError(f"{path} has format {version}, newer than {FORMAT}: upgrade dqalms")
        journal = msgspec.json.decode(text, type=Journal)
    except (msgspec.MsgspecError, RecursionError, KeyError, TypeError) as error:
        raise damaged_file_error(path, error) from None
    return replace(journal, scenario=with_paths(journal.scenario, from_folder, home))
