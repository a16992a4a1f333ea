"""dqalms beside its peers, in one run. Each pair is timed in turn, again and again, and medians are compared.

DISROPT needs `mpirun` (Debian: openmpi-bin). Without it, its rows say so.
"""

import argparse
import os
import shutil
import statistics
import sys
from collections import defaultdict

from measuring import HERE, machine, ratio, run, seconds, show, watched

# isort: split
from peers.plain_loop import learning_curve

import dqalms

ROUNDS = 2000
CURVES = [("dlms", "full"), *((name, bits) for name in ("dlms", "dqa-lms") for bits in (1, 2, 3))]
MPI = (
    "mpirun -n 20 --oversubscribe --bind-to none --mca mpi_yield_when_idle 1 --mca pml ob1 --mca btl tcp,self"
)
MPI += " --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo"


def networks(note):
    ours = run("--iterations", ROUNDS)
    bare = [sys.executable, HERE / "peers" / "bare_zmq.py", ROUNDS]
    peers = {"bare": watched(bare), "curve": watched([*bare, "curve"])}
    note("adaptive ours", run("--iterations", ROUNDS, "--weights", "adaptive")["rounds_per_second"])
    note("adaptive fixed", ours["rounds_per_second"])
    if shutil.which("mpirun"):
        launch = MPI.split() + ["--allow-run-as-root"] * (os.geteuid() == 0)
        peers["disropt"] = watched([*launch, sys.executable, HERE / "peers" / "disropt_lms.py", ROUNDS])
    assert ours["steady_state_msd_db"] < -20, "dqalms did not learn"
    assert all(peer["msd_db"] < -20 for peer in peers.values()), "a peer did not learn"
    for name, found in (peers | {"ours": ours}).items():
        note(f"rounds {name}", found["rounds_per_second"])
        note(f"memory {name}", found["megabytes"])
        if "started_at" in found:
            note(f"start {name}", found["started_at"] - found["given_at"])


def simulators(note):
    def ours():
        for name, bits in CURVES:
            dqalms.simulate(algorithm=name, bits=bits, trials=100)

    def plain():
        for name, bits in CURVES:
            quantizer = None if bits == "full" else dqalms.lloyd_max(bits).rescaled()
            for trial in range(2):
                assert learning_curve(quantizer, name == "dqa-lms", ROUNDS, trial)[-1] < 0.5

    note("curves ours", seconds(ours))
    note("curves plain", seconds(plain) * 100 / 2)


# The work, the peer, the two measurements, and whether more is better.
ROWS = [
    ("Lock-step rounds/s, 20 agents", "DISROPT over TCP", "rounds", "disropt", True),
    ("The same", "Bare pyzmq loop", "rounds", "bare", True),
    ("The same", "That loop, encrypted too", "rounds", "curve", True),
    ("The same, with adaptive weights", "Our fixed weights", "adaptive", "fixed", True),
    ("Seconds to the first round", "DISROPT", "start", "disropt", False),
    ("Resident MB of one agent", "DISROPT", "memory", "disropt", False),
    ("Seconds for the seven curves", "Plain NumPy loop", "curves", "plain", False),
]


def table(measured):
    for work, peer, what, who, more_is_better in ROWS:
        if not measured[f"{what} ours"]:
            continue
        ours = statistics.median(measured[f"{what} ours"])
        if not measured[f"{what} {who}"]:
            yield work, peer, number(ours), "not installed", ""
            continue
        theirs = statistics.median(measured[f"{what} {who}"])
        advantage = ours / theirs if more_is_better else theirs / ours
        yield work, peer, number(ours), number(theirs), ratio(advantage)


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def main():
    parts = {part.__name__: part for part in (networks, simulators)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    measured = defaultdict(list)
    for repeat in range(arguments.repeats):
        print(f"Pass {repeat + 1} of {arguments.repeats}", file=sys.stderr)
        for part in [parts[arguments.only]] if arguments.only else parts.values():
            part(lambda key, value: measured[key].append(value))
    print(f"Medians of {arguments.repeats}, on {machine()}")
    show(("Work", "Beside", "dqalms", "Peer", "Ratio"), table(measured))


if __name__ == "__main__":
    main()
