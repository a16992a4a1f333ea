"""Test `dqalms run` and the related commands, with real processes over TCP."""

import csv
import json
import os
import resource
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
from rigs.processes import agents_of, have_ended
from support import BIN, command, misalignment_db, refusal, shared, summary, vector, wait_until

import dqalms
from dqalms.results.curve import read_curve

SCHEDULE = """schedule=[
    {at = 60, action = "cut", link = [1, 2]}, {at = 100, action = "leave", agent = 4},
    {at = 151, action = "new-system"}, {at = 200, action = "restore", link = [1, 2]}]"""


def estimates(folder):
    with Path(folder, "estimates.csv").open() as file:
        return np.array([float(row["real"]) + 1j * float(row["imag"]) for row in csv.DictReader(file)])


@pytest.mark.parametrize(
    "options",
    [
        "--trials 3",
        "--nodes 5 --topology ring --bits 1,2,3,full,8 --trials 4 --set signal.kind=real",
        "--nodes 4 --topology star --weights relative-degree --algorithm dlms --step-size .01,.02,.03,.04",
        "--nodes 7 --topology small-world --gain auto --exchange-every 7 --trials 2 --seed 9",
        "--nodes 4 --topology grid --exchange-every 32 --taps 40 --set algorithm.normalised=true",
        "--nodes 3 --weights none",
        "--nodes 3 --taps 64 --trials 200 --step-size .005",  # long messages, and so short queues
        "--nodes 1",
        "--nodes 4 --algorithm dqa-fdaf --taps 100 --trials 2 --weights adaptive --bits 1,3,full,3",
        "--nodes 3 --algorithm dqa-fdaf --exchange-every 10 --link-bits 4 --set signal.kind=real",
        "--weights adaptive --trials 2 --set systems=[{agents=[4,12,17]},{agents=[2],gain=-1,at=200}]",
        "--nodes 6 --weights adaptive --link-bits 2 --bits 1,full,3,1,full,2 --set link_loss=0.1",
        "--nodes 4 --weights adaptive --algorithm vanvleck --exchange-every 4 --set signal.kind=real",
        "--nodes 4 --weights adaptive --algorithm dqa-rls --set systems=[{agents=[3],gain=2}]",
        "--nodes 4 --weights adaptive --topology line --step-size 30,.05,.05,.05",
        "--nodes 6 --weights adaptive --topology ring --set SCHEDULE",
        "--nodes 6 --link-bits 1 --trials 20 --bits 1,2,3,1,2,3",
        "--nodes 5 --link-bits 3 --set link_loss=0.1 --set signal.kind=real",
        "--nodes 5 --algorithm vanvleck --bits 1,2,3,1,full --link-bits 2 --trials 3",
        "--nodes 4 --algorithm vanvleck --exchange-every 16 --set signal.kind=real",
        "--nodes 4 --algorithm vanvleck --gain fixed --bits 2,3,full,2 --quantizer uniform --trials 2",
        "--nodes 5 --algorithm dqa-rls --bits 1,2,3,1,full --trials 2",
        "--nodes 4 --algorithm drls --exchange-every 16 --link-bits 3 --set signal.kind=real",
        "--nodes 4 --emphasis auto --gain auto --trials 2 --bits 1,3,3,full",
        "--nodes 3 --emphasis 0.5 --exchange-every 3",
        "--nodes 4 --topology line --step-size 30,.05,.05,.05 --link-bits 4",
        "--nodes 6 --topology ring --set link_loss=0.2 --trials 2 --set SCHEDULE",
        "--nodes 6 --topology line --link-bits 2 --exchange-every 2 --set SCHEDULE",
    ],
)
@pytest.mark.slow
def test_run_equals_simulate(options):
    words = [SCHEDULE if word == "SCHEDULE" else word for word in options.split()]
    ran = summary("run", *words, "--iterations", 250, "--out", "ran")
    result = dqalms.simulate("ran/scenario.toml")
    result.save("simulated")
    simulated = result.summary
    curves = [read_curve(Path(folder, "curve.csv")) for folder in ("ran", "simulated")]
    assert curves[0]["iteration"][-1] == 250
    for column in curves[0]:
        assert curves[0][column] == pytest.approx(curves[1][column], abs=1e-9)
    assert estimates("ran") == pytest.approx(estimates("simulated"), abs=1e-9)
    assert (ran["warnings"], ran["events"]) == (simulated["warnings"], simulated["events"])
    for real, model in zip(ran["agents"], simulated["agents"], strict=True):
        for key in ("name", "state", "rounds", "payload_bytes", "steady_state_msd_db", "fit_db", "restarts"):
            assert real[key] == pytest.approx(model[key], abs=1e-9), key
        assert real["wire_bytes"] >= 0.9 * model["wire_bytes"]  # a slow machine adds signs of life
        assert real["power_watts"] == model["power_watts"]
    for key in ("adc_joules", "link_joules", "total_power_watts"):
        assert ran["energy"][key] == pytest.approx(simulated["energy"][key], rel=1e-12, abs=0), key
    assert len({agent["pid"] for agent in ran["agents"]}) == len(ran["agents"])


