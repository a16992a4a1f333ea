"""Text tables as columns of samples: where the data starts, and what each column is called."""

import math
import re
from collections import Counter
from collections.abc import Generator
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..numeric import Array
from .choice import ROLE_NAMES, is_time_axis, plain
from .text import HEAD_LINES, Dialect, Row, is_comment, is_number, lines, sniff, to_number
from .track import BLOCK, LARGEST, Faults, Track

MOST_COLUMNS = 256
# A spreadsheet's last rows, whose numbers are no samples.
_TOTALS = re.compile(
    r"""[,;|\t"]*((grand |sub)?total|sum|summe|mean|average|avg|median|min|max|count|std\w*)\b""",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[munµk]?(s|v|a|g|m|pa|hz)|volts?|sec(ond)?s?|counts?|units?|-|", re.IGNORECASE
)


class TableTrack(Track, frozen=True, kw_only=True):
    dialect: Dialect
    first_line: int
    titles: int  # rows above the first line, the header among them
    column: int
    # A row with fewer or more cells than these may have its values in the wrong columns.
    fewest_cells: int
    most_cells: int
    empty_row_is_gap: bool = False

    def decode(self, faults: Faults) -> Generator[Array, None, None]:
        split, column, width = self.dialect.split, self.column, self.fewest_cells
        values: list[float] = []
        done = empty = 0
        for number, line in islice(lines(self.path, self.dialect.encoding), self.first_line - 1, None):
            cells = split(line)
            try:
                usual = len(cells) == width and line[0] in "0123456789-+. "
                value = float(cells[column]) if usual else math.nan
            except (ValueError, IndexError):
                value = math.nan
            if not abs(value) < LARGEST:
                if is_comment(line) or _TOTALS.match(line):
                    continue
                if not any(cell.strip("\0\x1a \t\n") for cell in cells):
                    empty += 1
                    continue
                value = self._look_closer(number, line, faults)
            if empty:  # counted only now, because those at the end of the file mean nothing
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

    def _look_closer(self, number: int, line: str, faults: Faults) -> float:
        cells = self.dialect.split(line)
        count = len(self.dialect.cells(line))
        if len(cells) < self.fewest_cells or count > self.most_cells:
            value, fault = (
                None,
                f"has {count} cell{'s' * (count != 1)} where other rows have {self.fewest_cells}",
            )
        else:
            cell = cells[self.column].strip() if self.column < len(cells) else ""
            value, fault = to_number(cell), f"has {cell[:30]!r} in {self.title}, which is not a plain number"
        if value is None:
            faults.words += 1
            faults.first_word = faults.first_word or f"line {number} {fault}"
            value = math.nan
        if not abs(value) < LARGEST:
            faults.first_gap = faults.first_gap or f"line {number}"
        return value


def table_tracks(path: str, wanted: tuple[str | None, ...] = ()) -> list[TableTrack]:
    """A table's columns. `wanted` holds the names asked for, which tell the header from other titles."""
    dialect = sniff(path)
    return columns_of(path, dialect, list(islice(lines(path, dialect.encoding), HEAD_LINES)), wanted)


