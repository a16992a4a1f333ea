"""Decode a stream into samples. It may be raw PCM or I/Q, lines of text, or the output of a generator."""

import codecs
import inspect
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dqalms.errors import InputError
from dqalms.numeric import Array
from dqalms.plugins.errors import PluginError, plugin_errors
from dqalms.plugins.loader import load_function
from dqalms.recordings.choice import choose_both
from dqalms.recordings.tables.columns import columns_of
from dqalms.recordings.tables.dialect import HEAD_LINES, LONGEST_LINE, dialect_of, is_comment
from dqalms.recordings.tables.number_format import AmbiguousNumber, is_number
from dqalms.recordings.tables.table import TableTrack

from .buffer import BUFFER_SAMPLES, SampleBlock, mark_bad_rows
from .ports import Unplugged

_SNIFF_BYTES = 64  # bytes that are inspected to detect text or a file header
_YIELD_HINT = "yield x, d: two numbers, or two arrays of one length"
LAYOUT_ROWS = 64  # rows used to find the layout; the ADC waits for this many anyway
MISSING_SAMPLE = (math.nan, math.nan)
HALF_LINE = "(half a line)"  # replaces a line that may be incomplete


def decode_raw(
    chunks: Iterable[bytes], label: str, sample_format: str, channels: int, chosen: tuple[int, int]
) -> Iterator[SampleBlock]:
    """Decode interleaved little-endian PCM or I/Q samples that have no header, scaled to ±1.

    `sample_format` is a name such as "s16" or "cf32". The `chosen` channels are counted from 0.
    """
    is_complex, number = sample_format.startswith("c"), sample_format.removeprefix("c")
    frame, pending, is_checked = int(number[1:]) // 8 * (1 + is_complex) * channels, b"", False
    for chunk in chunks:
        pending += chunk
        if not is_checked and len(pending) < _SNIFF_BYTES:
            continue
        if not is_checked:
            _check_is_raw(pending, label, sample_format)
            is_checked = True
        whole = len(pending) - len(pending) % frame
        values, pending = _scaled(pending[:whole], number), pending[whole:]
        parts = values.reshape(-1, channels, 1 + is_complex).take(chosen, axis=1)
        clipped = 0 if number[0] == "f" else np.count_nonzero(np.abs(parts) >= _largest_value(number))
        yield SampleBlock(
            mark_bad_rows(parts.view(complex if is_complex else float)[..., 0]), clipped=int(clipped)
        )
    if not is_checked:
        raise InputError(f"{label} ended after {len(pending)} bytes: check the program that writes it")


def integer_scaling(sample_format: str) -> tuple[float, float]:
    """Return what a stream of this format makes of the number 0, and what it adds for each count."""
    if sample_format[0] not in "us":
        return 0.0, 1.0
    size = int(sample_format[1:]) // 8
    zero, one = _scaled(bytes(size) + (1).to_bytes(size, "little"), sample_format)
    return float(zero), float(one - zero)


def _largest_value(number: str) -> float:
    """Return the largest value of an integer sample format, as a fraction of full scale."""
    return float(1 - 2.0 ** (1 - int(number[1:])))


