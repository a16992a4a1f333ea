"""Test the codes of real converters on agent processes: pipes, serial ports, recordings and networks."""

import json
import os
import pty
import subprocess
import tty
from pathlib import Path

import numpy as np
import pytest
from rigs.cluster import COORDINATOR, on_loopback
from rigs.codes import RESPONSE, binary, coded, gaussian, ladder, lines, output
from rigs.guide import follow
from support import ROOT, command, misalignment_db, refusal, require, summary, vector, wait_until

import dqalms

pytestmark = pytest.mark.slow

SKETCH = ROOT / "examples/one_comparator/one_comparator.ino"
ENDLESS_SOURCE = """
import numpy as np

def readings():
    rng = np.random.default_rng(0)
    while True:
        x = rng.standard_normal(4096)
        d = np.convolve(x, [0.2, 0.7, -0.4])[:4096] + 0.05 * rng.standard_normal(4096)
        yield x, np.searchsorted([-1, 0, 1], d)
"""


def piped(text, *options):
    return summary("run", "--stream", "-", *options, input=text)


def test_a_binary_sequence_and_one_comparator_measure_a_ladder_through_a_pipe():
    x = binary(100_000)
    d = coded(output(x, ladder()), [0.2])
    d[5000] = 7
    found = piped(lines(x, d), "--d-thresholds", 0.2)
    assert found["verdict"] == "good" and misalignment_db(vector(found["impulse_response"]), ladder()) < -35
    assert (found["agents"][0]["input"]["lost"], found["agents"][0]["input"]["d_thresholds"]) == (1, [0.2])


def test_a_stream_that_is_quiet_before_the_sequence_begins_is_learned_as_well():
    x = np.concatenate([1e-4 * gaussian(5000), binary(60_000)])
    found = piped(lines(x, coded(output(x, ladder()), [0.2])), "--d-thresholds", 0.2)
    assert found["verdict"] == "good" and misalignment_db(vector(found["impulse_response"]), ladder()) < -30


@pytest.mark.parametrize(("form", "dtype", "lowest"), [("u8", "u1", 0), ("s16", "<i2", -2)])
def test_raw_codes_are_read_as_the_integers(form, dtype, lowest):
    x, thresholds = gaussian(40_000), "-1,0,1"
    codes = np.stack([coded(each, [-1, 0, 1]) + lowest for each in (x, output(x))], axis=1)
    Path("raw").write_bytes(codes.astype(dtype).tobytes())
    options = [
        "--stream-format",
        form,
        "--x-thresholds",
        thresholds,
        "--d-thresholds",
        thresholds,
        "--taps",
        8,
    ]
    found = summary("run", "--stream", "raw", *options)
    assert (found["verdict"], found["warnings"]) == ("good", [])
    assert misalignment_db(vector(found["impulse_response"]), RESPONSE) < -28


def test_a_stream_of_undeclared_codes_is_not_good_but_an_exact_one_of_few_values_is():
    x = binary(20_000)
    found = piped(lines(x, coded(output(x), [0.2])), "--taps", 8)
    assert found["verdict"] == "poor" and "--d-thresholds" in found["warnings"][-1]
    assert (
        piped(lines(x, np.convolve(x, [0.6, 0.3])[: len(x)]), "--taps", 4, "--bits", "full")["verdict"]
        == "good"
    )


def test_a_stream_whose_codes_do_not_suit_the_thresholds_says_so():
    x = binary(5000)
    done = command(
        "dqalms", "run", "--stream", "-", "--d-thresholds", 0, input=lines(x, coded(output(x), [-1, 0, 1]))
    )
    assert done.returncode == 2 and "can give only the codes 0 to 1" in done.stderr.splitlines()[-1]
    found = piped(lines(x, 0 * x), "--d-thresholds", 0.2)
    assert found["verdict"] == "poor" and "never change" in found["warnings"][-1]


def test_thresholds_without_a_recording_or_a_stream_are_refused():
    assert "holds none" in refusal("run", "--d-thresholds", 0)


def test_an_algorithm_that_cannot_use_codes_is_refused_before_the_file_is_read():
    options = ("--d-thresholds", 0, "--algorithm", "dlms")
    assert "dlms cannot use the codes in the recording" in refusal("identify", "unread.csv", *options)


