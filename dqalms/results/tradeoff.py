"""Rank the rows of a comparison by accuracy and total energy, for its table and its figure."""

from typing import Any, TypeAlias

Row: TypeAlias = dict[str, Any]  # one entry of `runs` in the summary of `dqalms compare`


def judged_msd_db(row: Row) -> float | None:
    """Return the MSD by which a target is judged, or None if the run has none.

    It is the one just before combining, unless combining makes the estimates worse.
    """
    levels = row["steady_state_msd_db"], row["steady_state_msd_before_combining_db"]
    return None if None in levels else max(levels)


def pareto_front(rows: list[Row]) -> list[Row]:
    """Return the rows that are more accurate than every row that costs no more, with the cheapest first."""
    scored = [
        (row["total_joules_per_trial"], msd, row) for row in rows if (msd := judged_msd_db(row)) is not None
    ]
    front, best = [], float("inf")
    for _, msd, row in sorted(scored, key=lambda each: each[:2]):
        if msd < best:
            front.append(row)
            best = msd
    return front


def extra_keys(row: Row) -> list[str]:
    """Return the settings that vary, other than the algorithm, the bits and the link bits."""
    columns = list(row)
    return columns[columns.index("link_bits") + 1 : columns.index("status")]


def has_radio(row: Row) -> bool:
    return bool(row["payload_bytes"])


def describe_row(row: Row) -> str:
    """Return a row's settings in words, such as "vanvleck, 2 bits, no radio"."""
    bits, link_bits = row["bits"], row["link_bits"]
    parts = [row["algorithm"], {"full": "full resolution", "1": "1 bit"}.get(str(bits), f"{bits} bits")]
    settings = {key: row[key] for key in extra_keys(row)}
    weights, interval = settings.pop("weights", None), settings.pop("exchange_every", None)
    if not has_radio(row):
        parts.append("no radio")
    else:
        parts.append("full links" if link_bits == "full" else f"{link_bits}-bit links")
        if interval is not None:
            parts[-1] += f" every {interval:,}"
        if weights not in (None, "metropolis"):
            parts.append(f"{weights} weights")
    return ", ".join([*parts, *(f"{key} {value}" for key, value in settings.items())])
