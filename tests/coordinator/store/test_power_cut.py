"""Test that a run resumes when all its processes are killed and the same commands are run again."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from rigs import power
from rigs.cluster import COORDINATOR, Cluster, on_loopback, running
from rigs.echo import ECHO_PATH, noise_and_echo
from rigs.hosts import Loopback
from support import command, misalignment_db, vector, wait_until

import dqalms

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("power cut"), on_loopback]


def saved_round():
    try:
        return json.loads(Path("out/state.json").read_text())["round"]
    except FileNotFoundError:  # it is just being replaced
        return 0


@pytest.fixture(scope="module")
def after_a_cut(tmp_path_factory):
    """Let a network learn, and cut its power. Return its folder and its last MSD."""
    folder = tmp_path_factory.mktemp("learned")
    with pytest.MonkeyPatch.context() as patch, contextlib.closing(Cluster(Loopback())) as cluster:
        patch.chdir(folder)
        patch.setenv("XDG_STATE_HOME", str(folder / "state"))
        power.switch_on(cluster)
        # The curve falls until round 1,300, and the trials after the first are saved up to 200 rounds late.
        wait_until(lambda: saved_round() > 1600, "a steady state on disk")
        wait_until(
            lambda: Path("out/summary.json").exists() and Path("out/estimates.csv").exists(), "results"
        )
        return folder, cluster.status()["msd_db"]


@pytest.fixture
def before(after_a_cut):
    """Copy the files that the cut left into the test's folder. Return the MSD from before the cut."""
    folder, msd_db = after_a_cut
    shutil.copytree(folder, ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.log"))
    return msd_db


def test_each_restart_goes_on_from_the_saved_estimates_whatever_one_file_has_become(cluster, before):
    rng = np.random.default_rng(0)
    assert before < -20
    for name, how in [
        (None, None),
        ("state.json", "zero-filled"),
        ("curve.csv", "halved"),
        ("curve.csv", "empty"),
    ]:
        cluster.power_cut()
        if name is None:
            power.switch_on(cluster, rng)
        else:
            power.damage(name, how)
        told = len(cluster.log(COORDINATOR))
        power.switch_on(cluster)
        status, level = power.first_levels(cluster)
        assert level < before + 3
        assert "Continuing the run" in cluster.log(COORDINATOR)[told:]
        assert (
            name is None
            or f"{name} was damaged, and was renamed to {name}.damaged" in cluster.log(COORDINATOR)[told:]
        )
        wait_until(lambda status=status: saved_round() > status["iteration"] + 100, "the next saves")
    assert len(list(Path("out").glob("*.damaged*"))) == 3


def test_with_no_state_left_a_new_run_begins_and_the_old_results_are_kept(cluster, before):
    kept = Path("out/summary.json").read_bytes()
    power.damage("state.json", "halved")
    power.damage("state.previous.json", "empty")
    (key, *_) = Path("state/dqalms/agents").glob("*/key.json")
    key.write_bytes(bytes(100))
    power.switch_on(cluster)
    power.first_levels(cluster)
    assert "a new run begins" in cluster.log(COORDINATOR)
    assert Path("out/earlier/summary.json").read_bytes() == kept


def test_a_copy_of_a_running_folder_is_whole_and_a_restart_without_agents_leaves_its_summary(cluster, before):
    shutil.copytree("out", "copy")
    found = json.loads(Path("copy/summary.json").read_text())
    assert (found["status"], len(found["agents"])) == ("running", 3)
    assert found["steady_state_msd_db"] < -10
    assert command("dqalms", "report", "copy").returncode == 0

    coordinator = cluster.serve(*power.OPTIONS)
    cluster.await_status(lambda status: status["agents"], "an answer")
    coordinator.terminate()
    assert coordinator.wait(60) == 0
    assert json.loads(Path("out/summary.json").read_text()) == found


def test_agents_with_new_names_and_keys_take_over_the_estimates_of_their_places(cluster, before):
    cluster.serve(*power.OPTIONS)
    for name in "xyz":
        cluster.agent(name)
    status = cluster.await_status(
        lambda now: [bool(running(now).get(name, {}).get("msd_db")) for name in "xyz"] == [True] * 3,
        "the new agents",
    )
    assert status["msd_db"] < before + 3


def test_a_lockstep_run_on_recordings_goes_on_where_it_was_with_all_its_agents(cluster):
    for seed, name in enumerate("ab"):  # only the last part shows the echo path, so a replay would be seen
        x, d = noise_and_echo(200_000, seed=seed)
        np.save(f"{name}.npy", [x, np.where(np.arange(len(x)) < 190_000, x, d)])

    def switch_on():
        coordinator = cluster.serve("--nodes", 2, "--exchange-every", 32)
        for name in "ab":
            cluster.agent(name, "--recording", f"{name}.npy")
        return coordinator

    switch_on()
    wait_until(lambda: saved_round() > 1000, "some rounds")
    cluster.power_cut()
    assert switch_on().wait(120) == 0
    found = json.loads(Path("out/summary.json").read_text())
    assert [agent["state"] for agent in found["agents"]] == ["done", "done"]
    assert misalignment_db(vector(found["impulse_response"]), ECHO_PATH) < -25
    assert cluster.curve()["agents"][-2500:].min() == 2


@pytest.mark.portable
def test_with_stay_a_finished_run_is_kept_and_never_repeated(cluster):
    options = ("--stay", "--nodes", 1, "--iterations", 300, "--no-figure")
    for starts in (1, 2):
        coordinator = cluster.serve(*options)
        cluster.agent("a")
        wait_until(
            lambda starts=starts: cluster.log(COORDINATOR).count("Staying until stopped") == starts, "the end"
        )
        assert [agent["state"] for agent in cluster.status()["agents"]] == ["done"]
        if starts == 1:
            assert cluster.processes["a"].wait(60) == 0
            first = Path("out/summary.json").read_bytes()
        coordinator.terminate()
        assert coordinator.wait(60) == 0
    assert Path("out/summary.json").read_bytes() == first


def test_a_served_recordings_warnings_and_final_verdict_are_shown_also_after_a_restart(cluster):
    x = 20.0 * (np.arange(800) >= 2)
    d = np.convolve(x, 0.2 * 0.8 ** np.arange(40))[:800] + np.random.default_rng(0).normal(0, 0.1, 800)
    np.save("step.npy", [x, d])
    for _ in range(2):
        coordinator = cluster.serve("--stay", "--nodes", 1)
        cluster.agent("a", "--recording", "step.npy")
        status = cluster.await_status(lambda status: status.get("is_final"), "the final result")
        found = json.loads(Path("out/summary.json").read_text())
        assert (status["verdict"], status["warning_details"]) == (found["verdict"], found["warning_details"])
        assert "rest-assumed" in [each["code"] for each in found["warning_details"]]
        assert "good" not in (found["verdict"], found["least_squares"]["verdict"])
        coordinator.terminate()
        assert coordinator.wait(60) == 0


def test_the_first_line_and_the_prediction_are_for_the_agents_that_are_there(cluster):
    coordinator = cluster.serve("--mode", "live", "--nodes", 1)
    for name in "abc":
        cluster.agent(name)
    cluster.await_learned("abc")
    wait_until(lambda: "unning dqa-lms, 3-bit ADCs, 3 agents" in cluster.log(COORDINATOR), "the line")
    coordinator.terminate()
    assert coordinator.wait(60) == 0
    predicted = json.loads(Path("out/summary.json").read_text())["predicted_msd_db"]
    assert predicted == pytest.approx(dqalms.predict(nodes=3).steady_state_msd_db)
