"""Read one column of a table as samples."""

import cmath
import math
import re
from collections.abc import Generator, Iterator

import numpy as np

from ...errors import InputError
from ...numeric import Array
from ..track import BLOCK, LARGEST, Faults, Track
from .dialect import Dialect, is_comment, lines
from .heading import is_word
from .spelling import Doubt, Spelling, read_day, read_stamp

# This matches a spreadsheet's summary rows, whose numbers are not samples.
_TOTALS = re.compile(
    r"""[,;|\t"]*((grand |sub)?total|sum|summe|mean|average|avg|median|min|max|count|std\w*)\b""",
    re.IGNORECASE,
)


class TableTrack(Track, frozen=True, kw_only=True):
    encoding: str = "utf-8"
    dialect: Dialect
    first_line: int
    titles: int  # the number of rows above the data, including the header
    # The first words of those rows, by which a repeated header is recognised.
    header_keys: tuple[str, ...] = ()
    column: int
    spelling: Spelling = Spelling()
    period: float | None = None  # for a column of dates or times of day; see `parse_timestamp`
    day_form: str = ""  # the strptime format of a column of dates
    # A row with fewer or more cells than these may have its values in the wrong columns.
    fewest_cells: int
    most_cells: int
    opens_with_time: bool = False  # if so, a row that starts with a word is a remark
    empty_row_is_gap: bool = False

    def lines(self) -> Iterator[tuple[int, str]]:
        return lines(self.path, self.encoding)

    def decode(self, faults: Faults) -> Generator[Array, None, None]:
        split, column, width = self.dialect.split, self.column, self.fewest_cells
        # Python's `float` is several times faster, and is right for most cells of most tables.
        openings = "0123456789-+. \t,;" if self.spelling.dot == "decimal" and self.period is None else ""
        values: list[float | complex] = []
        done = empty = 0
        for number, line in self.lines():
            if number < self.first_line:
                continue
            cells = split(line)
            try:
                usual = width <= len(cells) <= width + (cells[-1] == "\n") and line[0] in openings
                value: float | complex = float(cells[column]) if usual and "_" not in line else math.nan
            except (ValueError, IndexError):
                value = math.nan
            if not abs(value) < LARGEST:
                if is_comment(line) or (self.dialect.is_plain and _TOTALS.match(line)):
                    continue
                if not any(cell.strip("\0\x1a \t\n") for cell in cells[self.dialect.is_stamped :]):
                    empty += 1
                    continue
                if cells[self.dialect.is_stamped].strip() in self.header_keys:
                    faults.header_again, empty = faults.header_again or number, 0
                    continue
                value = self._look_closer(number, line, cells, faults)
            if empty:  # counted only now, because empty rows at the end of the file mean nothing
                faults.empty_row_count += empty
                if len(faults.empty_rows) < 100:
                    faults.empty_rows.append((number - empty, done + len(values)))
                if self.empty_row_is_gap:
                    faults.first_gap = faults.first_gap or f"line {number - empty}"
                    values += [math.nan] * empty
                empty = 0
            values.append(value)
            if len(values) >= BLOCK:
                yield np.array(values)
                done, values = done + len(values), []
        if values:
            yield np.array(values)

    def value_of(self, cell: str) -> float | complex | None:
        if self.day_form:
            return read_day(cell, self.day_form)
        if self.period is not None:
            return stamp[0] if (stamp := read_stamp(cell)) else math.nan
        value = self.spelling.value(cell)
        return None if isinstance(value, complex) and not self.is_complex else value

    def _look_closer(self, number: int, line: str, cells: list[str], faults: Faults) -> float | complex:
        """Parse a cell that `float` could not, and record the problem if it is not a number."""
        count = len(cells) if len(cells) == self.fewest_cells else len(self.dialect.cells(line))
        cell = cells[self.column].strip() if self.column < len(cells) else ""
        is_whole = len(cells) >= self.fewest_cells and count <= self.most_cells
        if self.opens_with_time and cells[0][:1].isalpha() and is_word(cells[0]):
            cell = cells[0]
        try:
            value = self.value_of(cell) if is_whole else None
        except Doubt as doubt:
            raise InputError(f"{self.file}, line {number}: {doubt}") from None
        if value is None:
            faults.words += 1
            faults.first_word = faults.first_word or f"line {number} has " + (
                f"{cell[:30]!r} in {self.title}, which is not a plain number"
                if is_whole
                else f"{count} cell{'s' * (count != 1)} where other rows have {self.fewest_cells}"
            )
            value = math.nan
        if not cmath.isfinite(value) or abs(value) >= LARGEST:
            faults.first_gap = faults.first_gap or f"line {number}"
        return value
