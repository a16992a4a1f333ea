"""Encode and decode the JSON, CSV and NumPy files of a results folder."""

import csv
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..numeric import Array
from ..textfile import read_text

Table: TypeAlias = dict[str, Array]  # columns, by name

MAX_BYTES = 2**30  # the most that one file may hold, unpacked; 100,000 agents need a tenth of this


def damaged_file_error(path: Path | str, reason: object = "") -> InputError:
    why = f" ({str(reason)[:100]})" if reason else ""
    return InputError(f"{path} is damaged{why}: use the file as dqalms wrote it")


def as_json(document: object) -> str:
    # `json.dumps` would hold a separate string for each number of a long response.
    text = io.TextIOWrapper(io.BytesIO(), "ascii", newline="")
    json.dump(document, text, indent=1, allow_nan=False)
    return _written(text).decode() + "\n"


def _written(text: "io.TextIOWrapper[io.BytesIO]") -> bytes:
    return text.detach().getvalue()


def format_cell(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.13g}"


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def as_csv(header: Iterable[str], rows: Iterable[Sequence[object]]) -> bytes:
    def as_cell(value: object) -> object:
        if isinstance(value, float):
            return format_cell(value)
        return escape_formula(value) if isinstance(value, str) else value

    writer = csv.writer(text := io.TextIOWrapper(io.BytesIO(), "utf-8", newline=""), lineterminator="\n")
    writer.writerow(map(as_cell, header))
    writer.writerows(map(as_cell, row) for row in rows)
    return _written(text)


def table_as_csv(table: Table) -> bytes:
    return as_csv(table, zip(*(map(np.generic.item, column) for column in table.values()), strict=True))


def read_table(path: Path, needed: Sequence[str] = ()) -> Table:
    """Read a table of numbers that must have the `needed` columns. Return {} if the file does not exist."""
    if not path.exists():
        return {}
    lines = read_text(path, MAX_BYTES).splitlines()
    try:
        header, *rows = filter(None, csv.reader(lines))
        values = np.array([[float(text or "nan") for text in row] for row in rows]).reshape(-1, len(header))
    except (ValueError, csv.Error):
        raise damaged_file_error(path) from None
    if not rows or len(values) != len(rows) or not set(header).issuperset(needed):
        raise damaged_file_error(path)
    return dict(zip(header, values.T, strict=True))


def as_npz(arrays: Table) -> bytes:
    np.savez(file := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def read_arrays(path: Path, names: Sequence[str]) -> list[Array]:
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            if sum(each.file_size for each in arrays.zip.infolist()) > MAX_BYTES:
                raise ValueError
            return [arrays[name] for name in names]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{damaged_file_error(path)}, or remove it") from None
