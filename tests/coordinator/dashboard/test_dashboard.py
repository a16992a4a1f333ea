"""Test the dashboard's HTTP API, with real agent processes."""

import contextlib
import io
import json
import os
import socket
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families
from rigs.page import dashboard
from rigs.sensors import RESPONSE, readings, text
from support import misalignment_db, refusal, vector, wait_until

import dqalms
from dqalms.loading.building import build_scenario
from dqalms_coordinator.cli.demo import _with_demo_rate
from dqalms_coordinator.core.launcher import AGENT_NICENESS
from dqalms_coordinator.core.member import MANY_AGENTS
from dqalms_coordinator.dashboard.server import MAX_CHANGES, MAX_CONNECTIONS

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("dashboard")]

SMALL = ("run", "--mode", "live", "--nodes", 3, "--sample-rate", 200, "--timeout", 30, "--out", "out")
SERVE = ("serve", "--listen", "127.0.0.1:0", "--token-file", "token", "--state-dir", "kept")


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    """Start one network for the tests whose requests must not change it."""
    with dashboard(
        *SMALL, "--dashboard-name", "lab.example.org", cwd=tmp_path_factory.mktemp("run")
    ) as board:
        epoch = board.await_agents(3)["epoch"]
        yield board
        assert board.get("status")["epoch"] == epoch
        assert "Traceback" not in board.log()


def by_name(status):
    return {agent["name"]: agent for agent in status["agents"]}


def test_changes_reach_the_agents_and_leave_a_scenario_that_loads():
    def cells(name):
        return len(board.get(f"agent?name={name}")["hits"])

    def bytes_a_round():
        first = board.await_agents(3)["agents"][0]
        last = board.await_status(lambda s: s["agents"][0]["round"] > first["round"] + 60, "rounds")[
            "agents"
        ][0]
        return (last["payload_bytes"] - first["payload_bytes"]) / (last["round"] - first["round"])

    with dashboard(*SMALL) as board:
        whole = bytes_a_round()
        board.change("settings", bits=2, link_bits=2)
        assert bytes_a_round() < whole / 2
        wait_until(lambda: cells("agent-01") == 4, "a 2-bit quantizer")

        board.change("cut", link=["agent-01", "agent-03"])
        assert by_name(board.await_agents(3))["agent-01"]["weights"].keys() == {"agent-01", "agent-02"}
        board.change("restore", link=["agent-03", "agent-01"])
        assert len(by_name(board.await_agents(3))["agent-01"]["weights"]) == 3
        board.change("settings", cooperation=False, link_bits="full")
        assert bytes_a_round() == 0

        board.change("add")
        board.await_agents(4)
        board.change("settings", agent="agent-04", bits=5)
        wait_until(lambda: cells("agent-04") == 32, "the newcomer's own quantizer")
        assert cells("agent-01") == 4
        board.change("settings", topology="star", cooperation=True)
        agents = by_name(board.await_agents(4))
        assert [len(agent["weights"]) for agent in agents.values()] == [4, 2, 2, 2]

        board.change("kill", agent="agent-02")
        board.await_agents(3)
        assert not psutil.pid_exists(agents["agent-02"]["pid"])
        assert board.change("add")["done"] == "agent-02 started"
        board.await_agents(4)

        board.change("settings", step_size=5)
        board.await_status(lambda s: any(agent["restarts"] for agent in s["agents"]), "the step to blow up")
        assert board.stop() == 130
    scenario = dqalms.load_scenario("out/scenario.toml")
    assert (scenario.network.topology, scenario.adc.bits) == ("star", (2, 2, 2, 5))
    summary = dqalms.load_result("out").summary
    assert any("final settings" in warning for warning in summary["warnings"])
    assert "agent-04: 5-bit ADC" in [event["what"] for event in summary["events"]]


def test_a_lock_step_run_goes_on_through_changes():
    with dashboard("run", "--nodes", 4, "--iterations", 10**8) as board:
        board.await_agents(4)
        link = ["agent-01", "agent-02"]
        for action, body in [
            ("cut", {"link": link}),
            ("restore", {"link": link}),
            ("settings", {"link_bits": 4, "topology": "ring"}),
            ("settings", {"cooperation": False}),
            ("settings", {"cooperation": True}),
        ]:
            board.change(action, **body)
            goal = board.await_agents(4)["iteration"] + 300
            board.await_status(lambda status, goal=goal: status["iteration"] > goal, "more rounds")
        assert "lock-step" in board.post("add", {})[1]["error"]


