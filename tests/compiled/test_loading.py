"""Test when the kernels are loaded, and that a run survives a broken Numba or a bad cache."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from rigs.cluster import on_loopback
from rigs.rooms import noise_in, room
from support import BIN, misalignment_db, vector

import dqalms
from dqalms import compiled

pytest.importorskip("numba", reason="needs the fast extra")
pytestmark = pytest.mark.slow

TRUTH = room(128, 0.002, 48_000)


def record(name, samples, seed=0):
    soundfile.write(name, np.transpose(noise_in(TRUTH, samples, seed)), 48_000)


def identify(**env):
    """Return the response that the command finds in take.wav, and what it printed."""
    words = [BIN / "dqalms", "identify", "take.wav", "--taps=128", "--json", "--no-figure"]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | env)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return vector(json.loads(done.stdout)["impulse_response"]), done.stderr


def numba_that_raises(error):
    """Return the environment in which importing Numba raises this error."""
    Path("broken").mkdir()
    Path("broken/numba.py").write_text(f"raise {error}")
    return {"PYTHONPATH": str(Path("broken").absolute())}


@pytest.fixture
def expected():
    record("take.wav", 100_000)
    response, _ = identify(DQALMS_FAST="off")
    assert misalignment_db(response, TRUTH) < -30
    return pytest.approx(response, abs=1e-9)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """Return a private copy of the cache, which this test's programs use."""
    compiled.use(True)
    data = compiled.cache_file().read_bytes()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    compiled.cache_file().parent.mkdir(parents=True)
    compiled.cache_file().write_bytes(data)
    return compiled.cache_file()


def test_numba_is_loaded_for_a_long_recording_but_not_for_a_short_one_or_a_simulation():
    env = numba_that_raises("OSError('no LLVM here')") | {"DQALMS_FAST": "auto"}
    record("take.wav", compiled.MIN_SAMPLES - 1000)
    assert "Numba" not in identify(**env)[1]
    for command in ("run", "simulate"):
        words = [BIN / "dqalms", command, "--iterations=20", "--no-figure"]
        done = subprocess.run(words, capture_output=True, text=True, env=os.environ | env, check=True)
        assert "Numba" not in done.stderr
    record("take.wav", compiled.MIN_SAMPLES)
    response, printed = identify(**env)
    assert printed.count("Numba does not work (OSError: no LLVM here)") == 1
    assert response == pytest.approx(identify(DQALMS_FAST="auto")[0], abs=1e-9)


def test_a_short_recording_in_a_large_file_runs_although_its_size_misled():
    soundfile.write("take.wav", np.transpose(noise_in(TRUTH, compiled.MIN_SAMPLES // 3)), 48_000, "DOUBLE")
    assert np.array_equal(identify(DQALMS_FAST="auto")[0], identify(DQALMS_FAST="off")[0])


def test_without_numba_the_switch_says_how_to_get_it(expected):
    Path("hidden").mkdir()
    Path("hidden/sitecustomize.py").write_text("import sys; sys.modules['numba'] = None")
    response, printed = identify(DQALMS_FAST="on", PYTHONPATH=str(Path("hidden").absolute()))
    assert response == expected
    assert printed.count('pip install ".[fast]"') == 1


def test_a_good_cache_is_only_read(expected, cache):
    before = cache.stat().st_mtime_ns
    response, printed = identify(DQALMS_FAST="on")
    assert response == expected and "kernels" not in printed and "Numba" not in printed
    assert cache.stat().st_mtime_ns == before


def test_damaged_machine_code_is_never_run_and_is_replaced(expected, cache):
    data = bytearray(cache.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 4096] = bytes(4096)  # a page that a power cut has lost
    cache.write_bytes(data)
    response, printed = identify(DQALMS_FAST="on")
    assert response == expected and "Compiling the kernels" in printed and "Numba" not in printed
    assert "Compiling" not in identify(DQALMS_FAST="on")[1]


def test_the_kernels_work_where_no_cache_can_be_written():
    Path("file").touch()  # even root cannot make a folder in it
    code = "from dqalms import compiled; compiled.use(True); print(compiled.state())"
    env = os.environ | {"XDG_CACHE_HOME": str(Path("file").absolute())}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env)
    assert done.stdout == "on\n"
    assert "will be compiled again" in done.stderr and "XDG_CACHE_HOME" in done.stderr


def test_a_wrong_switch_is_refused_in_one_line():
    env = os.environ | {"DQALMS_FAST": "yes"}
    done = subprocess.run([BIN / "dqalms", "simulate"], capture_output=True, text=True, env=env)
    assert (done.returncode, done.stderr) == (2, "dqalms: DQALMS_FAST is 'yes': set it to on, off or auto\n")


@on_loopback
def test_agents_with_and_without_the_kernels_equal_the_simulator(cluster):
    options = ("--nodes=3", "--taps=128", "--exchange-every=512", "--step-size=0.001", "--weights=adaptive")
    coordinator = cluster.serve(*options, "--iterations=20480", "--mode=lockstep")
    choices = {"agent-01": "on", "agent-02": "off", "agent-03": "on"}
    for count, (name, choice) in enumerate(choices.items(), 1):
        agent = cluster.agent(name, env={"DQALMS_FAST": choice})
        if count < len(choices):
            cluster.await_status(lambda status, count=count: len(status["agents"]) == count, name)
            assert ("llvmlite" in Path(f"/proc/{agent.pid}/maps").read_text()) == (choice == "on")
    assert coordinator.wait(120) == 0
    ran, simulated = dqalms.load_result("out"), dqalms.simulate("out/scenario.toml")
    assert simulated.msd_db[-1] < -10
    assert ran.msd_db == pytest.approx(simulated.msd_db, abs=1e-9)
    assert ran.estimate == pytest.approx(simulated.estimate, abs=1e-9)
