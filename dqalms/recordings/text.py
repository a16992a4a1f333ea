"""Text tables down to their cells: the encoding, the separator and the spelling of numbers."""

import codecs
import csv
import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import msgspec

from ..errors import InputError

Row: TypeAlias = tuple[int, list[str]]  # a line's number, from 1, and its cells

HEAD_LINES = 1000  # the layout of a table is judged from this many lines
LONGEST_LINE = 65_536
COMMENT_MARKS = ("#", "%", "//", "```")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = re.compile(r"|-+|\?|[–—]|n/?a|null|none|missing|#[\w/]+[!?]?", re.IGNORECASE)
_COMMA_NUMBER = r"[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?"
_SPACED_COMMA_NUMBERS = re.compile(rf"{_COMMA_NUMBER}(?:\s+{_COMMA_NUMBER})+")


class Dialect(msgspec.Struct, frozen=True):
    encoding: str
    separator: str  # empty for any run of white space

    def split(self, line: str) -> list[str]:
        """One line's cells. A line is always one row, so a stray quote cannot swallow the next."""
        if '"' not in line:
            return line.split(self.separator or None)
        return next(csv.reader([line.strip("\n ")], delimiter=self.separator or " ", skipinitialspace=True))

    def cells(self, line: str) -> list[str]:
        """The same, trimmed, and without the empty cells at the end."""
        cells = [cell.strip() for cell in self.split(line)]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def is_comment(line: str) -> bool:
    # A spreadsheet's error value, such as #DIV/0!, starts a row of data.
    return line.lstrip().startswith(COMMENT_MARKS) and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)


def to_number(cell: str) -> float | None:
    """A cell's value, NaN for a usual mark of a missing one, or None for any other text."""
    cell = cell.strip()
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan if _MISSING.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    value = to_number(cell)
    return value is not None and math.isfinite(value)


def first_bytes(path: str) -> bytes:
    """The start of a file, or the reason why it cannot be had."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder; name the files in it")
        if file.exists() and not file.is_file():
            raise InputError(
                f"{path} is a pipe or a device, which cannot be read twice; save it to a file, "
                "or use `dqalms run --stream`"
            )
        with file.open("rb") as opened:
            start = opened.read(65_536)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check its name and permissions") from None
    if not start:
        raise InputError(f"{file.name} is empty; save or copy it again")
    return start


def detect_encoding(start: bytes) -> str | None:
    """The encoding of a file that begins so, or None where it is not text."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(start)
            encoding = "utf-8"
        except UnicodeDecodeError:
            encoding = "cp1252"  # digits are the same in every code page; only names may come out wrong
    # A logger that loses power leaves NULs at the end of its file.
    text = start.decode(encoding, "replace").rstrip("\0")
    odd = len(re.findall(r"[\x00-\x08\x0e-\x19\ufffd]", text))
    return encoding if text and odd <= len(text) / 100 else None


def lines(path: str, encoding: str) -> Iterator[tuple[int, str]]:
    with Path(path).open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise InputError(
                    f"{Path(path).name}, line {number} has over {LONGEST_LINE:,} characters; "
                    "write one row per line, with the signals in columns"
                )
            yield number, line


def sniff(path: str) -> Dialect:
    encoding = detect_encoding(first_bytes(path))
    if encoding is None:
        raise InputError(f"{Path(path).name} is not a text table; save it as CSV")
    return dialect_of(encoding, [line for _, line in islice(lines(path, encoding), HEAD_LINES)])


def dialect_of(encoding: str, opening: list[str]) -> Dialect:
    head = [line.strip() for line in opening]
    body = [line for line in head if line.strip(",;|\t ") and not is_comment(line)]
    # Titles come first, so the later lines speak for the table.
    body = body[len(body) // 2 :][-50:]

    def share_of_numbers(separator: str) -> float:
        cells = [cell for line in body for cell in Dialect(encoding, separator).cells(line) if cell]
        return sum(map(is_number, cells)) / max(1, len(cells))

    present = [mark for mark in "\t;|," if sum(mark in line for line in body) > len(body) / 2]
    if present == [","] and _commas_are_decimal(head, body):
        present = []
    return Dialect(encoding, max(present, key=share_of_numbers, default=""))


def _commas_are_decimal(head: list[str], body: list[str]) -> bool:
    """Whether lines such as "0,5 1,25", or "-0,5" alone, have no separator but spaces."""
    if all(_SPACED_COMMA_NUMBERS.fullmatch(line) for line in body):
        return True
    single = [line for line in head if re.fullmatch(_COMMA_NUMBER, line)]
    if sum(line in single for line in body) < 0.9 * len(body):
        return False
    # Two columns of whole numbers look the same, but nobody writes those as -0 or 05.
    return any(re.match(r"[-−]0,|.*,0\d", line) for line in single) and not any(
        re.match(r"\+?0\d", line) for line in single
    )
