"""Read Excel's .xlsx files through calamine. Each sheet is read as if it were a tab-separated table."""

import datetime
import functools
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from msgspec.structs import asdict, replace

from ...errors import InputError
from ..tables.columns import columns_of
from ..tables.dialect import HEAD_LINES, Dialect
from ..tables.table import TableTrack
from .checks import check_unpacked_size, import_optional, reporting_damage

MAX_CELLS = 2**23  # the most cells in a sheet's bounding rectangle, which calamine holds at 32 bytes a cell
MIN_ROWS = 16  # a sheet with fewer rows is taken to be notes, if another sheet is longer
_AS_CSV = "save the sheet as CSV"
_CELL_REFERENCE = re.compile(rb"""[\s:]r\s*=\s*["']([A-Za-z]*)(\d+)""")
_ROW_END = re.compile(rb"</(?:\w+:)?row>")


class SheetTrack(TableTrack, frozen=True, kw_only=True):
    """One column of an Excel sheet."""

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(_sheets(self.path)[self.part], 1)


def workbook_tracks(path: str, wanted: Sequence[str | None]) -> list[SheetTrack]:
    with reporting_damage(path):
        _check_sheet_sizes(path)
    tables, refusals = {}, []
    for sheet, lines in _sheets(path).items():
        try:
            tables[sheet] = columns_of(path, Dialect("\t"), list(enumerate(lines[:HEAD_LINES], 1)), wanted)
        except InputError as refusal:
            refusals.append(refusal)
    if not tables:
        raise refusals[0] if refusals else InputError(f"{Path(path).name} has no sheet; {_AS_CSV}")
    tables = {
        sheet: each for sheet, each in tables.items() if len(_sheets(path)[sheet]) >= MIN_ROWS
    } or tables
    tracks = []
    for sheet, columns in tables.items():
        for column in columns:
            track = replace(SheetTrack(**asdict(column)), part=sheet)
            if len(tables) > 1:
                name = f"{sheet}!{column.name or column.number}"
                track = replace(track, name=name, title=f"column {name!r}", number=0)
            tracks.append(track)
    return tracks


def _sheets(path: str) -> dict[str, list[str]]:
    with reporting_damage(path):
        return _read(path, Path(path).stat().st_mtime_ns)


@functools.lru_cache(maxsize=2)  # one file for x and one for d
def _read(path: str, _changed: int) -> dict[str, list[str]]:
    calamine = import_optional("python_calamine", path, "a workbook", _AS_CSV)
    sheets = {}
    # The file is passed open, because with a path its extension would decide the format.
    with Path(path).open("rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
        for each in book.sheets_metadata:
            if each.typ == calamine.SheetTypeEnum.WorkSheet:
                sheet = book.get_sheet_by_name(each.name)
                rows = sheet.iter_rows() if sheet.start else ()
                sheets[each.name] = ["\t".join(map(_cell_text, row)) + "\n" for row in rows]
    return sheets


def _cell_text(cell: Any) -> str:
    if isinstance(cell, bool | int | float):
        # Write every digit, in a form where the point cannot be mistaken for a thousands separator.
        return str(int(cell)) if float(cell).is_integer() and abs(cell) < 1e15 else f"{cell:.16e}"
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return re.sub(r'[\s"]+', " ", str(cell))[:200]


def _check_sheet_sizes(path: str) -> None:
    """Raise InputError for an oversized sheet.

    One cell in the far corner would make calamine ask for 500 GB.
    """
    with zipfile.ZipFile(path) as archive:
        check_unpacked_size(path, sum(member.file_size for member in archive.infolist()), _AS_CSV)
        for member in archive.infolist():
            with archive.open(member) as file:
                rows, columns = _sheet_size(file)
            if rows * columns > MAX_CELLS:
                raise InputError(
                    f"{Path(path).name} has a sheet of {rows:,} rows by {columns:,} columns, and the "
                    f"limit is {MAX_CELLS:,} cells; delete stray cells, or {_AS_CSV}"
                )


def _sheet_size(xml: IO[bytes]) -> tuple[int, int]:
    """Return a sheet's rows and columns, from its cells' addresses or, if they have none, by
    counting them.
    """
    farthest = counted = columns = 0
    end = b""
    while piece := xml.read(2**20):
        places = _CELL_REFERENCE.findall(end + piece) or [(b"", b"0")]
        farthest = max(farthest, *(int(row[:12]) for _, row in places))
        rows = _ROW_END.split(piece)
        counted += len(rows) - 1
        widest = max(row.count(b"/c>") + row.count(b":c>") for row in rows)
        columns = max(columns, widest, *map(_column_number, {letters for letters, _ in places}))
        end = piece[-32:]
    return max(farthest, counted), columns


def _column_number(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - 64, letters[:8].upper(), 0)
