"""Take a served network through each kind of fault, and compare all the places that show its state."""

import contextlib
import itertools
import json
import re
import shutil
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families
from rigs.cluster import COORDINATOR, Cluster
from rigs.hosts import Loopback
from rigs.page import Dashboard, visiting
from rigs.sensors import RESPONSE, readings
from support import command, misalignment_db, require

import dqalms

pytestmark = [pytest.mark.system, pytest.mark.alone]

PROMPT = 15  # the seconds within which every display must name a fault
OUT = Path("disk/out")
SENSOR = """import os, time
import numpy as np

def readings():
    take, rng = np.load("take.npy").astype(float), np.random.default_rng()
    while True:
        for x, d in np.split(take.T, 100, axis=1):
            fault = open(os.environ["FAULT"]).read()
            yield {
                "stuck": (0 * x, 0 * d),
                "nan": (x, d * np.nan),
                "inverted": (x, 860 - d),
                "identical": (x, x),
                "unrelated": (x, rng.permutation(d)),
            }.get(fault, (x, d))
            time.sleep(0.05)
"""


class Displays:
    """Reads the verdict and the warnings' codes from each display."""

    def __init__(self, cluster, board, page):
        self._cluster, self._board, self._page = cluster, board, page

    def page(self):
        verdict, codes = self._page.evaluate(
            """[document.querySelector("#accuracy strong").textContent,
                [...document.querySelectorAll("li[data-code]")].map((each) => each.dataset.code)]"""
        )
        return verdict, set(codes)

    def metrics(self):
        families = text_string_to_metric_families(self._board.request("/metrics")[2].decode())
        return [sample for family in families for sample in family.samples]

    def summary(self):
        with contextlib.suppress(FileNotFoundError):
            return self._of(json.loads((OUT / "summary.json").read_text()))

    def all(self, is_saved):
        on = [each for each in self.metrics() if each.value]
        verdicts = [each.labels["verdict"] for each in on if each.name == "dqalms_verdict"]
        codes = {each.labels["code"] for each in on if each.name == "dqalms_warning"}
        return [
            self._of(self._cluster.status()),
            self._of(self._board.get("status")),
            (next(iter(verdicts), None), codes),
            self.page(),
            *([self.summary()] if is_saved else []),
        ]

    def agree(self, verdict, present=(), absent=(), timeout=PROMPT, is_saved=True):
        """Wait until all displays show this verdict and the same codes, of which some are given."""
        deadline = time.monotonic() + timeout
        while True:
            first, *others = seen = self.all(is_saved)
            is_expected = (
                verdict in (first[0], None) and set(present) <= first[1] and not first[1] & set(absent)
            )
            if is_expected and all(each == first for each in others):
                return first[1]
            assert time.monotonic() < deadline, (verdict, present, absent, seen)

    @staticmethod
    def _of(document):
        return document.get("verdict"), {each["code"] for each in document.get("warning_details", ())}


@pytest.fixture
def small_disk():
    require("mount", root=True)
    Path("disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", "disk"], check=True)
    yield
    subprocess.run(["umount", "--lazy", "disk"], check=True)


def set_fault(names, fault):
    for name in names:
        Path("draft").write_text(fault)
        Path("draft").replace(f"{name}.fault")


