"""Test that randomly formatted tables are either read correctly or refused with a message."""

import datetime
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.formats import samples_of

from dqalms.errors import InputError

NAMES = [
    *(("x", "d"), ("u", "y"), ("Input", "Output"), ("inputSignal", "outputSignal"), ("Vin", "Vout")),
    *(("Input u", "Output y"), ("drive", "sense"), ("tx", "rx"), ("reference", "mic")),
]
MUTE_NAMES = [("CH1", "CH2"), ("Channel A", "Channel B"), ("F", "m_1"), ("a", "b")]  # so the order decides
DETAILS = [
    ["Bench 2, run 7"],
    ["Model", "DS1052E"],
    ["Record Length", 1200],
    ["Channels", 2, ""],
    ["Probe Attenuation", 10, 1],
    ["Vertical Offset", -0.25, 0.5],
    ["Samples", 1200, 1200, 1200],
    ["Date", "2024/01/02", "2024/01/02"],
    ["Trigger", "10:00:00.5"],
    ["Gain = ", 2.5],
    ["Note", "two\nlines"],
    ["# firmware 1.2.3"],
    ["***End_of_Header***"],
    [],
]
START = datetime.datetime(2024, 3, 4, 23, 59, 58)
# The name, the unit, a cell from the seconds and the row, and the last digit in seconds.
CLOCKS = {
    "none": None,
    "seconds": ("Time", "s", lambda t, k: round(t, 9), 1e-9),
    "bare": ("t", "", lambda t, k: round(t + 0.5, 9), 1e-9),
    "scope": ("x-axis", "second", lambda t, k: float(f"{t - 0.0123:.6e}"), 1e-4),
    "rounded": ("time", "s", lambda t, k: round(t, 3), 1e-3),
    "millis": ("millis", "", lambda t, k: int(t * 1000 + 5213.4), 1e-3),
    "micros": ("elapsed", "µs", lambda t, k: round(t * 1e6), 1e-6),
    "unix": ("timestamp", "", lambda t, k: round(1.7e9 + 0.25 + t, 6), 1e-6),
    "date": (
        "when",
        "",
        lambda t, k: (START + datetime.timedelta(seconds=t)).isoformat(" ", "microseconds"),
        1e-6,
    ),
    "day": ("Clock", "", lambda t, k: f"{START + datetime.timedelta(seconds=t):%H:%M:%S.%f}"[:-3], 1e-3),
    "count": ("sample", "", lambda t, k: k, 0),
}


@dataclass(frozen=True)
class Form:
    seed: int
    rows: int
    rate: float
    size: float
    decimals: int
    separator: str
    decimal_comma: bool
    thousands: bool
    quoted: bool
    trailing: bool
    details: list
    states_rate: bool
    names: tuple | None
    swapped: bool
    units: str
    d_unit: str
    clock: str
    remarks: bool
    lost: int
    line_end: str
    encoding: str


FORMS = st.builds(
    Form,
    seed=st.integers(0, 99),
    rows=st.sampled_from([60, 300, 1200]),
    rate=st.sampled_from([2.0, 12.5, 100.0, 360.0, 1000.0, 8000.0, 44100.0]),
    size=st.sampled_from([0.05, 1.0, 600.0, 40_000.0]),
    decimals=st.sampled_from([0, 1, 3, 6]),
    separator=st.sampled_from([",", ", ", ";", "\t", "|", " "]),
    details=st.lists(st.sampled_from(DETAILS), max_size=5),
    names=st.sampled_from([None, *NAMES, *MUTE_NAMES]),
    units=st.sampled_from(["", "{} ({})", "{} [{}]", "row", "(row)"]),
    d_unit=st.sampled_from(["V", "mV"]),
    clock=st.sampled_from(list(CLOCKS)),
    lost=st.sampled_from([0, 0, 1, 7]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)


def written(form):
    """Return a table's text, the x and d that it holds, and its rate, or 0 if it does not state one."""
    decimals = form.decimals if form.size > 100 else max(form.decimals, 3)
    signals = np.random.default_rng(form.seed).normal(0, form.size, (2, form.rows)).round(decimals)
    clock, has_units = CLOCKS[form.clock], bool(form.names and form.units)

    def cell(value, digits=None):
        if isinstance(value, str):
            text = value
        else:
            text = f"{value}" if digits is None else f"{value:{',' * form.thousands}.{digits}f}"
            text = text.translate(str.maketrans(".,", ",.")) if form.decimal_comma else text
        return f'"{text}"' if form.quoted or form.separator[0] in text or "\n" in text else text

    def columns(time, x, d, remark):
        pair = [d, x] if form.swapped and form.names in NAMES else [x, d]
        return [time] * bool(clock) + pair + [remark] * form.remarks

    # Without a header, only a time in seconds, a date or a count can be told from a signal.
    details = form.details + [["Sample Rate", form.rate, "Hz"]] * form.states_rate
    table = [each if each[:1] == ["# firmware 1.2.3"] else list(map(cell, each)) for each in details]
    if form.names:
        names = columns(clock and clock[0], *form.names, "Remark")
        units = columns(clock and clock[1], "V", form.d_unit, "")
        if "{}" in form.units:
            names = [form.units.format(n, unit) if unit else n for n, unit in zip(names, units, strict=True)]
        table.append(list(map(cell, names)))
        if "row" in form.units:
            table.append([cell(form.units.replace("row", unit or "-")) for unit in units])
    # Rows that are lost must show in the times.
    lost = form.lost if clock and clock[3] * form.rate < 0.2 else 0
    gap = range(form.rows // 2, form.rows // 2 + lost)
    for k, (x, d) in enumerate(signals.T):
        if k not in gap:
            time = clock and cell(clock[2](k / form.rate, k))
            table.append(
                columns(time, cell(x, decimals), cell(d, decimals), cell("ok" if k % 9 else "see log"))
            )
    signals[:, gap] = np.nan
    signals[1] /= 1000 if has_units and form.d_unit == "mV" else 1
    is_named = bool(form.names and clock) and (form.clock == "millis" or bool(clock[1] and has_units))
    is_told = form.states_rate or is_named or form.clock in ("date", "day")
    end = form.separator.strip(" ") * form.trailing + form.line_end
    return "".join(form.separator.join(row) + end for row in table), signals, form.rate * is_told


@pytest.mark.slow
def test_no_generated_table_is_misread_in_silence():
    outcomes = Counter()

    @settings(max_examples=250)
    @given(FORMS)
    def check(form):
        text, expected, rate = written(form)
        Path("table.csv").write_bytes(text.encode(form.encoding))
        try:
            recording, samples = samples_of("table.csv")
        except InputError as refusal:
            assert any(cause in str(refusal) for cause in ("decimals or thousands", "which are x and d"))
            outcomes["refused"] += 1
            return
        np.testing.assert_allclose(samples, expected, rtol=1e-9, atol=1e-9 * form.size)
        # Rounded times tell the rate no better than one digit in the whole length.
        digit = CLOCKS[form.clock][3] if CLOCKS[form.clock] else 0
        tolerance = 1e-6 + 4 * digit * form.rate / form.rows
        if rate or recording.info.sample_rate:
            assert abs(recording.info.sample_rate / form.rate - 1) < tolerance
            outcomes["timed"] += 1
        outcomes["read"] += 1

    check()
    assert outcomes["refused"] < outcomes["read"] / 8 < outcomes["timed"]