@on_loopback
@pytest.mark.parametrize("is_x_coded", [False, True])
def test_agents_with_their_own_thresholds_equal_the_simulator(cluster, is_x_coded):
    thresholds = {"a": [-0.5], "b": [0.0], "c": [-0.8, 0.1, 0.9], "d": [0.6]}
    # Agent d has no thresholds of its own, and so takes the scenario's.
    cluster.serve(
        "--nodes",
        4,
        "--topology",
        "ring",
        "--taps",
        8,
        "--d-thresholds",
        0.6,
        *["--x-thresholds", 0.6] * is_x_coded,
    )
    for seed, (name, own) in enumerate(reversed(thresholds.items())):
        x, listed = gaussian(20_000, seed), ",".join(map(str, own))
        np.save(f"{name}.npy", [coded(x, own * is_x_coded), coded(output(x, seed=seed), own)])
        options = ["--d-thresholds", listed, *["--x-thresholds", listed] * is_x_coded]
        cluster.agent(name, "--recording", f"{name}.npy", *options * (name != "d"))
    assert [each.wait(120) for each in cluster.processes.values()] == [0] * 5, cluster.log(COORDINATOR)
    found, lists = json.loads(Path("out/summary.json").read_text()), list(thresholds.values())
    simulated = dqalms.simulate(
        inputs=[{"recording": f"{name}.npy"} for name in thresholds],
        topology="ring",
        taps=8,
        delay=0,
        d_thresholds=lists,
        x_thresholds=lists * is_x_coded,
    )
    assert dqalms.load_result("out").estimates == pytest.approx(simulated.estimates, abs=1e-9)
    assert vector(found["estimate"]) == pytest.approx(simulated.estimate, abs=1e-9)
    assert (found["verdict"], [agent["bits"] for agent in found["agents"]]) == ("good", [1, 1, 2, 1])
    assert f"Chose {simulated.scenario.algorithm.name}, since" in cluster.log(COORDINATOR)


@on_loopback
def test_an_agent_without_codes_cannot_join_agents_with_them(cluster):
    x = gaussian(5000)
    np.save("a.npy", [x, coded(output(x), [0.5])])
    cluster.serve("--nodes", 2)
    cluster.agent("a", "--recording", "a.npy", "--d-thresholds", 0.5)
    cluster.await_status(lambda status: status["agents"], "the first agent")
    assert cluster.agent("b").wait(60) == 2
    assert "a.npy holds codes, but a simulated input does not" in cluster.log("b")
    assert cluster.agent("c", "--d-thresholds", 0).wait(60) == 2
    assert "add --recording or --stream" in cluster.log("c")


@on_loopback
def test_a_restarted_coordinator_still_knows_an_agents_thresholds(cluster):
    Path("board.py").write_text(ENDLESS_SOURCE)
    options = ("--nodes", 1, "--taps", 8)
    coordinator = cluster.serve(*options)
    cluster.agent("a", "--source", "board.py:readings", "--d-thresholds", "-1,0,1")
    wait_until(lambda: cluster.status().get("verdict") == "good" and Path("out/state.json").exists())
    coordinator.kill(), coordinator.wait()
    cluster.serve(*options)
    status = cluster.await_status(
        lambda status: status.get("verdict") == "good", "a verdict after the restart"
    )
    assert (status["algorithm"], status["agents"][0]["input"]["d_thresholds"]) == ("interval-lms", [-1, 0, 1])


def test_saved_results_of_codes_run_again_to_the_same_numbers():
    x = gaussian(20_000)
    Path("log.csv").write_text(lines(x, coded(output(x), [-1, 0, 1]) - 2))
    found = summary("identify", "log.csv", "--d-thresholds", "-1,0,1", "--out", "out", "--figure")
    assert (found["verdict"], found["warnings"]) == ("good", [])
    assert dqalms.simulate("out").estimate == pytest.approx(vector(found["estimate"]), abs=1e-9)


def test_the_guide_goes_as_it_says():
    follow("guides/one-comparator.md")
    assert misalignment_db(dqalms.load_result("ladder").impulse_response, ladder()) < -35


@pytest.mark.system
def test_the_sketch_measures_a_simulated_circuit_through_a_serial_port():
    require("g++")
    build = ["g++", "-O2", "-Wall", "-Werror", "-include", ROOT / "tests/rigs/arduino.h", "-x", "c++", SKETCH]
    subprocess.run([*build, "-o", "board"], check=True)
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    with subprocess.Popen(["./board"], stdout=ours) as board:
        try:
            options = ["--d-thresholds", 0.2, "--sample-rate", 1000, "--seconds", 100]
            found = summary("run", "--stream", os.ttyname(theirs), *options)
        finally:
            board.kill(), os.close(ours), os.close(theirs)
    assert found["verdict"] == "good" and misalignment_db(vector(found["impulse_response"]), ladder()) < -35


@pytest.mark.system
def test_the_sketch_compiles_for_an_uno(tmp_path):
    require("arduino-builder", "avr-g++")
    folders = [
        "-hardware",
        "/usr/share/arduino/hardware",
        "-hardware",
        "/usr/share/arduino-builder",
        "-tools",
        "/usr/bin",
    ]
    # Debian 12's core needs a constant that its own avr-gcc does not define.
    fix = ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"]
    subprocess.run(
        ["arduino-builder", *folders, *fix, "-fqbn", "arduino:avr:uno", "-build-path", tmp_path, SKETCH],
        check=True,
    )
    assert (tmp_path / "one_comparator.ino.hex").stat().st_size > 1000