@pytest.mark.parametrize("authorisation", [None, "Bearer ", "Bearer wrong", "Bearer é"])
def test_a_change_without_the_secret_is_refused(untouched, authorisation):
    headers = {"Authorization": authorisation} if authorisation else {}
    status, _, body = untouched.request("/api/settings", b'{"bits": 1}', headers)
    assert status == 401
    assert "secret" in json.loads(body)["error"]


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
    ],
)
def test_another_site_can_neither_change_nor_read_even_with_the_secret(untouched, headers):
    headers = headers | {"Authorization": f"Bearer {untouched.secret}"}
    assert untouched.request("/api/settings", b'{"bits": 1}', headers)[0] == 403
    assert untouched.request("/api/status", None, headers)[0] == 403


@pytest.mark.parametrize(
    "host", ["localhost:9", "coordinator:8080", "pi.local", "[::1]:80", "Lab.example.org"]
)
def test_names_that_no_stranger_can_own_are_accepted_on_any_port(untouched, host):
    assert untouched.request("/api/status", None, {"Host": host, "Origin": f"http://{host}"})[0] == 200


@pytest.mark.parametrize(
    ("body", "status", "reason"),
    [
        ({"algorithm": "vanvleck", "bits": 9}, 400, "1 to 8"),
        (b"bits=2", 400, "JSON object"),
        (b"[1]", 400, "JSON object"),
        (b'{"step_size": NaN}', 400, "JSON object"),
        (b'{"agent": "\xff"}', 400, "JSON object"),
        (b'{"bits":' + b"[" * 4000, 400, "JSON object"),
        (b" " * 5000, 413, "4,096 bytes"),
    ],
    ids=["value", "form", "list", "nan", "not text", "deep", "long"],
)
def test_a_bad_request_gets_its_reason_and_changes_nothing(untouched, body, status, reason):
    answer = untouched.post("settings", body)
    assert (answer[0], reason in answer[1]["error"]) == (status, True), answer
    assert untouched.get("status")["algorithm"] == "dqa-lms"


def test_only_the_pages_own_files_are_served_and_under_a_strict_policy(untouched):
    status, headers, _ = untouched.request("/")
    assert status == 200
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert "unsafe" not in headers["Content-Security-Policy"]
    assert [untouched.request(path)[0] for path in ("/../guard.py", "/api/kill", "/api/agent")] == [
        404,
        405,
        400,
    ]


def test_metrics_parse_as_prometheus_text(untouched):
    untouched.await_status(lambda status: (status["msd_db"] or 0) < -10, "the network to learn")
    families = text_string_to_metric_families(untouched.request("/metrics")[2].decode())
    values = {
        (each.name, *each.labels.values()): each.value for family in families for each in family.samples
    }
    assert values["dqalms_agents", "running"] == 3
    assert values["dqalms_msd_db",] < -5
    assert values["dqalms_adc_power_watts",] == pytest.approx(3 * 2 * 494e-15 * 200 * 8, rel=1e-9, abs=0)
    assert values["dqalms_agent_wire_bytes_total", "agent-03"] > 0


def test_the_download_is_a_results_folder_without_the_secret(untouched):
    untouched.await_status(lambda status: status["iteration"] > 100, "some rounds")
    archive = zipfile.ZipFile(io.BytesIO(untouched.request("/api/results.zip")[2]))
    assert archive.namelist() == [
        "agents.npz",
        "curve.csv",
        "estimates.csv",
        "figure.png",
        "scenario.toml",
        "summary.json",
    ]
    assert not any(untouched.secret.encode() in archive.read(name) for name in archive.namelist())
    archive.extractall("copy")
    assert len(dqalms.load_result("copy").msd_db) > 100


