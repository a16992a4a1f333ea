"""A measured response as plain tables, each a mapping from a column's name to its values."""

import csv
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..numeric import Array, decibels, power
from ..signals.transform import convolved
from ..textfile import read_text
from .outcome import Outcome
from .room import decay_of

Table: TypeAlias = dict[str, Array]

DECAY_ROWS = 1024
TABLE_FILES = ("response.csv", "least_squares.csv", "frequency.csv", "output.csv", "decay.csv")


def response_tables(result: Outcome, delay: int, rate: float | None) -> dict[str, Table]:
    """By file name. `rate` is None where the inputs have none."""
    responses = {"": result.impulse_response}
    tables = {"response.csv": _taps(result.impulse_response, delay, rate)}
    if result.least_squares is not None:
        responses["least_squares_"] = result.least_squares.impulse_response
        tables["least_squares.csv"] = _taps(result.least_squares.impulse_response, delay, rate)
    tables["frequency.csv"] = _frequencies(result, responses, rate)
    if output := _output(result, responses):
        tables["output.csv"] = output
    if rate and result.reverberation is not None:
        tables["decay.csv"] = _decays(responses, rate)
    return tables


def read_table(path: Path) -> Table:
    """Empty if there is no such file, as in the folders of the first release."""
    if not path.exists():
        return {}
    try:
        header, *rows = csv.reader(read_text(path).splitlines())
        values = np.array([[float(cell or "nan") for cell in row] for row in rows]).reshape(-1, len(header))
    except (ValueError, csv.Error):
        raise InputError(f"{path} is damaged: use the file as dqalms wrote it") from None
    return dict(zip(header, values.T, strict=True))


def _taps(response: Array, delay: int, rate: float | None) -> Table:
    taps = np.arange(len(response))
    time = {"lag_seconds": (delay + taps) / rate} if rate else {}
    return {"tap": taps, **time, "real": response.real, "imag": response.imag + 0.0}


def _decays(responses: dict[str, Array], rate: float) -> Table:
    """Each curve ends where it meets its floor."""
    taps = len(responses[""])
    rows = np.arange(0, taps, max(1, taps // DECAY_ROWS))
    table = {"seconds": rows / rate}
    for prefix, response in responses.items():
        levels = decay_of(response).levels_db
        table[f"{prefix}decay_db"] = np.pad(levels, (0, taps - len(levels)), constant_values=np.nan)[rows]
    return table


def _frequencies(result: Outcome, responses: dict[str, Array], rate: float | None) -> Table:
    size = max(1024, 1 << (4 * result.scenario.system.taps - 1).bit_length())
    # A complex system treats negative frequencies in its own way.
    bins = np.arange(-size // 2 if result.scenario.is_complex else 0, size // 2 + 1)
    frequencies = bins / size
    table = {"hz": frequencies * rate} if rate else {"cycles_per_sample": frequencies}
    for prefix, response in responses.items():
        spectrum = np.fft.fft(response, size)[bins]
        table |= {
            f"{prefix}gain_db": decibels(power(spectrum)),
            f"{prefix}phase_degrees": np.angle(spectrum, True),
        }
    assert result.judgement is not None
    coherence = result.judgement.coherence
    table["coherence"] = np.interp(
        frequencies, np.arange(len(coherence)) / len(coherence), coherence, period=1
    )
    table["measured"] = np.zeros(len(bins), int)
    for low, high in result.judgement.measured_bands:
        table["measured"][(low <= frequencies) & (frequencies <= high)] = 1
    return table


def _output(result: Outcome, responses: dict[str, Array]) -> Table:
    """d beside what each response makes of x, in one stretch of the first input. Real parts only."""
    taps = result.scenario.system.taps
    for agent in result.present():
        if agent.statistics is not None and agent.statistics.excerpt.shape[1] >= taps:
            x, d = agent.statistics.excerpt
            first = agent.info.start + agent.statistics.excerpt_at + taps - 1
            table = {"sample": first + np.arange(len(d) - taps + 1), "measured": d[taps - 1 :].real}
            for prefix, response in responses.items():
                predicted = convolved(x, response)[taps - 1 : len(x)].real
                table[f"{prefix}predicted"] = predicted + np.mean(table["measured"] - predicted)
            return table
    return {}
