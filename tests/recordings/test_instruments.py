"""Test the samples, names, units and rate that are read from oscilloscopes, LabVIEW and serial monitors."""

import numpy as np
import pytest
from rigs.echo import least_squares, noise_and_echo
from rigs.formats import samples_of, text
from rigs.tables import LABVIEW, table_forms
from support import shared

from dqalms.errors import InputError
from dqalms.recordings import inspect_recording

X, D = BOTH = np.round(noise_and_echo(1200), 5)
FORMS = table_forms(X, D)


def rows(form, x=X, d=D):
    return [form.format(k=k, t=k / 100, x=a, d=b) for k, (a, b) in enumerate(zip(x, d, strict=True))]


def described(recording):
    info = recording.info
    return recording.x.track.name, recording.d.track.name, info.sample_rate, info.d_unit


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("LabVIEW", ("drive", "sense", 100, "V")),
        ("LabVIEW with times and decimal commas", ("drive", "sense", 100, "V")),
        ("Rigol", ("CH1", "CH2", 100, "V")),
        ("Keysight", ("1", "2", 100, "V")),
        ("Tektronix", ("", "", 100, "")),
        ("quoted line breaks", ("input", "output", 100, "")),
        ("serial monitor", ("", "", 100, "")),
        ("serial monitor with a header", ("in", "out", 100, "")),
        ("serial plotter", ("input", "output", 0, "")),
        ("serial monitor with names", ("u", "y", 100, "")),
        ("details", ("x", "d", 100, "")),
    ],
)
def test_names_rate_and_unit_are_read(tmp_path, form, expected):
    (tmp_path / "a.txt").write_bytes(FORMS[form])
    assert described(inspect_recording("a.txt", taps=8)) == expected


def test_a_scope_that_writes_one_channel_to_a_file_has_its_notes_beside_the_samples():
    for name, signal in (("CH1", X), ("CH2", D)):
        notes = [
            "Record Length,1.2e+03",
            "Sample Interval,1.0e-02",
            ",",
            f"Source,{name}",
            "Vertical Units,V",
        ]
        lines = (
            f"{notes[k] if k < 5 else ','},,{k / 100 - 6:17.12f},{each:10.5f},"
            for k, each in enumerate(signal)
        )
        text(f"{name}.csv", lines)
    recording, samples = samples_of("CH1.csv", "CH2.csv")
    np.testing.assert_allclose(samples, BOTH, atol=1e-12)
    assert (*described(recording), recording.warnings) == ("CH1", "CH2", 100, "V", ())


@pytest.mark.parametrize("form", ["\t{x}\t{d}", "{t}\t{x}\t{d}"])
def test_a_header_that_comes_again_is_no_sample_either(form):
    lines = rows(form)
    recording, samples = samples_of(text("a.lvm", [*LABVIEW, *lines[:600], *LABVIEW[4:], *lines[600:]]))
    np.testing.assert_allclose(samples, BOTH, atol=1e-12)
    assert ["its header again at line" in each.message for each in recording.warnings] == [True] * (
        "t}" not in form
    )


def test_a_number_means_the_channel_of_that_name_where_its_place_is_the_time():
    path = text("a.csv", ["x-axis,1,2", "second,Volt,Volt", *rows("{t},{x},{d}")])
    for x, d in (("1", "2"), ("2", "3"), ("name:1", "name:2")):
        np.testing.assert_allclose(samples_of(path, x=x, d=d)[1], BOTH, atol=1e-12)
    np.testing.assert_allclose(samples_of(path, x="2", d="1")[1], BOTH[::-1], atol=1e-12)
    with pytest.raises(InputError, match=r"column 't' of b\.csv, which counts time"):
        samples_of(text("b.csv", ["t,a,b", *rows("{t},{x},{d}")]), x="1", d="2")


def test_a_number_that_may_be_a_place_or_a_name_keeps_its_place_with_a_warning():
    recording, samples = samples_of(text("a.csv", ["x-axis,1,2,3", *rows("{t},{x},{d},{x}")]), x="2", d="3")
    np.testing.assert_allclose(samples, BOTH, atol=1e-12)
    assert "for the one named 2, write name:2" in recording.warnings[0].message


@pytest.mark.parametrize(
    "header",
    [
        "encoder(steps),inputSignal(8bits)",
        "Output y (m),Input u (N)",
        "y,u",
        "y(t),u(t)",
        "V(out),V(in)",
        "temp,PWM",
        "mic,CH1",
    ],
)
def test_names_decide_whatever_their_order(header):
    samples = samples_of(text("a.csv", [f"time(ms),{header}", *rows("{k}0,{d},{x}")]))[1]
    np.testing.assert_allclose(samples, BOTH, atol=1e-12)


