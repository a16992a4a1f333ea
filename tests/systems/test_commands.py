"""Test each command's main job on any operating system. On Linux they run under the stand-in for Windows."""

import contextlib
import io
import json
import re
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import numpy as np
import psutil
import pytest
import soundfile
from rigs.cluster import COORDINATOR, on_loopback
from rigs.echo import ECHO_PATH, noise_and_echo
from rigs.processes import agents_of, have_ended
from support import BIN, command, misalignment_db, refusal, summary, vector, wait_until

import dqalms

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("target_os", ["foreign" if sys.platform == "linux" else "native"], indirect=True),
]

NAME = "mätning 測定"  # with a space, and beyond any one code page
RULE = """import dqalms, numpy as np
print("a plug-in may print")
class Sign(dqalms.UpdateRule, name="sign"):
    def update(self, w, x, d):
        return w + self.step_size * x * np.sign(d - np.vecdot(w, x)).conj()[..., None]
"""


@contextlib.contextmanager
def started(*arguments):
    words = [str(word) for word in (BIN / "dqalms", *arguments)]
    with Path("log").open("wb") as log, psutil.Popen(words, stdout=log, stderr=log) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


def test_run_gives_the_simulators_numbers_in_a_folder_of_any_name_which_report_opens():
    Path(f"{NAME}.py").write_text(RULE, "utf-8")
    options = ("--nodes", 3, "--iterations", 300, "--plugin", f"{NAME}.py", "--algorithm", "sign")
    for words in (("run", *options, "--out", NAME), ("simulate", *options, "--out", "out", "--no-figure")):
        done = command("dqalms", *words)
        assert done.returncode == 0 and "Steady-state MSD" in done.stdout, done.stderr
    ran, simulated = dqalms.load_result(NAME), dqalms.load_result("out")
    assert ran.msd_db == pytest.approx(simulated.msd_db, abs=1e-9) and ran.msd_db[-1] < -10
    assert len({agent["pid"] for agent in ran.summary["agents"]}) == 3
    assert [path.name for path in Path(NAME).glob(".*")] == []
    done = command("dqalms", "report", NAME)
    assert done.returncode == 0, done.stderr


def test_identify_finds_an_echo_path_and_writes_the_residual():
    x, d = noise_and_echo(30_000)
    soundfile.write(f"{NAME}.wav", np.column_stack([x, d]), 8000)
    found = summary("identify", f"{NAME}.wav", "--taps", 64, "--residual", "left.csv")
    assert found["verdict"] == "good"
    assert misalignment_db(vector(found["impulse_response"]), ECHO_PATH) < -18
    assert np.loadtxt("left.csv", delimiter=",", skiprows=1)[:, 1].std() < d.std() / 5


def test_bytes_that_mean_something_in_text_pass_a_pipe_whole():
    x = np.random.default_rng(0).integers(-8000, 8000, 4000)
    x[100:200:2], x[101:200:2] = 0x0A0D, 0x1A1A  # a line's end, and a file's
    Path("samples").write_bytes(np.column_stack([x, x // 2]).astype("<i2").tobytes())
    with Path("samples").open("rb") as samples:
        options = ("--stream", "-", "--stream-format", "s16", "--taps", 2, "--no-figure")
        found = summary("run", *options, stdin=samples)
    assert found["iterations"] >= 4000
    assert vector(found["least_squares"]["impulse_response"]) == pytest.approx([0.5, 0], abs=0.01)


def test_an_agents_own_refusal_reaches_the_terminal():
    Path("sensor.py").write_text("def read():\n    yield 1 / 0\n")
    done = command("dqalms", "run", "--source", "sensor.py:read", "--taps", 2)
    assert done.returncode == 2 and "sensor.py, line 2: ZeroDivisionError" in done.stderr, done.stderr


def test_python_runs_a_network():
    program = "import dqalms; print(dqalms.run(nodes=2, iterations=300).steady_state_msd_db)"
    printed = subprocess.check_output([sys.executable, "-c", program], timeout=240)
    assert float(printed) == pytest.approx(dqalms.simulate(nodes=2, iterations=300).steady_state_msd_db)


def test_the_demo_learns_replaces_an_agent_keeps_its_folder_and_when_killed_leaves_no_process():
    with started("demo", "--nodes", 3, "--no-open", "--dashboard", 0, "--out", "out") as demo:

        def link():
            assert demo.poll() is None, Path("log").read_bytes()
            return re.search(r"Dashboard: (\S+)#(\S+)\s", Path("log").read_text(errors="replace"))

        url, secret = wait_until(link, "the link").groups()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def ask(route, body=None):
            data, headers = (
                None if body is None else json.dumps(body).encode(),
                {"Authorization": f"Bearer {secret}"},
            )
            with direct.open(
                urllib.request.Request(f"{url}api/{route}", data, headers), timeout=60
            ) as answer:
                return answer.read()

        def learned():
            agents = json.loads(ask("status"))["agents"]
            return {a["name"] for a in agents if a["state"] == "running" and (a["msd_db"] or 0) < -10}

        wait_until(lambda: len(learned()) == 3, "the agents to learn")
        victim = min(learned())
        ask("kill", {"agent": victim})
        wait_until(lambda: len(agents_of(demo)) == 2 and victim not in learned(), "its end")
        ask("add", {})
        wait_until(lambda: len(learned()) == 3, "a newcomer")
        assert "summary.json" in "".join(zipfile.ZipFile(io.BytesIO(ask("results.zip"))).namelist())
        assert "another run is writing" in refusal("simulate", "--out", "out", "--overwrite")
        processes = demo.children(recursive=True)
    wait_until(lambda: have_ended(processes), "the agents to end")
    assert summary("simulate", "--iterations", 10, "--out", "out", "--overwrite")["iterations"]


@on_loopback
def test_serve_and_its_agents_keep_their_state_and_go_on_after_being_killed(cluster):
    options = ("--mode", "live", "--nodes", 2)
    cluster.serve(*options)
    for name in "ab":
        cluster.agent(name, "--state-dir", name)
    before = cluster.await_learned("ab")
    taken = ("--token-file", "token", "--coordinator", cluster.address, "--state-dir", "a")
    assert "another agent is using a" in refusal(*taken, program="dqalms-agent")
    asked = summary("status", "--token-file", "token", "--coordinator", f"0.0.0.0:{cluster.port}")
    assert [agent["name"] for agent in asked["agents"]] == ["a", "b"]
    wait_until(Path("out/state.previous.json").exists, "the saved state")
    cluster.power_cut()
    cluster.serve(*options)
    for name in "ab":
        cluster.agent(name, "--state-dir", name)
    cluster.await_learned("ab", after=before["iteration"])
    assert "Continuing the run" in cluster.log(COORDINATOR)