def _scaled(data: bytes, number: str) -> Array:
    kind, size = number[0], int(number[1:]) // 8
    if kind == "f":
        return np.frombuffer(data, f"<f{size}").astype(float)
    if kind == "u":
        return (np.frombuffer(data, np.uint8) - 127.5) / 128
    # Each sample is copied into the top of a 32-bit integer. That also handles 24 bits, for which NumPy has
    # no type.
    wide = np.zeros((len(data) // size, 4), np.uint8)
    wide[:, 4 - size :] = np.frombuffer(data, np.uint8).reshape(-1, size)
    return np.asarray(wide.view("<i4")[:, 0] / 2**31)


def _check_is_raw(start: bytes, label: str, sample_format: str) -> None:
    """Raise InputError if a stream that should be raw samples begins with a file header or with text."""
    if start.startswith((b"RIFF", b"RF64", b"fLaC", b".snd", b"\x93NUMPY")):
        raise InputError(
            f"{label} begins with a file's header, which could swap x and d: send raw samples, as with -t raw"
        )
    if re.fullmatch(rb"[ -~\t\r\n]*", start[:_SNIFF_BYTES]) and re.search(rb"\d\r?\n", start[:_SNIFF_BYTES]):
        raise InputError(f"{label} is text, not {sample_format}: leave out --stream-format")


def read_generator(where: str) -> tuple[Iterator[SampleBlock], bool]:
    """Return the samples that a user's function yields, and whether they are complex.

    This waits until the first sample has come.
    """
    function = load_function(where)
    file, _, name = where.rpartition(":")
    first_line = getattr(getattr(function, "__code__", None), "co_firstlineno", None)
    items: Any = None

    def plugin_error(what: str) -> PluginError:
        frame = getattr(items, "gi_frame", None)
        return PluginError(file, frame.f_lineno if frame else first_line, f"{name} {what}")

    if inspect.isfunction(function):
        try:
            inspect.signature(function).bind()
        except TypeError:
            raise plugin_error("takes arguments: give each a default") from None
    with plugin_errors():
        if not isinstance(items := function(), Iterable):
            raise plugin_error(f"returned {items!r:.30}: {_YIELD_HINT}")
        blocks, opening = (_samples(item, plugin_error) for item in items), 0
        for block in blocks:
            if np.isfinite(block).any():
                break
            opening += len(block)
        else:
            raise plugin_error(f"ended before its first sample: {_YIELD_HINT}")
    is_complex = np.iscomplexobj(block)

    def sample_blocks() -> Iterator[SampleBlock]:
        for each in itertools.chain([np.full((min(opening, BUFFER_SAMPLES), 2), np.nan), block], blocks):
            if np.iscomplexobj(each) and not is_complex:
                raise plugin_error("yielded a complex sample after real ones: make the first complex too")
            for start in range(0, len(each), BUFFER_SAMPLES // 2):
                yield SampleBlock(each[start : start + BUFFER_SAMPLES // 2])

    return sample_blocks(), is_complex


def _samples(item: Any, plugin_error: Callable[[str], PluginError]) -> Array:
    try:
        x, d = (None, None) if item is None else item
        pair = np.array([np.nan if each is None else each for each in (x, d)])
        if pair.ndim <= 2 and pair.dtype.kind in "biufc":
            return mark_bad_rows(pair.reshape(2, -1).T.astype(complex if pair.dtype.kind == "c" else float))
    except (TypeError, ValueError):
        pass
    raise plugin_error(f"yielded {' '.join(repr(item).split()):.40}: {_YIELD_HINT}")


def decode_text(
    chunks: Iterable[bytes | Unplugged], label: str, x: str, d: str, origin: str
) -> Iterator[SampleBlock]:
    """Decode lines of text into samples.

    The first lines are read like a table, and they fix the layout of the rest. `origin` is "serial", "pipe"
    or "file".
    """
    parser = LineParser(label, x, d, origin)
    splitter = LineSplitter(label, origin)
    for chunk in chunks:
        if isinstance(chunk, Unplugged):
            yield parser.take([HALF_LINE] if splitter.has_begun else [])._replace(problem=chunk.problem)
            splitter = LineSplitter(label, origin)
        else:
            yield parser.take(splitter.push(chunk))
    yield parser.take(splitter.rest(), is_last=True)


def _format_hint(origin: str) -> str:
    return "check --baud" if origin == "serial" else "for raw samples, give --stream-format"


class LineSplitter:
    """Splits chunks of bytes into lines, and replaces a line that may be incomplete with `HALF_LINE`.

    A serial port may open in the middle of a line, and a producer may die in one. Half a number would still
    parse as a number.
    """

    def __init__(self, label: str, origin: str) -> None:
        self._label, self._origin = label, origin
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._start, self._pending = b"", ""
        self.has_begun = False

    def push(self, chunk: bytes) -> list[str]:
        if self._decoder is None:
            self._start = chunk = self._start + chunk
            if len(chunk) < len(codecs.BOM_UTF16):
                return []
            is_wide = self._origin != "serial" and chunk.startswith(
                (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            )
            characters = codecs.getincrementaldecoder("utf-16" if is_wide else "utf-8-sig")("replace")
            self._decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        *lines, self._pending = (self._pending + self._decoder.decode(chunk)).split("\n")
        if max(map(len, (*lines, self._pending))) > LONGEST_LINE:
            raise InputError(
                f"{self._label} has a line of over {LONGEST_LINE:,} characters: end each sample's line, "
                f"or {_format_hint(self._origin)}"
            )
        if lines and not self.has_begun:
            self.has_begun = True
            if self._origin == "serial" and _has_number(lines[0]):
                lines[0] = HALF_LINE
        return lines

    def rest(self) -> list[str]:
        last = self._pending + (self._decoder.decode(b"", final=True) if self._decoder else "")
        return [last if self._origin == "file" or last.endswith("\n") else HALF_LINE] if last.strip() else []


class LineParser:
    """Parses lines of text into samples, with the layout that it finds in the first lines."""

    def __init__(self, label: str, x: str, d: str, origin: str) -> None:
        self._label, self._wanted_columns, self._origin = label, (x or None, d or None), origin
        self._first_lines: list[str] | None = []
        self._numeric = 0

    def take(self, lines: list[str], is_last: bool = False) -> SampleBlock:
        if self._first_lines is not None:
            self._first_lines += lines
            self._numeric += sum(map(_has_number, lines[:HEAD_LINES]))
            if not (is_last or self._numeric >= LAYOUT_ROWS or len(self._first_lines) >= HEAD_LINES):
                return SampleBlock(np.zeros((0, 2)))
            lines, self._first_lines = self._find_layout(self._first_lines), None
        rows = [row for row in map(self._sample, lines) if row]
        return SampleBlock(mark_bad_rows(np.array(rows, float).reshape(-1, 2)))

    def _find_layout(self, lines: list[str]) -> list[str]:
        """Find the columns of x and d, and return the lines without their header."""
        head = lines[:HEAD_LINES]
        if not self._numeric:
            what = (
                f"has no numbers in its first {len(head):,} lines"
                if len(head) >= HEAD_LINES
                else "ended before its first sample"
            )
            raise InputError(
                f"{self._label} {what}: "
                f"send x and d on each line, as 512,498, or {_format_hint(self._origin)}"
            )
        self._dialect = dialect_of(self._label, [line for line in head if _has_number(line)])
        columns = columns_of(self._label, self._dialect, list(enumerate(head, 1)), self._wanted_columns)
        if (width := columns[0].min_cells) < 2:
            raise InputError(
                f"{self._label} has one number on each line, but x and d take two: send both, as 512,498"
            )
        self._width = width
        chosen = choose_both(columns[:width], *self._wanted_columns, "send both")
        self._chosen = [each for each in chosen if isinstance(each, TableTrack) and not each.is_complex]
        if len(self._chosen) < 2:
            raise InputError(f"{self._label} has I and Q as text: send them raw, with --stream-format cf32")
        names = [each.name for each in columns[:width]]
        headers = (k for k, line in enumerate(head) if any(names) and self._dialect.cells(line) == names)
        skipped = set(itertools.islice(headers, 1))
        return [line for k, line in enumerate(lines) if k not in skipped]

    def _sample(self, line: str) -> Sequence[complex | None] | None:
        """Return the x and d of a line, NaN for a bad line, or None for a blank line or a comment."""
        if not line.strip() or (not line[0].isdigit() and is_comment(line)):
            return None
        cells = self._dialect.cells(line)
        try:
            return (
                [each.value_of(cells[each.column]) for each in self._chosen]
                if len(cells) == self._width
                else MISSING_SAMPLE
            )
        except AmbiguousNumber:
            return MISSING_SAMPLE


def _has_number(line: str) -> bool:
    return not is_comment(line) and any(
        map(is_number, re.split(r"[\s,;|\"=]+|(?<=[^\W\d]):|(?<=[^\W\d]\d):", line))
    )