def columns_of(
    path: str, dialect: Dialect, head: list[tuple[int, str]], wanted: tuple[str | None, ...]
) -> list[TableTrack]:
    """From a table's opening lines, each with its number."""
    file = Path(path).name
    rows = [(number, dialect.cells(line)) for number, line in head if not is_comment(line)]
    numeric = [row for row in rows if any(map(is_number, row[1]))]
    if not numeric:
        raise InputError(
            f"{file} has no plain numbers in its first {HEAD_LINES:,} lines; "
            "give a table with one sample per row, and no units in the cells"
        )
    # Titles come first, so the later rows speak for the table.
    body = [cells for _, cells in numeric[len(numeric) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    if width > MOST_COLUMNS:
        raise InputError(
            f"{file} has {width:,} columns, and the limit is {MOST_COLUMNS}; write one sample per row"
        )
    holds_numbers = [k for k in range(width) if _is_numeric([cells[k] for cells in body if k < len(cells)])]
    first_line = _first_line_of_data(rows, width, holds_numbers) or numeric[0][0]

    # Empty rows just above may be missing samples; the survey decides.
    blank = {number for number, cells in rows if not cells}
    while first_line - 1 in blank:
        first_line -= 1

    # A header may be a comment, as NumPy writes it.
    above = [dialect.cells(line.lstrip("#%/ ")) for number, line in head if number < first_line]
    data = [row for row in rows if row[0] >= first_line and row[1]]
    _refuse_doubtful_commas(file, data, dialect)
    whole = [row for row in data if len(row[1]) == width]  # half a line would spoil a time column
    columns = [_values(whole, k) for k in range(width)]
    names = _header(above, width, wanted, counted=is_time_axis("", columns[0]))
    return [
        TableTrack(
            path=path,
            title=f"column {name!r}" if name else f"column {k + 1}",
            name=name,
            is_signal=k in holds_numbers and not is_time_axis(name, columns[k]),
            dialect=dialect,
            first_line=first_line,
            titles=sum(number < first_line and bool(cells) for number, cells in rows),
            column=k,
            fewest_cells=width,
            most_cells=len(names),
        )
        for k, name in enumerate(names)
    ]


def _is_numeric(cells: list[str]) -> bool:
    return sum(map(is_number, cells)) > sum(to_number(cell) is None for cell in cells) / 4


def _values(rows: list[Row], column: int) -> Array:
    return np.array([to_number(cells[column]) for _, cells in rows if column < len(cells)], dtype=float)


def _first_line_of_data(rows: list[Row], width: int, holds_numbers: list[int]) -> int | None:
    rows = [row for row in rows if row[1]]

    def is_data(cells: list[str]) -> bool:
        is_rule = all(not cell.strip("-") for cell in cells) and len(cells) > 1
        fits = len(cells) >= width and not is_rule
        return fits and all(to_number(cells[k]) is not None for k in holds_numbers)

    first = next((k for k, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if first is None:
        return None
    if _is_numbered_header(rows[first][1], rows[first + 1 : first + 20]):
        return rows[first + 1][0]
    # Damaged rows between the header and the first whole one are data too: to skip them could
    # shift this file against its partner.
    damaged = first
    while damaged and any(map(is_number, rows[damaged - 1][1])):
        damaged -= 1
    under_header = damaged > 0 and len(rows[damaged - 1][1]) >= width > 1
    only_short = all(to_number(cell) is not None for _, cells in rows[damaged:first] for cell in cells)
    return rows[damaged if under_header or only_short else first][0]


def _is_numbered_header(cells: list[str], below: list[Row]) -> bool:
    """Whether a row is the "0,1" that pandas writes above columns without names."""
    names = cells[1:] if cells[0] == "" else cells
    counts = names == [str(k) for k in range(len(names))]
    return counts and len(cells) > 1 and bool(below) and all("." in row[-1] for _, row in below)


def _header(above: list[list[str]], width: int, wanted: tuple[str | None, ...], counted: bool) -> list[str]:
    """The columns' names, from among titles, group names and units. `counted`: column 1 is an index."""
    known = ROLE_NAMES | {plain(name) for name in wanted if name}
    candidates = [cells for cells in above if len(cells) >= width]
    if not candidates and counted and width > 2:  # R gives the index no heading
        candidates = [["", *cells] for cells in above[-1:] if len(cells) == width - 1]

    def merit(cells: list[str]) -> tuple[int, bool, int]:
        names = {cell for cell in cells if not is_number(cell) and not _UNIT.fullmatch(cell)}
        return sum(plain(cell) in known for cell in cells), len(cells) == width, len(names)

    names = max(reversed(candidates), key=merit, default=[""] * width)
    return ["" if is_number(name) else name.strip("'") for name in names]


def _refuse_doubtful_commas(file: str, data: list[Row], dialect: Dialect) -> None:
    """Stop where every comma might just as well mark thousands. Semicolons go with decimal commas."""
    commas = [(number, cell) for number, cells in data for cell in cells if "," in cell and is_number(cell)]
    doubtful = all(re.fullmatch(r"[-+−]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if commas and doubtful and dialect.separator != ";":
        number, cell = commas[0]
        raise InputError(
            f"{file}, line {number}: the comma in {cell!r} may mark decimals or thousands; "
            "save the table with decimal points and no thousands separator"
        )