def test_stalled_browsers_hold_up_neither_the_network_nor_other_viewers(untouched):
    with contextlib.ExitStack() as stack:
        for number in range(MAX_CONNECTIONS + 40):
            stalled = stack.enter_context(socket.create_connection(("127.0.0.1", untouched.port), 60))
            asks = b"GET /api/view HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20
            stalled.sendall(asks if number % 10 == 0 else b"GET / HT")
        goal = untouched.get("status")["iteration"] + 200
        untouched.await_status(lambda status: status["iteration"] > goal, "more rounds")
        held = psutil.Process(untouched.process.pid).net_connections()
        assert sum(each.laddr.port == untouched.port for each in held) < MAX_CONNECTIONS + 10


def test_serve_is_healthy_while_it_gathers_and_keeps_its_secret_private_across_a_restart():
    with dashboard(*SERVE) as first:
        assert first.request("/healthz")[0] == 200
        assert first.get("view")["phase"] == "gathering"
        assert "not begun" in first.post("settings", {"bits": 1})[1]["error"]
        assert first.request("/api/results.zip")[0] == 400
        assert "plain HTTP" not in first.log()
    assert stat.S_IMODE(Path("kept/dashboard-secret").stat().st_mode) == 0o600
    Path("token").unlink()
    with dashboard(*SERVE) as second:
        assert second.secret == first.secret
        second.secret = Path("token").read_text().strip()
        assert second.post("add", {})[0] == 401


def test_a_flood_of_changes_is_slowed():
    with dashboard(*SERVE) as board:
        assert any(board.post("add", b"?")[0] == 429 for _ in range(20 * MAX_CHANGES))


def test_demo_is_live_and_paced_and_opens_the_link_with_the_secret():
    recorder = Path("browser").resolve()
    recorder.write_text('#!/bin/sh\necho "$1" >opened.draft && mv opened.draft opened\n')
    recorder.chmod(0o755)
    with dashboard(
        "demo", "--nodes", 2, "--out", "out", env=os.environ | {"BROWSER": str(recorder)}
    ) as board:
        wait_until(Path("opened").exists, "the browser")
        board.await_status(lambda status: status["iteration"] > 0, "a round")
        assert board.stop() == 130
    assert Path("opened").read_text().strip() == board.link
    scenario = dqalms.load_scenario("out/scenario.toml")
    assert (scenario.mode, scenario.iterations, scenario.sample_rate) == ("live", "endless", 50)


def test_a_large_demo_exchanges_less_often_and_lowers_its_agents_priority(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    assert build_scenario(_with_demo_rate({"network.nodes": 100})).network.exchange_every == 10
    assert (
        build_scenario(
            _with_demo_rate({"network.nodes": 100, "network.exchange_every": 1})
        ).network.exchange_every
        == 1
    )
    with dashboard("demo", "--no-open", "--nodes", MANY_AGENTS + 1) as board:
        assert psutil.Process(board.process.pid).children()[0].nice() >= AGENT_NICENESS


def test_a_busy_port_or_a_bad_address_is_refused_before_anything_starts():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "another port" in refusal("run", "--dashboard", taken.getsockname()[1])
    assert "HOST:PORT" in refusal("demo", "--no-open", "--dashboard", "127.0.0.1:http")
    assert not Path("results").exists()


@pytest.mark.parametrize("words", [["run", "--dashboard", "0"], ["demo", "--no-open"], ["report", "."]])
def test_without_the_extra_one_line_says_how_to_install_it(words):
    bare = "import sys; sys.modules.update(aiohttp=None, matplotlib=None, prometheus_client=None)"
    program = f"{bare}; from dqalms_coordinator.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, *words], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert 'pip install ".[ui]"' in done.stderr


def test_the_estimate_of_a_stream_is_the_time_average_that_the_summary_will_hold():
    arguments = ("run", "--stream", "-", "--taps", 8, "--bits", 3, "--out", "out", "--no-figure")
    with dashboard(*arguments, stdin=subprocess.PIPE) as board:
        board.process.stdin.write(text(readings(32_000)).encode())
        board.process.stdin.flush()
        live = wait_until(lambda: (found := board.get("estimate"))["iteration"] >= 31_900 and found)
        board.process.stdin.close()
        assert board.process.wait(60) == 0
    result = dqalms.load_result("out")
    assert vector(live["impulse_response"]) == pytest.approx(result.impulse_response, abs=1e-3)
    assert misalignment_db(result.impulse_response, RESPONSE) < -28
    assert abs(result.estimates[0] - result.estimate).max() > 5e-3