def test_millivolts_are_converted_within_a_file_and_between_files():
    mixed = text(
        "mixed.csv", ["Time,Channel A,Channel B", "(ms),(V),(mV)", "", *rows("{t},{x},{d}", d=D * 1000)]
    )
    recording, samples = samples_of(mixed)
    np.testing.assert_allclose(samples, BOTH, atol=1e-12)
    assert described(recording) == ("Channel A", "Channel B", 100_000, "V")
    assert "is in mV, and is converted to V" in recording.warnings[0].message
    small = text("small.csv", ["x (mV),d (mV)", *rows("{x},{d}", X * 1000, D * 1000)])
    np.testing.assert_allclose(samples_of(small, like=recording.info)[1], BOTH, atol=1e-12)
    amps = text("amps.csv", ["x (V),d (A)", *rows("{x},{d}")])
    assert (
        "is in A, but that of mixed.csv is in V"
        in samples_of(amps, like=recording.info)[0].warnings[0].message
    )


@pytest.mark.parametrize(
    ("form", "marks"),
    [
        ('"{x:,.1f}","{d:,.1f}"', ",."),
        ("{x:,.1f};{d:,.1f}", ".,"),
        ("{x:,.1f};{d:,.1f}", "\u202f,"),
        ("{x:,.1f}\t{d:,.1f}", "'."),
        ("{x:,.0f}\t{d:,.0f}", ",."),
        ("{x:,.0f};{d:,.0f}", ".,"),
        ("{x:,.1f} {d:,.1f} ok", ",."),
    ],
)
def test_thousands_separators_are_read_where_they_are_sure(form, marks):
    large = np.round(BOTH * 9000)
    recording, samples = samples_of(
        text("a.csv", (row.translate(str.maketrans(",.", marks)) for row in rows(form, *large)))
    )
    np.testing.assert_allclose(samples, large, atol=1e-9)
    assert recording.warnings == ()


def test_points_that_may_mark_thousands_are_not_guessed_at():
    with pytest.raises(InputError, match=r"line 1: the point in '57\.830' may mark decimals or thousands"):
        samples_of(text("a.csv", ["57.830|-43.304", "17.993|923", "5.512|14.300", "412|1.185"] * 5))


def test_a_footers_numbers_and_a_header_of_numbers_are_no_samples():
    samples = samples_of(text("a.csv", ["t,x,d", *rows("{t},{x},{d}"), "Checksum,12,99"]))[1]
    np.testing.assert_allclose(samples, np.c_[BOTH, [np.nan, np.nan]], atol=1e-12)
    counts = np.round(BOTH * 1000 + 512).astype(int)
    np.testing.assert_allclose(samples_of(text("b.csv", ["0,1", *rows("{x},{d}", *counts)]))[1], counts)


def test_a_bare_count_above_the_samples_is_pointed_out():
    assert (
        "if that line is a header"
        in samples_of(text("a.csv", ["1200,8000", *rows("{x},{d}")]))[0].warnings[0].message
    )


@pytest.mark.parametrize(
    ("files", "choice", "length", "names", "rate"),
    [
        (["rigol-ds2072a.csv"], {}, 1400, ("CH1", "CH2"), 200e3),
        (["rigol-ds1052e.csv"], {}, 8192, ("CH 1", "CH 2"), 500e6),
        (["labview-hammer.lvm"], {"x": "F", "d": "m_2"}, 16384, ("F", "m_2"), 1 / 0.000977),
        (["tclab-steps.csv"], {}, 571, ("", ""), 1),
        (["arduino-servo.csv"], {}, 3000, ("inputSignal(8bits)", "enconder(steps)"), 12.5),
        (["amplifier-in.csv", "amplifier-out.csv"], {}, 23040, ("", ""), 0),
    ],
)
@pytest.mark.system
def test_real_instruments_files_are_read(files, choice, length, names, rate):
    recording, samples = samples_of(*(shared(f"instruments/{file}") for file in files), **choice)
    assert np.isfinite(samples).sum(axis=1).tolist() == [length, length]
    assert described(recording)[:3] == (*names, pytest.approx(rate, rel=0.005))


@pytest.mark.system
def test_a_real_amplifiers_i_and_q_fit_as_a_complex_system():
    x, d = samples_of(*(shared(f"instruments/amplifier-{end}.csv") for end in ("in", "out")))[1]
    error = d - np.convolve(x, least_squares(x, d, 16))[: len(d)]
    assert 10 * np.log10(d.var() / error[16:].var()) > 26
