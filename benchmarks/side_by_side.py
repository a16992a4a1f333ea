"""dqalms beside its peers, in one run. Each pair is timed in turn, again and again, and medians are compared.

DISROPT needs `mpirun` (Debian: openmpi-bin), and SpeexDSP libspeexdsp1. Without them, their rows say so.
"""

import argparse
import decimal
import os
import shutil
import statistics
import sys
import time
from collections import defaultdict

from measuring import HERE, machine, run, seconds, show, watched

# isort: split
import numpy as np
import padasip
from peers import speex
from peers.plain_loop import learning_curve
from rigs.nodes import ArraySource
from scipy import signal

import dqalms
from dqalms.algorithms import ALGORITHMS
from dqalms.loading.building import build_scenario, collect_settings
from dqalms.network.combination import NeighbourEstimates
from dqalms.node import Node
from dqalms.signals.source import InputInfo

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


def one_agent(samples, taps, chunk_rounds, scored, **options):
    """Return one agent's samples a second with a 48 kHz card's settings, and the signals used."""
    rng = np.random.default_rng(0)
    x, response = rng.standard_normal(samples), rng.standard_normal(taps) / np.sqrt(taps)
    d = signal.fftconvolve(x, response)[:samples] + 0.03 * rng.standard_normal(samples)
    info = InputInfo("recording", sample_rate=48_000, length=samples)
    scenario = build_scenario(
        collect_settings(None, {"nodes": 1, "taps": taps, "exchange_every": 1024} | options), [info]
    )
    node = Node(scenario, [0], ArraySource(x, d), info, chunk_rounds)
    if not scored:  # the fit and the evidence are telemetry, which padasip has no part like
        node.chunks.scorer.load, node.chunks.scorer.score = lambda *_: None, lambda *_: None
        node.chunks.accumulator = None

    def work():
        for _ in range(scenario.rounds):
            h = node.adapt()
            node.combine(h, h, NeighbourEstimates(0 * h, 0.0, None))

    speed = samples / seconds(work)
    assert np.linalg.norm(node.w[0, 0] - response) < 0.2 * np.linalg.norm(response), "dqalms did not learn"
    return speed, x, d


def filters(note):
    for taps in (8, 256):
        speed, x, d = one_agent(2**20, taps, chunk_rounds=16, scored=False, emphasis="off")
        note(f"{taps} taps ours", speed)
        # Few enough samples that padasip's history of w stays small: it is slower on more.
        rows = np.lib.stride_tricks.sliding_window_view(x[: 2**20 // max(taps, 32) + taps - 1], taps)[
            :, ::-1
        ].copy()
        theirs = padasip.filters.FilterLMS(taps, mu=0.1 / taps, w="zeros")
        wanted = d[taps - 1 :][: len(rows)]
        peer = len(rows) / seconds(lambda f=theirs, a=wanted, b=rows: f.run(a, b))
        note(f"{taps} taps padasip", peer)
        if taps == 8:
            note("emphasis ours", one_agent(2**20, taps, chunk_rounds=16, scored=False, emphasis="auto")[0])
            note("emphasis padasip", peer)
    note("vanvleck ours", one_agent(2**19, 1024, chunk_rounds=1, scored=True, algorithm="vanvleck")[0])
    note("vanvleck real time", 48_000)


def rooms(note):
    for taps in (32_768, 8192):
        block = ALGORITHMS["dqa-fdaf"].block_length(taps)
        speed, x, d = one_agent(2**21, taps, chunk_rounds=1, scored=False, exchange_every=2 * taps)
        note(f"room {taps} ours", speed)
        if speex.LIBRARY:
            x, d = ((3000 * each).astype(np.int16) for each in (x, d))
            began = time.perf_counter()
            left = speex.cancelled(x, d, taps, block, 48_000)
            note(f"room {taps} speex", len(x) / (time.perf_counter() - began))
            assert left[-taps:].std() < 0.3 * d.std(), "SpeexDSP did not learn"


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
    ("Samples/s, ADC and adapt, 8 taps", "padasip", "8 taps", "padasip", True),
    ("The same, with auto emphasis", "padasip", "emphasis", "padasip", True),
    ("Without, at 256 taps", "padasip", "256 taps", "padasip", True),
    ("Samples/s, vanvleck, 1,024 taps", "Real time, 48 kHz", "vanvleck", "real time", True),
    ("Samples/s, 32,768 taps in blocks of 4,096", "SpeexDSP", "room 32768", "speex", True),
    ("The same, 8,192 taps in blocks of 1,024", "SpeexDSP", "room 8192", "speex", True),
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
        ratio = ours / theirs if more_is_better else theirs / ours
        yield work, peer, number(ours), number(theirs), f"{rounded_down(ratio):g}×"


def rounded_down(ratio):
    """Round a ratio down to two digits, so that it is never in our favour."""
    return float(decimal.Context(prec=2, rounding=decimal.ROUND_DOWN).create_decimal(repr(float(ratio))))


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def main():
    parts = {part.__name__: part for part in (networks, filters, rooms, simulators)}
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
