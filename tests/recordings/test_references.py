"""Test the reading of reference responses in various formats."""

import numpy as np
import pytest
from rigs import formats
from rigs.echo import ECHO_PATH as H
from rigs.formats import RATE, text
from support import shared

from dqalms.errors import InputError
from dqalms.recordings import read_reference

Z = H + 0.5j * H[::-1]
MEASURED = [
    *("* Impulse response, exported", "* IR is normalised", "* Excitation: 256k sweep, 1 at -12.0 dBFS"),
    f"{H.max()} // Peak value before normalisation",
    *("9 // Peak index", "67 // Response length", "1.25E-4 // Sample interval (seconds)"),
    *("-3.75E-4 // Start time (seconds)", "* Data start", 0.001, -0.002, 0.001),
    *(H / H.max()),
]
SAVERS = {
    "column.txt": lambda path: np.savetxt(path, H),
    "row.csv": lambda path: np.savetxt(path, [H], delimiter=","),
    "counted.csv": lambda path: text(path, ["tap,h", *(f"{k},{h}" for k, h in enumerate(H))]),
    "timed.csv": lambda path: text(
        path, ["Time (s);Amplitude", *(f"{k / RATE};{h}" for k, h in enumerate(H))]
    ),
    "timed by a measuring tool.txt": lambda path: text(path, MEASURED),
    "notes.txt": lambda path: text(path, ["* export", "0.64 // Peak value", "64 // Response length", *H]),
    "array.npy": lambda path: np.save(path, H),
    "timed.wav": lambda path: formats.sound(path, H, subtype="DOUBLE"),
    "timed.mat": lambda path: formats.mat(path, h=H, fs=RATE, sweep=np.ones(99)),
    "7.3.mat": lambda path: formats.mat73(path, ir=H),
    "sheet.xlsx": lambda path: formats.workbook(path, taps=[["Coefficient"], *H[:, None].tolist()]),
    "complex.csv": lambda path: text(path, ["real,imag", *(f"{z.real},{z.imag}" for z in Z)]),
    "complex.cf64": lambda path: Z.tofile(path),
    "timed complex.sigmf": lambda path: formats.sigmf(path, "cf64_le", "<f8", Z),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_response_is_read_from_any_format(name):
    SAVERS[name](name)
    reference = read_reference(name)
    np.testing.assert_allclose(reference.taps, Z if "complex" in name else H, atol=1e-12)
    assert reference.sample_rate == RATE * name.startswith("timed")


@pytest.mark.system
def test_a_real_rooms_response_is_read_whole():
    reference = read_reference(str(shared("instruments/clap-response.wav")))
    assert (len(reference.taps), reference.sample_rate) == (44_100, 44_100)


@pytest.mark.parametrize(
    ("lines", "message"), [([1, "nan", 2], "line 2"), ([0, 0], "all zeros"), (["1,.5", "-2,.1"], "2 signals")]
)
def test_a_bad_response_is_refused(lines, message):
    with pytest.raises(InputError, match=message):
        read_reference(text("a.txt", lines))