def test_every_display_names_each_fault_in_time_and_all_agree(browser, small_disk):
    Path("sensor.py").write_text(SENSOR)
    np.save("take.npy", readings(40_000))
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(contextlib.closing(Cluster(Loopback(), save_every=None)))
        options = (
            "--mode",
            "live",
            "--nodes",
            3,
            "--taps",
            8,
            "--sample-rate",
            8000,
            "--exchange-every",
            256,
        )
        coordinator = cluster.serve(*options, "--out", OUT, "--dashboard", 0)
        board = Dashboard(coordinator, Path(f"{COORDINATOR}.log"))
        page = stack.enter_context(visiting(browser, board.link, ["net::ERR_"]))
        displays = Displays(cluster, board, page)

        def start(name, *more):
            set_fault([name], "")
            cluster.agent(name, "--source", "sensor.py:readings", *more, env={"FAULT": f"{name}.fault"})

        for name in "abc":
            start(name)
        assert displays.agree("good", timeout=60) == set()

        set_fault("a", "stuck")
        assert displays.agree("good", ["sensor-stuck"]) == {"sensor-stuck"}
        expect(page.locator("#agents tr").first).to_contain_text("input fault")
        set_fault("a", "")
        displays.agree("good", ["sensor-was-stuck"], ["sensor-stuck"])
        set_fault("b", "nan")
        displays.agree("good", ["input-problem", "samples-lost"])
        set_fault("b", "")
        set_fault("c", "inverted")
        displays.agree(None, ["group-differs"], ["input-problem"])
        set_fault("c", "identical")
        displays.agree(None, ["identical-signals"])
        set_fault("abc", "unrelated")
        displays.agree("poor", absent=["identical-signals"])
        set_fault("abc", "")
        displays.agree("good", absent=["group-differs"], timeout=60)

        soundfile.write("loud.wav", np.tile((readings(40_000) - [512, 430]) / 300, (20, 1)).clip(-1, 1), 8000)
        unheard = stack.enter_context(socket.socket())  # bound, so that nobody else can listen there
        unheard.bind(("127.0.0.1", 0))
        cluster.agent("d", "--recording", "loud.wav", "--advertise", f"127.0.0.1:{unheard.getsockname()[1]}")
        cluster.await_status(lambda status: len(status["agents"]) == 4, "the fourth agent")
        displays.agree("good", ["clips", "dead-link"])
        cluster.processes["d"].kill()
        displays.agree("good", ["agent-lost"], ["dead-link"])

        shutil.move(OUT, "moved")
        displays.agree("good", ["folder-recreated"])
        with Path("disk/filler").open("wb", buffering=0) as filler, contextlib.suppress(OSError):
            while True:
                filler.write(bytes(4096))
        displays.agree("good", ["save-failed"], is_saved=False)
        Path("disk/filler").unlink()
        displays.agree("good", absent=["save-failed"])

        for name in "abc":
            cluster.processes[name].kill()
        codes = displays.agree("good", ["no-agents"])
        expect(page.locator("#state")).to_have_text("No agents")
        expect(page.locator("#accuracy p")).to_have_text(re.compile(r"as of \d+ s ago"))
        printed = command("dqalms", "status", "--coordinator", cluster.address, "--token-file", "token")
        assert printed.stdout.split()[:5] == ["Run", "no", "agent", "is", "running"]
        assert re.search(r"as of \d+ s ago, good", printed.stdout) and "No agent is running" in printed.stderr
        names = {each.name for each in displays.metrics()}
        assert {"dqalms_verdict_age_seconds", "dqalms_last_save_age_seconds"} <= names

        coordinator.terminate()
        assert coordinator.wait(60) == 0
        assert displays.page() == displays.summary() == ("good", codes)

    result = dqalms.load_result(OUT)
    assert misalignment_db(result.impulse_response, RESPONSE) < -20
    assert result.iterations[0] == 256 and result.iterations[-1] == result.summary["iterations"]
    # The table on standard output is indented.
    lines = [line for line in cluster.log(COORDINATOR).splitlines() if line[:1].strip()]
    assert all(re.match(r"\d{4}-\d\d-\d\dT[\d:]{8}Z (INFO|WARNING) ", line) for line in lines)
    once = [*(f"{name} joined" for name in "abcd"), *(f"{name} was lost." for name in "abcd")]
    once += ["Saving has failed", "Saving works again", "No agent is running", "adaptation stops"]
    assert {words: sum(words in line for line in lines) for words in once} == dict.fromkeys(once, 1)
    verdicts = re.findall(r"The verdict is now (\w+)", cluster.log(COORDINATOR))
    assert "poor" in verdicts and all(a != b for a, b in itertools.pairwise(verdicts))