@pytest.mark.portable
@pytest.mark.slow
def test_two_runs_share_a_machine_and_each_leaves_a_whole_folder():
    words = [BIN / "dqalms", "run", "--nodes", "3", "--iterations", "500", "--json"]
    both = [subprocess.Popen(words, stdout=subprocess.PIPE) for _ in range(2)]
    printed = [json.loads(process.communicate()[0]) for process in both]
    folders = sorted(Path("results").iterdir())
    assert len(folders) == 2
    for folder in folders:
        names = {"summary.json", "scenario.toml", "curve.csv", "estimates.csv", "agents.npz", "figure.png"}
        assert {path.name for path in folder.iterdir()} == names
        assert json.loads((folder / "summary.json").read_text()) in printed
    assert printed[0]["estimate"] == printed[1]["estimate"]
    assert np.array_equal(vector(printed[0]["impulse_response"]), vector(printed[0]["estimate"]).conj())
    energy = printed[0]["energy"]
    assert energy["adc_power_watts"] == pytest.approx(2 * 3 * 494e-15 * 200e3 * 2**3)
    sent = sum(agent["wire_bytes"] for agent in printed[0]["agents"])
    assert 0.999 < sent * 8 * 50e-9 / energy["link_joules"] < 1.1  # a slow machine adds heartbeats
    assert "assumption" in energy["joules_per_bit_source"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run --bits 0", "1 to 8"),
        ("run --set adc.bitz=2", "'adc.bits'"),
        ("run --set seed", "KEY=VALUE"),
        ("run absent.toml", "cannot read absent.toml"),
        ("run --nodes 501", "limit of 500"),
        ("run --timeout nan", "seconds"),
        ("predict --target-msd nan", "nan"),
        ("run --nodse 5", "--nodes"),
        ("run --out /dev/null/x", "another --out"),
        ("simulate --mode live", "--iterations"),
        ("identify", "--pair"),
        ("identify absent.wav", "absent.wav"),
        ("compare --bits 1,9", "1 to 8"),
        ("compare --target-msd 25", "from -200 to 0 dB"),
        ("compare --set energy.joules_per_received_bit=-1", "energy.joules_per_received_bit"),
        ("paper --trials 0", "trials"),
        ("simulat", "'simulate'"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, words):
    assert words in refusal(*arguments.split())
    assert list(Path().iterdir()) == []


def test_too_few_open_files_are_refused_before_starting():
    assert "ulimit -n" in refusal(
        "run", "--nodes", 200, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
    )


@pytest.mark.portable
def test_results_are_overwritten_only_when_asked():
    first = summary("simulate", "--iterations", 10, "--out", "kept")
    assert "--overwrite" in refusal("run", "--out", "kept")
    assert "limit of 500" in refusal("run", "--nodes", 501, "--out", "kept", "--overwrite")
    assert json.loads(Path("kept/summary.json").read_text()) == first
    assert summary("simulate", "kept", "--iterations", 20, "--out", "kept", "--overwrite")["iterations"] == 20


@pytest.mark.parametrize("name", ["run", "simulate"])
def test_divergence_is_warned_of_stops_the_run_and_leaves_no_nan(name):
    done = command(
        "dqalms", name, "--nodes", 4, "--step-size", 9, "--iterations", 10**8, "--out", "out", "--json"
    )
    assert done.returncode == 1
    assert "past the stability bound of 0.2" in done.stderr
    assert "diverged" in done.stderr.splitlines()[-1]
    assert json.loads(done.stdout, parse_constant=pytest.fail)["status"] == "diverged"
    assert np.isfinite(read_curve(Path("out/curve.csv"))["msd_db"]).all()
    assert np.isfinite(estimates("out")).all()


@pytest.fixture
def start():
    """Start a run, wait until its curve is on disk, and return its process and its agents."""
    started = []

    def start(*arguments):
        words = [BIN / "dqalms", "run", *map(str, arguments), "--out", "out", "--json"]
        process = psutil.Popen(words, stdout=subprocess.PIPE, start_new_session=True)
        started.append(process)
        wait_until(lambda: iterations_on_disk() > 0, "the first rounds")
        return process, agents_of(process)

    yield start
    for process in started:
        if process.poll() is None:
            process.kill()
        process.wait()
        process.stdout.close()


def iterations_on_disk():
    return (
        max(read_curve(Path("out/curve.csv"))["iteration"], default=0)
        if Path("out/curve.csv").exists()
        else 0
    )


@pytest.mark.slow
def test_a_folder_in_use_is_not_overwritten_even_when_asked(start):
    start("--nodes", 1, "--mode", "live")
    assert "another run is writing" in refusal("simulate", "--out", "out", "--overwrite")


@pytest.mark.slow
@pytest.mark.portable
def test_ctrl_c_writes_what_was_gathered(start):
    process, agents = start("--nodes", 3, "--iterations", 10**9)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    result = json.loads(process.communicate()[0])
    assert (process.returncode, result["status"]) == (130, "interrupted")
    assert result["iterations"] == iterations_on_disk() > 0
    assert Path("out/figure.png").exists()
    assert have_ended(agents)


@pytest.mark.parametrize("with_its_child", [False, True])
@pytest.mark.slow
def test_no_agent_outlives_a_command_that_is_killed_outright(start, with_its_child):
    process, agents = start("--nodes", 3, "--mode", "live")
    assert len(agents) == 3
    for victim in [*process.children()[: int(with_its_child)], process]:
        victim.kill()
    wait_until(lambda: have_ended(agents), "the agents to end")


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.slow
def test_lockstep_finishes_without_a_dead_or_frozen_agent(start, fault):
    process, agents = start("--nodes", 4, "--topology", "line", "--iterations", 8000, "--timeout", 4)
    agents[1].send_signal(fault)
    result = json.loads(process.communicate()[0])
    assert process.returncode == 0
    (lost,) = (agent for agent in result["agents"] if agent["state"] == "lost")
    assert lost["pid"] == agents[1].pid
    assert f"{lost['name']} was lost at iteration {lost['gone_at_iteration']:,}:" in " ".join(
        result["warnings"]
    )
    assert result["iterations"] == 8000 > lost["gone_at_iteration"]
    assert result["steady_state_msd_db"] < -17
    assert have_ended(agents)


@pytest.mark.slow
def test_a_run_whose_agents_all_die_fails_and_keeps_its_curve(start):
    process, agents = start("--nodes", 2, "--iterations", 10**9)
    for agent in agents:
        agent.kill()
    assert process.wait() == 1
    assert json.loads(Path("out/summary.json").read_text())["status"] == "failed"


@pytest.mark.parametrize(("every", "limit"), [(1, 45e6), (64, 80e6)])
@pytest.mark.slow
def test_an_agents_memory_is_small_and_flat(start, every, limit):
    _, agents = start("--nodes", 2, "--iterations", 10**10, "--exchange-every", every)
    sizes = []
    for rounds in (4000, 12_000):
        wait_until(lambda rounds=rounds: iterations_on_disk() > rounds * every, "more rounds", timeout=200)
        sizes.append(agents[0].memory_info().rss)
    assert sizes[1] < min(limit, sizes[0] + 1.2e6)


@pytest.mark.slow
def test_rls_learns_in_a_live_run():
    options = ["--nodes", 4, "--algorithm", "dqa-rls", "--bits", "2,3,3,full", "--iterations", 400]
    assert summary("run", "--mode", "live", "--sample-rate", 150, *options)["steady_state_msd_db"] < -20


@pytest.mark.slow
def test_a_live_run_follows_the_schedule_and_the_clock():
    options = ["--nodes", 6, "--topology", "ring", "--iterations", 600, "--set", SCHEDULE, "--link-bits", 2]
    result = summary("run", "--mode", "live", "--sample-rate", 150, *options, "--out", "out")
    assert result["rounds_per_second"] < 160
    assert [agent["state"] for agent in result["agents"]] == ["done"] * 3 + ["left"] + ["done"] * 2
    assert read_curve(Path("out/curve.csv"))["msd_db"][150:160].max() > -3
    assert result["steady_state_msd_db"] < -17


@pytest.mark.parametrize(
    ("kind", "bits", "reach"), [("noise", 3, -28), ("speech", 3, -23), ("speech", "full", -30)]
)
@pytest.mark.system
def test_identify_recovers_the_echo_path_with_no_tuning(kind, bits, reach):
    files = sorted(shared("echo").glob(f"{kind}-*.wav"))
    result = summary("identify", *files, "--taps", 64, *(["--bits", bits] if bits == "full" else []))
    assert misalignment_db(vector(result["estimate"]), np.loadtxt(shared("echo/g168-d2.txt"))) <= reach
    assert result["steady_state_msd_db"] is None


@pytest.mark.system
def test_identify_fits_a_real_call():
    pair = shared("room/call-loudspeaker.wav"), shared("room/call-microphone.wav")
    result = summary("identify", "--pair", *pair, "--taps", 256, "--delay", 500)
    assert result["fit_db"] >= 13
    assert result["delay_samples"] == 500


@pytest.mark.slow
def test_paper_draws_its_figures_and_prints_its_tables():
    done = command("dqalms", "paper", "--trials", 2, "--iterations", 300, "--out", "out")
    assert done.returncode == 0
    for words in ("-26.19", "not rescaled", "Multiplications", "12-bit", "99.80%"):
        assert words in done.stdout
    assert {path.name for path in Path("out").glob("*.png")} == {
        "network.png",
        "profiles.png",
        "adc-power.png",
        "figure.png",
    }


@pytest.mark.slow
def test_compare_sweeps_on_the_same_signals_in_the_simulator_and_on_sockets():
    options = ["--algorithm", "dlms,dqa-lms", "--bits", 2, "--nodes", 3, "--iterations", 300]
    simulated = summary("compare", *options, "--out", "out", "--figure")["runs"]
    assert [(run["algorithm"], run["link_bits"]) for run in simulated] == [
        (name, link) for name in ("dlms", "dqa-lms") for link in ("full", 2)
    ]
    assert simulated[1]["link_joules_per_trial"] < simulated[0]["link_joules_per_trial"] / 3
    for ours, theirs in zip(simulated, summary("compare", *options, "--sockets")["runs"], strict=True):
        assert ours["steady_state_msd_db"] == pytest.approx(theirs["steady_state_msd_db"], abs=1e-9)
    assert Path("out/figure.png").exists()
