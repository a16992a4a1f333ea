import json
import shutil
import zipfile
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from click.testing import CliRunner
from support import ROOT, command, refusal

import dqalms
from dqalms.errors import InputError
from dqalms.results.figures.runs import draw_overlay
from dqalms.results.figures.style import STYLE
from dqalms.results.folder import ResultsFolder
from dqalms_coordinator.cli.report import report


def save(name, **options):
    result = dqalms.simulate(**options)
    ResultsFolder.claim(Path(name)).write_result(result, draws=False)
    return result


@pytest.fixture
def runs():
    return [save(name, nodes=3, bits=bits, iterations=300) for name, bits in (("one", 1), ("three", 3))]


def draw(*arguments):
    CliRunner().invoke(report, arguments, catch_exceptions=False)


def test_the_command_overlays_runs_and_keeps_an_earlier_report(runs):
    Path("report.png").write_text("earlier")
    done = command("dqalms", "report", "one", "three")
    assert (done.returncode, done.stderr.partition(" ")[2]) == (0, "INFO Figure in report-2.png\n")
    assert Path("report-2.png").read_bytes().startswith(b"\x89PNG")
    assert Path("report.png").read_text() == "earlier"
    assert "--overwrite" in refusal("report", "one", "--out", "report.png")


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_the_name_chooses_the_format(runs, name, start):
    Path(name).touch()
    draw("one", "--out", name, "--overwrite")
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.slow
def test_a_zip_is_drawn_as_its_folder_is(runs):
    shutil.make_archive("flat", "zip", "one")
    shutil.make_archive("nested", "zip", ".", "one")
    for name in ("one", "flat.zip", "nested.zip"):
        draw(name, "--out", f"{name}.png")
    assert len({path.read_bytes() for path in Path().glob("*.png")}) == 1
    draw(str(ROOT / "tests/stored/talk-1.zip"), "flat.zip", "three")


@pytest.mark.parametrize(
    ("names", "reason"),
    [
        (["notes.txt"], "holds no results folders"),
        (["a/summary.json", "b/summary.json"], "holds 2 results folders"),
        (["summary.json", "../curve.csv"], "outside itself"),
        (["summary.json"], r"^bad\.zip.summary\.json is damaged"),
    ],
)
def test_a_zip_that_is_no_download_is_refused(names, reason):
    with zipfile.ZipFile("bad.zip", "w") as archive:
        for name in names:
            archive.writestr(name, "{}")
    with pytest.raises(InputError, match=reason):
        draw("bad.zip")


def test_a_zip_that_is_cut_short_or_too_large_is_refused(runs, monkeypatch):
    whole = Path(shutil.make_archive("whole", "zip", "one")).read_bytes()
    Path("half.zip").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="cannot unpack"):
        draw("half.zip")
    monkeypatch.setattr("dqalms.results.archive.MAX_UNPACKED", 1000)
    with pytest.raises(InputError, match="past the limit"):
        draw("whole.zip")


def test_each_curve_is_its_runs_own_and_labels_stay_text(runs):
    labels = ["_first $x^$", "<b>second"]
    with matplotlib.rc_context(STYLE):
        figure = draw_overlay([dqalms.load_result(name) for name in ("one", "three")], labels)
        figure.savefig("overlay.png")
    curves = [line.get_ydata() for line in figure.axes[0].lines if len(line.get_ydata()) == 300]
    np.testing.assert_allclose(curves, [run.msd_db for run in runs], atol=1e-9)
    assert [text.get_text().rpartition(":")[0] for text in figure.legends[0].texts[:2]] == labels


def test_with_a_recording_among_them_runs_are_compared_by_fit(runs):
    x = np.random.default_rng(0).standard_normal(5000)
    np.save("x.npy", np.stack([x, np.roll(x, 2)], axis=1))
    save("real", inputs=[{"recording": "x.npy"}], taps=8)
    curves, responses = draw_overlay([dqalms.load_result(name) for name in ("real", "one")], "ab").axes
    assert curves.get_ylabel() == "Fit (dB)"
    assert curves.lines[0].get_ydata()[-1] > 10
    assert responses.lines[0].get_ydata().argmax() == 2


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["nowhere"], "not a results folder"),
        (["one/curve.csv"], "not a results folder"),
        (["one", "--out", "a.gif"], "png, .svg, .pdf"),
        (["one", "--out", "nowhere/a.png"], "cannot write"),
        (["one", "three", "--label", "a"], "one --label for each"),
        (["one"] * 15, "at most 14"),
        (["one", "damaged"], "damaged"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(runs, arguments, reason):
    shutil.copytree("one", "damaged")
    Path("damaged/summary.json").write_text(json.dumps({"format": 1, "agents": [3], "impulse_response": 0}))
    with pytest.raises(InputError, match=reason):
        draw(*arguments)
    assert not list(Path().glob("*.png"))
