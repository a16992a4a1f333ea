"""curve.csv, kept up to date while a run goes on, and read back when it is continued."""

import math
import os
from pathlib import Path

import numpy as np

from ..durable import sync, write_whole
from ..errors import InputError
from ..node.scoring import D_POWER, EMSE, ERROR_POWER, MSD
from ..numeric import Array, decibels
from ..scenario.schema import Scenario
from .curve import Curve
from .formats import Table, table_as_csv

COLUMNS = ("iteration", "msd_db", "fit_db", "d_power_db", "agents", "emse_db")
FIRST_COLUMNS = COLUMNS[:5]  # those of the first release
HEADER = (",".join(COLUMNS) + "\n").encode()


def curve_table(curve: Curve, scenario: Scenario, first: int = 0) -> Table:
    """Return the columns of curve.csv, from the point `first` on."""
    ends, levels = curve.ends(), decibels(curve.means()[first:])
    columns = (
        np.minimum(ends[first:] * scenario.network.exchange_every, scenario.last_iteration),
        levels[:, MSD],
        levels[:, D_POWER] - levels[:, ERROR_POWER],
        levels[:, D_POWER],
        (curve.counts().max(axis=1, initial=0) / np.diff(ends, prepend=0))[first:],
        levels[:, EMSE],
    )
    return dict(zip(COLUMNS, columns, strict=True))


class CurveFile:
    """Rewrites only the rows that changed, so that a long run spares an SD card."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._row_starts: Array = np.array([len(HEADER)])

    def update(self, curve: Curve, scenario: Scenario) -> None:
        first = min(curve.changed_from, len(self._row_starts) - 1) if self._path.exists() else 0
        rows = table_as_csv(curve_table(curve, scenario, first)).splitlines(keepends=True)[1:]
        data, start = b"".join(rows), int(self._row_starts[first])
        if first == 0:
            write_whole(self._path, HEADER + data)
        elif rows:
            with self._path.open("r+b") as file:
                file.seek(start, os.SEEK_SET)
                file.write(data)
                file.truncate()
                sync(file)
        self._row_starts = np.concatenate([self._row_starts[:first], np.cumsum([start, *map(len, rows)])])
        curve.changed_from = len(curve)


def read_curve(path: Path) -> Table:
    """The columns, with NaN for an empty cell. The rows end where a crash tore them, if one did."""
    try:
        header, *lines = path.read_text("utf-8-sig").split("\n")[:-1]
    except (OSError, ValueError):
        raise InputError(f"cannot read {path}: give a results folder that dqalms wrote") from None
    if (names := tuple(header.split(","))[: len(COLUMNS)]) not in (COLUMNS, FIRST_COLUMNS):
        raise InputError(
            f"{path} does not start with {HEADER.decode().strip()}: use the file as dqalms wrote it"
        )
    rows: list[list[float]] = []
    for line in lines:
        try:
            row = [float(text or "nan") for text in line.split(",")[: len(COLUMNS)]]
        except ValueError:
            break
        if len(row) != len(names) or not (rows[-1][0] if rows else 0) < row[0] < math.inf:
            break
        rows.append(row + [math.nan] * (len(COLUMNS) - len(row)))
    return dict(zip(COLUMNS, np.array(rows).reshape(-1, len(COLUMNS)).T, strict=True))


def restore_curve(path: Path, curve: Curve, scenario: Scenario, rounds: int | None = None) -> None:
    """As far as the file is whole, and no further than `rounds`."""
    table = read_curve(path)
    kept = table["iteration"] <= scenario.iteration_at(scenario.rounds if rounds is None else rounds)
    table = {name: column[kept] for name, column in table.items()}
    ends = -(-table["iteration"].astype(int) // scenario.network.exchange_every)
    levels = np.stack(
        [table["msd_db"], table["d_power_db"], table["d_power_db"] - table["fit_db"], table["emse_db"]],
        axis=1,
    )
    counts = np.isfinite(levels) * np.nan_to_num(table["agents"] * np.diff(ends, prepend=0))[:, None]
    curve.add_at(ends - 1, np.nan_to_num(10 ** (levels / 10)) * counts, counts)
