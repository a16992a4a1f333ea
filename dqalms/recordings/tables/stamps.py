"""Dates and times of day, as seconds."""

import datetime
import math
import re
from collections.abc import Sequence

import numpy as np

DAY, HOUR = 86_400.0, 3600.0
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_DAY_FIRST = r"(?:\d{1,4}[-./ ](?:\d\d?|[^\W\d]{3,9})[-./ ]\d{2,4}|[^\W\d]{3,9} \d\d?,? \d{4}),?[ T_]+"
_ZONE = r"(?:Z| ?UTC| ?[-+]\d\d:?\d\d)?"
_TIME_OF_DAY = re.compile(
    rf"\[?({_DAY_FIRST})?(\d{{1,4}}):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?([AP]M)?{_ZONE}\]?",
    re.IGNORECASE,
)
_DAY_FORMS = [
    *(
        mark.join(order)
        for mark in "/.-"
        for year in ("%Y", "%y")
        for order in (("%d", "%m", year), ("%m", "%d", year))
    ),
    *("%Y/%m/%d", "%Y.%m.%d", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
]


def read_stamp(cell: str) -> tuple[float, float] | None:
    """Seconds, and the period after which they start again; that is 0 for a date that is sure."""
    cell = cell.strip()
    if _ISO_DAY.match(cell):
        try:
            moment = datetime.datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp(), 0.0
        except ValueError:
            pass
    if not (found := _TIME_OF_DAY.fullmatch(cell)):
        return None
    # Nothing tells whether 03/04 is in March or April, so only the time of day counts.
    day, hours, minutes, seconds, fraction, half = found.groups()
    part = float(f"0.{fraction or 0}")
    if seconds is None and fraction:  # minutes and seconds, to which a spreadsheet cuts a time
        return 60 * int(hours) + int(minutes) + part, HOUR
    if seconds is None and not (day or half):  # 10:05 may be either
        return None
    hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
    return HOUR * hour + 60 * int(minutes) + int(seconds or 0) + part, DAY


def read_day(cell: str, form: str) -> float:
    """Seconds; NaN for a cell of another form."""
    try:
        return datetime.datetime.strptime(cell.strip(), form).replace(tzinfo=datetime.UTC).timestamp()
    except ValueError:
        return math.nan


def day_form(cells: Sequence[str]) -> str:
    """Of a column of dates alone, or empty. Day and month take the order that keeps the rows closest."""
    spans = {}
    for form in _DAY_FORMS if cells else ():
        if math.isfinite(read_day(cells[-1], form)):
            days = [read_day(cell, form) for cell in cells]
            if sum(map(math.isfinite, days)) > 0.95 * len(days):
                spans[form] = np.nansum(np.abs(np.diff(days)))
    return min(spans, key=lambda form: spans[form], default="")
