"""Test that every way to start a run gives the same result, and that saving and loading keeps it."""

import json
import re
import shutil
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from rigs.cluster import on_loopback
from rigs.echo import ECHO_PATH, delayed, noise_and_echo
from rigs.page import dashboard
from support import command, misalignment_db, refusal, summary, vector

import dqalms

X, D = noise_and_echo(12_000, delayed(ECHO_PATH, 200))
X, D = X + 1e-4, D - 0.3  # the first offset is as small as chance would make it


@pytest.fixture
def recording():
    np.save("take.npy", np.c_[X, D])
    return {"inputs": [{"recording": "take.npy"}], "system": {"delay": "auto"}}


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def drawn(path):
    done = command("dqalms", "report", path, "--out", "report.png", "--overwrite")
    assert done.returncode == 0, done.stderr
    return Path("report.png").read_bytes()


@pytest.mark.slow
@on_loopback
def test_one_recording_gives_one_response_whichever_way_it_is_run(recording, cluster):
    Path("scenario.toml").write_text('inputs = [{ recording = "take.npy" }]\nsystem.delay = "auto"\n')
    coordinator = cluster.serve("--nodes", 1, "--delay", "auto")
    cluster.agent("a", "--recording", "take.npy")
    assert coordinator.wait(120) == 0
    found = {
        "identify": summary("identify", "take.npy", "--delay", "auto"),
        "run": summary("run", "scenario.toml"),
        "serve": dqalms.load_result("out").summary,
        "dqalms.run": dqalms.run(recording).summary,
        "dqalms.identify": dqalms.identify(X, D, delay="auto").summary,
    }
    expected = dqalms.simulate(recording)
    for way, each in found.items():
        assert vector(each["impulse_response"]) == pytest.approx(expected.impulse_response, abs=1e-12), way
        assert (each["delay_samples"], each["verdict"]) == (expected.summary["delay_samples"], "good"), way


def test_arrays_are_prepared_as_a_recording_is():
    x, d = noise_and_echo(12_000)
    np.save("take.npy", np.c_[x, d])
    from_file = dqalms.simulate(inputs=[{"recording": "take.npy"}])
    assert np.array_equal(dqalms.identify(x, d).impulse_response, from_file.impulse_response)


def test_the_delay_of_arrays_is_found():
    result = dqalms.identify(X, D, delay="auto", taps=80)
    whole = np.zeros(400)
    whole[result.summary["delay_samples"] :][:80] = result.impulse_response
    assert misalignment_db(whole, np.pad(ECHO_PATH, (200, 136))) < -20
    assert np.nanvar(result.residual) < 0.01 * D.var()


RESULTS = {
    "simulated": lambda: dqalms.simulate(nodes=4, trials=2, iterations=200),
    "with a leaver": lambda: dqalms.simulate(
        nodes=4, iterations=200, schedule=[{"at": 50, "action": "leave", "agent": 2}]
    ),
    "arrays in two groups": lambda: dqalms.identify([X, X, X], [D, D, -D], delay=200),
    "complex arrays": lambda: dqalms.identify(X + 1j * X[::-1], 1j * X - X[::-1], taps=4),
    "sound": lambda: dqalms.simulate(inputs=[{"recording": "take.wav"}], taps=1024),
}


@pytest.mark.parametrize("kind", RESULTS)
@pytest.mark.slow
def test_saving_loading_and_saving_again_gives_the_same_files(kind):
    soundfile.write("take.wav", np.c_[X, D], 8000)
    result = RESULTS[kind]()
    loaded = dqalms.load_result(result.save("first"))
    loaded.save("second")
    assert files_in("first") == files_in("second")
    assert (loaded, loaded.summary, loaded.scenario) == (result, result.summary, result.scenario)
    for name in ("impulse_response", "estimates", "msd_db", "agent_fit_db", "weights"):
        np.testing.assert_allclose(getattr(loaded, name), getattr(result, name), rtol=1e-12)
    assert loaded != dqalms.simulate(iterations=2)
    with zipfile.ZipFile(result.save("packed.zip")) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == files_in("first")
    assert dqalms.load_result("packed.zip") == result


def test_a_result_never_changes():
    result = dqalms.identify(X, D)
    before = files_in(result.save("before"))
    for name in ("msd_db", "impulse_response", "estimates", "agent_fit_db", "residual"):
        getattr(result, name)[:] = 7
    result.warnings.clear()
    result.warning_details.clear()
    result.summary["agents"].clear()
    with pytest.raises(AttributeError):
        result.verdict = "good"
    assert files_in(result.save("after")) == before


@pytest.mark.slow
def test_earlier_results_are_replaced_only_when_asked():
    measured, simulated = dqalms.identify(X, D), dqalms.simulate(iterations=2)
    for name in ("folder", "packed.zip"):
        measured.save(name)
        with pytest.raises(dqalms.InputError, match="pass overwrite=True"):
            simulated.save(name)
        assert dqalms.load_result(name) == measured
        assert dqalms.load_result(simulated.save(name, overwrite=True)) == simulated


