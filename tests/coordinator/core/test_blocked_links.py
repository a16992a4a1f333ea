"""Test links that a firewall or NAT blocks, and addresses that neighbours cannot reach."""

import socket
from pathlib import Path

import numpy as np
import pytest
from rigs import dead_name
from rigs.cluster import COORDINATOR, across_hosts, faults, on_loopback, running
from support import wait_until

import dqalms

pytestmark = pytest.mark.slow

RATE, TRIALS = 100, 10
LIVE = ("--mode", "live", "--sample-rate", RATE, "--trials", TRIALS)
SIGNAL = {"input_variance": 1, "correlation": 0.3, "noise_variance": 0.1}
SAME_SIGNALS = [word for key, value in SIGNAL.items() for word in ("--set", f"signal.{key}={value}")]
IDLE = 1e-9  # with this step, all that an agent knows has come from its neighbours


def dead_links(status):
    return {
        "".join(sorted(agent["name"] + other)) for agent in status["agents"] for other in agent["dead_links"]
    }


def await_dead(cluster, links):
    """Wait until exactly these links are dead, and all other assigned links work."""

    def settled(status):
        agents = running(status).values()
        return (
            0 < len(agents) == len(status["agents"])
            and dead_links(status) == links
            and all(a["links"] == len(a["weights"]) - 1 for a in agents)
        )

    return cluster.await_status(settled, f"the links {links} to be dead")


def assert_settles_as_simulated(cluster, status, names):
    """Assert that these agents reach the simulator's MSD for the graph in the status."""
    agents = running(status)
    edges = [(names.index(a) + 1, names.index(b) + 1) for a in names for b in agents[a]["weights"] if a < b]
    expected = dqalms.simulate(network={"edges": edges}, signal=SIGNAL, trials=TRIALS, iterations=3000)
    levels = []
    for round_ in range(status["iteration"] + 200, status["iteration"] + 700, 50):
        now = cluster.await_status(lambda now, round_=round_: now["iteration"] > round_, "rounds")
        levels += [running(now)[name]["msd_db"] for name in names]
    measured, simulated = (
        10 * np.log10(np.mean(10 ** (np.array(each) / 10))) for each in (levels, expected.msd_db[500:])
    )
    print(f"live {measured:.2f} dB, simulated {simulated:.2f} dB")
    assert measured == pytest.approx(simulated, abs=1)


@across_hosts
def test_a_link_that_dies_in_a_running_network_is_named_routed_around_and_tried_again(cluster):
    before = cluster.live("abcd", "--topology", "line", *LIVE, *SAME_SIGNALS)
    cluster.hosts.sever("bc")
    named = cluster.await_status(lambda status: dead_links(status) == {"bc"}, "the link to be named")
    print(f"named after {(named['iteration'] - before['iteration']) / RATE:.1f} s")
    assert named["iteration"] - before["iteration"] < 15 * RATE
    status = await_dead(cluster, {"bc"})
    b = running(status)["b"]
    assert f"Nothing from b at {b['host']}:{b['port']} reaches c. " in status["warnings"][0]
    assert_settles_as_simulated(cluster, status, "abcd")
    assert "Nothing from c at" in cluster.log(COORDINATOR)

    cluster.hosts.heal()
    healed = await_dead(cluster, set())
    assert ([a["weights"] for a in healed["agents"]], faults(healed)) == (
        [a["weights"] for a in before["agents"]],
        [],
    )


@across_hosts
def test_a_link_that_is_blocked_one_way_is_named_while_linking(cluster):
    cluster.serve("--nodes", 3, "--topology", "line", *LIVE, *SAME_SIGNALS)
    cluster.hosts.block("ab")
    for name in "abc":
        cluster.agent(name)
    status = await_dead(cluster, {"ab"})
    (warning,) = faults(status)
    assert warning.startswith(f"Nothing from b at {cluster.hosts.address('b')}:")
    assert "reaches a. Others reach it, so a firewall" in warning
    assert_settles_as_simulated(cluster, status, "abc")


@across_hosts
def test_an_agent_behind_nat_is_named_and_the_others_settle(cluster):
    cluster.serve("--nodes", 4, "--topology", "ring", *LIVE, *SAME_SIGNALS)
    cluster.hosts.behind_nat("d")
    for name in "abcd":
        cluster.agent(name)
    status = await_dead(cluster, {"ad", "bd", "cd"})
    assert "reaches a, b, c. It is behind NAT" in status["warnings"][0]
    assert "Dead links cut d off" in status["warnings"][1]
    assert_settles_as_simulated(cluster, status, "abc")


@across_hosts
def test_with_every_link_blocked_none_is_counted_and_a_lockstep_run_still_ends(cluster):
    coordinator = cluster.serve("--nodes", 3, "--iterations", 100_000)
    cluster.hosts.sever("ab", "bc", "ac")
    for name in "abc":
        cluster.agent(name)
    linking = cluster.await_status(lambda status: status.get("phase") == "linking", "all to join")
    assert [agent["links"] for agent in linking["agents"]] == [0, 0, 0]
    assert coordinator.wait(120) == 0
    assert "client isolation" in Path("out/summary.json").read_text()
    assert "Dead links cut a, b, c off" in cluster.log(COORDINATOR)


@across_hosts
def test_an_agent_that_comes_in_by_docker0_is_reached_from_other_hosts(cluster):
    cluster.serve("--nodes", 2, *LIVE, "--step-size", f"0.1,{IDLE}", "--no-mdns", listen="0.0.0.0")
    cluster.agent(
        "a",
        "--coordinator",
        f"{cluster.hosts.add_docker0(COORDINATOR)}:{cluster.port}",
        host=COORDINATOR,
        find=True,
    )
    cluster.agent("b")
    assert faults(cluster.await_learned("ab")) == []


@on_loopback
@pytest.mark.system
def test_a_name_that_does_not_resolve_is_named_and_stalls_no_other_link(cluster, tmp_path):
    cluster.serve("--nodes", 3, *LIVE, "--step-size", f"0.1,{IDLE},0.1")
    env = dead_name.environment(tmp_path)
    cluster.agent("a", "--advertise", "localhost", env=env)
    cluster.agent("b", env=env)
    cluster.agent("c", "--advertise", dead_name.NAME)
    status = await_dead(cluster, {"ac", "bc"})
    assert f"Nothing from c at {dead_name.NAME}:" in status["warnings"][0]
    assert "does not resolve" in status["warnings"][0]
    later = cluster.await_status(lambda now: now["iteration"] > status["iteration"] + 3 * RATE, "rounds")
    assert running(later)["b"]["msd_db"] < -10  # it hovers near −16 dB; unheard, it would stay at 0
    assert running(later)["b"]["links"] == 1


@on_loopback
def test_listening_on_a_name_that_is_loopback_gives_a_warning(cluster):
    name = (
        "127.1"  # no address to the product, and loopback to every resolver, as a Debian host's own name is
    )
    assert socket.gethostbyname(name) == "127.0.0.1"
    cluster.serve(listen=name)
    wait_until(
        lambda: "127.1 is 127.0.0.1 here, which no other host can reach" in cluster.log(COORDINATOR),
        "the warning",
    )
