"""A text file down to its lines."""

import codecs
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ...errors import InputError

HEAD_LINES = 1000  # the layout of a table is judged from this many lines
LONGEST_LINE = 65_536
LONGEST_CELL = 50  # lines, within quotes
COMMENT_MARKS = ("#", "%", "//", "```")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t]) *"(?:[^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*" *(?:[,;|\t]|$)')


def is_comment(line: str) -> bool:
    # A spreadsheet's error value, such as #DIV/0!, starts a row of data.
    return line.lstrip().startswith(COMMENT_MARKS) and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)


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
    """Each row with the number of its first line. Only a cell in quotes makes a row of several."""
    source = _plain_lines(path, encoding)
    ahead: deque[tuple[int, str]] = deque()
    while row := ahead.popleft() if ahead else next(source, None):
        number, line = row
        while '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line) and not is_comment(line):
            ahead.extend(islice(source, LONGEST_CELL - len(ahead)))
            end = next((k for k, (_, later) in enumerate(ahead) if '"' in later.replace('""', "")), None)
            # A stray quote has no partner that ends a cell, and so cannot swallow the rows after it.
            if end is None or not _CLOSING_QUOTE.match(ahead[end][1]) or len(line) > LONGEST_LINE:
                break
            line = " ".join([line.rstrip("\n"), *(ahead.popleft()[1].rstrip("\n") for _ in range(end + 1))])
        yield number, line


def _plain_lines(path: str, encoding: str) -> Iterator[tuple[int, str]]:
    with Path(path).open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise InputError(
                    f"{Path(path).name}, line {number} has over {LONGEST_LINE:,} characters; "
                    "write one row per line, with the signals in columns"
                )
            yield number, line