def test_the_version_is_the_commands():
    assert dqalms.__version__ in command("dqalms", "--version").stdout.split()


@pytest.mark.slow
def test_the_pages_download_opens_as_its_unpacked_folder_does():
    with dashboard("demo", "--no-open", "--nodes", 2) as board:
        board.await_status(lambda status: status["iteration"] > 20, "some rounds")
        Path("talk.zip").write_bytes(board.request("/api/results.zip")[2])
    shutil.unpack_archive("talk.zip", "talk")
    assert dqalms.load_result("talk.zip") == dqalms.load_result("talk")


@pytest.mark.slow
def test_a_measured_runs_zip_gives_the_figure_and_the_result_of_its_folder(recording):
    summary("identify", "take.npy", "--delay", "auto", "--out", "out", "--figure")
    shutil.make_archive("out", "zip", "out")
    assert drawn("out.zip") == drawn("out") == Path("out/figure.png").read_bytes()
    assert dqalms.load_result("out.zip") == dqalms.load_result("out")
    assert files_in(dqalms.load_result("out.zip").save("again")) == files_in("out")


@pytest.mark.slow
@pytest.mark.parametrize("sweep", ["compare", "paper"])
def test_report_draws_the_figure_of_a_sweep_again(sweep):
    summary(sweep, "--trials", 1, "--iterations", 100, "--out", "out", "--figure")
    shutil.make_archive("out", "zip", "out")
    own = Path("out/figure.png").read_bytes()
    assert drawn("out") == drawn("out.zip") == own
    with pytest.raises(dqalms.InputError, match=f"many runs of `dqalms {sweep}`"):
        dqalms.load_result("out")


@pytest.mark.slow
def test_a_very_long_response_is_drawn_and_opened():
    np.save("take.npy", np.column_stack(noise_and_echo(150_000)))
    done = command("dqalms", "identify", "take.npy", "--taps", 70_000, "--out", "out")
    assert done.returncode == 0, done.stderr
    assert drawn("out") == Path("out/figure.png").read_bytes()


@pytest.mark.slow
def test_x_and_d_choose_the_columns_of_a_scenarios_recordings():
    x, d = noise_and_echo(12_000)
    np.savetxt("take.csv", np.c_[d, x], delimiter=",", header="a,b", comments="")
    Path("scenario.toml").write_text('inputs = [{ recording = "take.csv" }]\n')
    found = summary("run", "scenario.toml", "--x", "b", "--d", "a")
    assert misalignment_db(vector(found["impulse_response"]), ECHO_PATH) < -20
    assert "--x has no recording" in refusal("run", "--x", "b")


@pytest.mark.slow
def test_after_the_inspection_only_its_agent_opens_a_recording(recording, monkeypatch):
    Path("sitecustomize.py").write_text(
        "import os, sys\n"
        "def note(event, arguments):\n"
        "    if event == 'open' and str(arguments[0]).endswith('take.npy'):\n"
        "        os.makedirs(f'{os.path.dirname(__file__)}/readers/{os.getpid()}', exist_ok=True)\n"
        "sys.addaudithook(note)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    (agent,) = dqalms.run(recording).summary["agents"]
    assert [path.name for path in Path("readers").iterdir()] == [str(agent["pid"])]


@pytest.mark.slow
def test_a_project_that_is_moved_runs_again():
    Path("project/data").mkdir(parents=True)
    np.save("project/data/take.npy", np.c_[X, D])
    first = summary("identify", "data/take.npy", "--delay", 200, "--out", "results/first", cwd="project")
    Path("project").rename("moved")
    again = summary("run", "moved/results/first")
    assert again["impulse_response"] == first["impulse_response"]
    stored = tomllib.loads(Path("moved/results/first/scenario.toml").read_text())
    assert stored["inputs"] == [{"recording": "../../data/take.npy"}]


@pytest.mark.slow
def test_the_terminal_the_summary_and_python_give_the_same_warnings(recording):
    done = command("dqalms", "identify", "take.npy", "--delay", 0, "--taps", 64, "--json", "--no-figure")
    found = json.loads(done.stdout)
    said = [
        each.replace("\n    ", "\n") for each in re.findall(r"Z WARNING (.*(?:\n    .*)?)", done.stderr, re.M)
    ]
    assert said == found["warnings"] == [each["message"] for each in found["warning_details"]]
    codes = [(each["code"], each["agent"]) for each in found["warning_details"]]
    assert codes[:2] == [("offset-removed", "agent-01"), ("delay-outside-taps", "agent-01")]
    assert [
        (each.code, each.agent) for each in dqalms.identify(X, D, delay=0, taps=64).warning_details
    ] == codes
