"""changes.json: the journal of a run that was changed as it went."""

from pathlib import Path

import msgspec

from dqalms.errors import InputError
from dqalms.textfile import read_text

from ..hub.journal import FORMAT, Journal
from .folder import Folder

CHANGES_FILE = "changes.json"


def write_changes(folder: Folder, journal: Journal) -> None:
    folder.write(CHANGES_FILE, msgspec.json.format(msgspec.json.encode(journal), indent=1) + b"\n")


def read_changes(folder: Path) -> Journal | None:
    """None if that run was not changed."""
    if not (path := folder / CHANGES_FILE).is_file():
        return None
    text = read_text(path)
    try:
        if (version := msgspec.json.decode(text)["format"]) > FORMAT:
            raise InputError(f"{path} has format {version}, newer than {FORMAT}: upgrade dqalms")
        return msgspec.json.decode(text, type=Journal)
    except (msgspec.MsgspecError, RecursionError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({str(error)[:100]}): use the file as dqalms wrote it") from None
