"""Test a served network under faults, on loopback and across network namespaces."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from rigs.cluster import COORDINATOR, across_hosts, on_loopback, running
from support import wait_until

import dqalms

pytestmark = pytest.mark.system

# Alone, an agent with this step learns nothing: all that it knows has come from its neighbours.
IDLE = 1e-9


def new_systems(*iterations):
    return "schedule=[" + ",".join(f'{{at = {at}, action = "new-system"}}' for at in iterations) + "]"


@pytest.mark.alone
def test_a_quarter_of_the_agents_are_killed(cluster):
    names, rate, trials = [f"n{k:02}" for k in range(1, 21)], 40, 10
    cluster.live(names, "--sample-rate", rate, "--trials", trials)
    victims = ["n04", "n12", "n17", "n19", "n20"]  # the hubs, without which the rest fall apart
    survivors = [name for name in names if name not in victims]
    killed_at = cluster.status()["iteration"]
    for name in victims:
        cluster.processes[name].kill()
    status = cluster.await_whole(survivors)
    print(f"mended after {(status['iteration'] - killed_at) / rate:.1f} s")
    assert status["iteration"] - killed_at <= 5 * rate

    settled = status["iteration"] + 250  # the fragments drifted apart meanwhile
    wait_until(lambda: cluster.curve()["iteration"][-1] > settled + 450, "a steady state")
    agents, kept = running(status), [names.index(name) for name in survivors]
    links = [
        (survivors.index(a) + 1, survivors.index(b) + 1)
        for a in survivors
        for b in agents[a]["weights"]
        if a < b
    ]
    paper = dqalms.load_scenario()
    signals = {
        key: paper.each(f"signal.{key}", kept) for key in ("input_variance", "correlation", "noise_variance")
    }
    expected = dqalms.simulate(network={"edges": links}, signal=signals, trials=trials, iterations=4000)
    steady = cluster.curve()["msd_db"][settled : settled + 400], expected.msd_db[500:]
    measured, simulated = (10 * np.log10(np.mean(10 ** (part / 10))) for part in steady)
    print(f"live {measured:.2f} dB, simulated {simulated:.2f} dB")
    assert measured == pytest.approx(simulated, abs=1)


def test_the_coordinator_is_killed_and_comes_back(cluster):
    options = ("--mode", "live", "--nodes", 3)
    before = cluster.live("abc", *options)
    wait_until(lambda: cluster.curve()["iteration"][-1] > before["iteration"], "the curve to reach the disk")
    cluster.processes[COORDINATOR].kill()
    cluster.processes[COORDINATOR].wait()
    wait_until(lambda: all("carrying on without it" in cluster.log(name) for name in "abc"), "the outage")
    outage_from = int(cluster.curve()["iteration"][-1])
    cluster.serve(*options)
    after = cluster.await_learned("abc", after=outage_from + 300)
    assert [agent["pid"] for agent in after["agents"]] == [agent["pid"] for agent in before["agents"]]

    wait_until(lambda: cluster.curve()["iteration"][-1] > after["iteration"] + 150, "the backlog")
    cluster.processes[COORDINATOR].terminate()
    assert cluster.processes[COORDINATOR].wait() == 0
    curve, end = cluster.curve(), after["iteration"]
    assert np.array_equal(curve["iteration"][:end], np.arange(end) + 1)
    assert (curve["agents"][:end] >= 3).all()
    assert curve["msd_db"][outage_from:end].max() < -10
    assert "coordinator restarted" in Path("out/summary.json").read_text()
    assert all(cluster.processes[name].poll() is None for name in "abc")


def await_relearning(cluster, names, changes):
    """Change the unknown system, and wait until the agents have learned the new one."""
    status = cluster.await_whole(names)
    change = next(at for at in changes if at > status["iteration"])
    return cluster.await_learned(names, after=change + 70, level=-10)


@across_hosts
def test_the_network_is_split_and_healed(cluster):
    changes = range(600, 30_000, 600)
    cluster.live(
        "abcd", "--topology", "ring", "--step-size", f"0.1,0.1,{IDLE},{IDLE}", "--set", new_systems(*changes)
    )
    cluster.hosts.split_off("cd")
    await_relearning(cluster, "ab", changes)
    cluster.hosts.heal()
    status = await_relearning(cluster, "abcd", changes)
    assert all(len(agent["weights"]) == 3 for agent in status["agents"])  # the ring again


@across_hosts
def test_an_agent_gets_a_new_address_while_it_runs_and_then_by_restarting(cluster):
    changes = range(500, 30_000, 500)
    cluster.live("abc", "--step-size", f"0.1,0.1,{IDLE}", "--set", new_systems(*changes))
    address = cluster.hosts.move("c", 99)
    cluster.await_status(
        lambda status: running(status).get("c", {}).get("host") == address, "the new address"
    )
    await_relearning(cluster, "abc", changes)

    cluster.processes["c"].kill()
    pid = cluster.agent("c", host="elsewhere").pid
    status = cluster.await_status(
        lambda status: running(status).get("c", {}).get("pid") == pid, "the restart"
    )
    assert running(status)["c"]["host"] == cluster.hosts.address("elsewhere")
    cluster.await_learned("abc", level=-10)


@across_hosts
def test_a_fifth_of_all_packets_are_lost(cluster):
    # Slow rounds and a lasting system, since TCP stalls for seconds at such a loss.
    options = ("--step-size", f"0.1,0.1,0.1,{IDLE}", "--sample-rate", 50, "--link-bits", 4)
    cluster.serve("--mode", "live", "--nodes", 4, *options)
    cluster.hosts.lose(20)
    for name in "abcd":
        cluster.agent(name)
    cluster.await_learned("abcd")


@across_hosts
def test_agents_find_the_coordinator_by_mdns_alone_in_any_order(cluster):
    cluster.serve(
        "--nodes", 2, listen="0.0.0.0"
    ).kill()  # this makes the token, and leaves no results in the way
    cluster.port = 0
    cluster.agent("early", find=True)
    wait_until(lambda: "answers mDNS" in cluster.log("early"), "the complaint")
    cluster.serve("--mode", "live", "--nodes", 3, "--step-size", f"{IDLE},0.1,0.1", listen="0.0.0.0")
    cluster.agent("later", find=True)
    # One beside the coordinator that knows it as localhost must still be reachable from the others.
    cluster.agent("b", "--coordinator", f"127.0.0.1:{cluster.port}", host=COORDINATOR, find=True)
    cluster.await_learned(["early", "later", "b"])


@on_loopback
def test_a_newcomer_starts_from_its_neighbours_and_one_that_leaves_is_not_reported_lost(cluster):
    joined = cluster.live("ab", "--link-bits", 2)["iteration"]
    cluster.agent("new")
    learned = cluster.await_learned(["a", "b", "new"])["iteration"]
    cluster.processes["a"].terminate()
    assert cluster.processes["a"].wait() == 0
    status = cluster.await_learned(["b", "new"], after=learned + 100)
    assert status["agents"][0]["state"] == "left"
    assert cluster.curve()["msd_db"][joined:].max() < -10


@on_loopback
def test_a_frozen_agent_stops_nobody_and_catches_up(cluster):
    before = cluster.live("abc", "--timeout", 60)
    cluster.processes["c"].send_signal(signal.SIGSTOP)
    # Long before it is missed, the others are hundreds of rounds on.
    status = cluster.await_status(
        lambda status: running(status)["a"]["round"] > before["iteration"] + 400, "rounds"
    )
    assert len(running(status)) == 3
    cluster.processes["c"].send_signal(signal.SIGCONT)
    cluster.await_learned("abc", after=status["iteration"] + 50)


def test_served_lockstep_equals_the_simulator_and_ends_its_agents(cluster):
    coordinator = cluster.serve("--nodes", 3, "--iterations", 300, "--bits", "1,2,3")
    agents = [cluster.agent(name) for name in "cb"]
    wait_until(
        lambda: "Waiting for agents: 2 of 3 have joined (b, c)." in cluster.log(COORDINATOR),
        "the waiting line",
    )
    agents.append(cluster.agent("a"))
    assert [process.wait(60) for process in (coordinator, *agents)] == [0] * 4
    assert cluster.curve()["msd_db"] == pytest.approx(dqalms.simulate("out").msd_db, abs=1e-9)


@on_loopback
def test_served_lockstep_outlives_an_agent_and_the_coordinator_together(cluster):
    options = ("--nodes", 4, "--topology", "line", "--iterations", 8000, "--timeout", 2)
    cluster.serve(*options)
    for name in "abcd":
        cluster.agent(name)
    wait_until(
        lambda: Path("out/state.json").exists() and len(cluster.curve()["iteration"]), "the first rounds"
    )
    for label in (COORDINATOR, "b"):
        cluster.processes[label].kill()
    cluster.processes[COORDINATOR].wait()
    assert cluster.serve(*options).wait(120) == 0
    result = json.loads(Path("out/summary.json").read_text())
    assert [agent["state"] for agent in result["agents"]] == ["done", "lost", "done", "done"]
    assert cluster.curve()["agents"].min() == 3


@across_hosts
def test_wire_bytes_are_what_the_network_card_counts_less_tcps_own(cluster):
    def sent():
        counters = cluster.hosts.call("a", lambda: Path("/proc/thread-self/net/dev").read_text())
        fields = next(line for line in counters.splitlines() if "eth0" in line).split()
        return np.array([int(fields[9]), running(cluster.status())["a"]["wire_bytes"]])

    cluster.live("ab", "--trials", 200, "--sample-rate", 60)  # messages large enough to dwarf the headers
    first = sent()
    wait_until(lambda: (sent() - first)[1] > 1e7, "traffic")
    card, counted = sent() - first
    assert counted == pytest.approx(card, rel=0.15)
