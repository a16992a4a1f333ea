"""The speed of the whole agent, with and without the fast extra, beside an earlier release and others.

Each is timed in turn, again and again, and medians are compared. It needs git's history, PulseAudio for the
cards, and Debian's libspeexdsp1.
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from measuring import BIN, machine, ratio, seconds, show, watched

# isort: split
import numpy as np
import padasip
import soundfile
from peers import compiled_lms, speex
from rigs.nodes import ArraySource, run_alone
from rigs.releases import SECOND, unpack
from rigs.rooms import noise_in
from rigs.sound import PulseCards
from scipy import signal
from support import misalignment_db, vector

from dqalms import compiled
from dqalms.algorithms import ALGORITHMS
from dqalms.loading.building import build_scenario, collect_settings
from dqalms.node import Node
from dqalms.platform.memory import keep_small_arrays
from dqalms.signals.source import InputInfo
from dqalms_agent.rounds import REUSED_BYTES

RATE, SAMPLES = 48_000, 120 * 48_000
TAPS = (8, 64, 256, 1024, 8192, 32_768)
VERSIONS = (SECOND, "NumPy", "fast")
SETTLING_SECONDS = 8  # for the cards to open and the statistics to fill, before processor time is counted


class Measurements:
    """Collects a figure and a misalignment from each pass."""

    def __init__(self):
        self._passes = defaultdict(list)

    def add(self, work, who, figure, misalignment):
        self._passes[work, who].append((figure, misalignment))

    def figure(self, work, who):
        return statistics.median(figure for figure, _ in self._passes[work, who])

    def has(self, work, who):
        return (work, who) in self._passes

    def cell(self, work, who):
        if not self.has(work, who):
            return ""
        error = statistics.median(error for _, error in self._passes[work, who])
        return f"{self.figure(work, who):.3g} ({error:.0f} dB)"


def system(taps):
    response = np.random.default_rng(1).standard_normal(taps) * np.exp(-4 * np.arange(taps) / taps)
    return response / np.linalg.norm(response) / 2


def programs(folder):
    """Return the command and the environment of each version."""
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return {
        SECOND: (unpack(SECOND, folder)["dqalms"], env | {"PYTHONPATH": str(folder)}),
        "NumPy": ([BIN / "dqalms"], env | {compiled.SWITCH: "off"}),
        "fast": ([BIN / "dqalms"], env | {compiled.SWITCH: "auto"}),
    }


def recordings(found, versions, folder):
    """Run `dqalms identify` on two minutes of noise, with only the taps and perhaps the algorithm given."""
    for taps, algorithm in [*((taps, "") for taps in TAPS), (256, "vanvleck"), (256, "dqa-rls")]:
        soundfile.write(take := folder / "take.wav", np.transpose(noise_in(system(taps), SAMPLES)), RATE)
        options = ["--taps", taps, "--json", *(["--algorithm", algorithm] if algorithm else [])]
        for who, (command, env) in versions.items():
            run = watched([*command, "identify", take, *options], env)
            error = misalignment_db(vector(run["impulse_response"]), system(taps))
            speed = run["rounds_per_second"] * SAMPLES / run["agents"][0]["rounds"]
            found.add((taps, algorithm), who, speed / 1e6, error)
            found.add(("seconds", taps, algorithm), who, run["seconds"], error)


def filters(found, versions, folder):
    """Time our ADC, update and average without the scores and statistics, which the others do not keep."""
    keep_small_arrays(REUSED_BYTES)
    compiled.use(True)
    compiled_lms.lms(np.ones(2), np.ones(2), 1, 0.1)
    for taps in TAPS:
        truth = system(taps)
        x, d = noise_in(truth, SAMPLES)
        if speex.LIBRARY:
            found.add((taps, ""), "SpeexDSP", *(theirs := speex_filter(x, d, truth)))
            # Nobody may win by learning less, so our ADC gets a fourth bit where three learn less.
            tried = [our_filter(x, d, truth, name, bits) for name in algorithms(taps) for bits in (3, 4)]
            if as_good := [each for each in tried if each[1] <= theirs[1]]:
                found.add((taps, ""), "filter", *max(as_good))
        # The sample-by-sample filters get at least 64 samples a tap, which is enough to settle.
        count, step_size = max(2**20, 64 * taps), 0.1 / taps / x.var()
        began = time.perf_counter()
        response = compiled_lms.lms(x[:count], d[:count], taps, step_size)
        speed = count / (time.perf_counter() - began) / 1e6
        found.add((taps, ""), "Numba loop", speed, misalignment_db(response, truth))
        if taps <= 1024:  # padasip keeps every w, so a longer filter would need gigabytes
            found.add((taps, ""), "padasip", *padasip_filter(x, d, truth, step_size))


def algorithms(taps):
    return [name for name, suits in (("dqa-lms", taps <= 1024), ("dqa-fdaf", taps >= 1024)) if suits]


def our_filter(x, d, truth, algorithm, bits):
    info = InputInfo("recording", sample_rate=RATE, length=len(x))
    options = {"nodes": 1, "taps": len(truth), "algorithm": algorithm, "bits": bits}
    scenario = build_scenario(collect_settings(None, options), [info])
    node = Node(scenario, [0], ArraySource(x, d), info)
    node.chunks.scorer.load = node.chunks.scorer.score = lambda *_: None
    node.chunks.accumulator = None
    speed = len(x) / seconds(lambda: run_alone(node, scenario.rounds)) / 1e6
    return speed, misalignment_db(node.w[0, 0] if node.average(0) is None else node.average(0), truth)


def speex_filter(x, d, truth):
    """Return its speed and misalignment. For white x, that is the share of the echo that it leaves."""
    taps, last = len(truth), slice(len(x) * 3 // 4, len(x) - len(truth))
    echo = signal.fftconvolve(x, truth)[: len(x)]
    x16, d16 = ((2**15 * each).round().astype(np.int16) for each in (x, d))
    began = time.perf_counter()
    left = speex.cancelled(x16, d16, taps, ALGORITHMS["dqa-fdaf"].block_length(taps), RATE)
    speed = len(x) / (time.perf_counter() - began) / 1e6
    return speed, 10 * np.log10(((left[last] / 2**15).var() - (d - echo)[last].var()) / echo.var())


def padasip_filter(x, d, truth, step_size):
    taps = len(truth)
    rows = np.lib.stride_tricks.sliding_window_view(x[: max(2**14, 64 * taps)], taps)[:, ::-1].copy()
    theirs = padasip.filters.FilterLMS(taps, mu=step_size, w="zeros")
    speed = len(rows) / seconds(lambda: theirs.run(d[taps - 1 :][: len(rows)], rows)) / 1e6
    return speed, misalignment_db(theirs.w, truth)


def on_cards(command, env, count, duration):
    """Return the result of a run on virtual cards, and an agent's mean percentage of a core."""
    shares = []

    def count_time(coordinator):
        time.sleep(SETTLING_SECONDS)
        (forkserver,) = (child for child in coordinator.children() if child.children())
        agents = forkserver.children()
        for agent in agents:
            agent.cpu_percent()  # starts the count
        time.sleep(duration - SETTLING_SECONDS)
        shares.extend(agent.cpu_percent() for agent in agents)

    with PulseCards(count, RATE) as rig:
        for k, name in enumerate(rig.names):
            rig.play(name, *noise_in(system(256), (duration + 20) * RATE, seed=k), seconds=duration + 20)
        options = [*(f"--device={name}" for name in rig.names), "--sample-rate", RATE, "--taps", 256]
        words = [*command, "run", *options, "--seconds", duration, "--json", "--no-figure"]
        run = watched(words, env | rig.env, meanwhile=count_time)
    return run, statistics.mean(shares)


def cards(found, versions, folder):
    for who, (command, env) in versions.items():
        run, share = on_cards(command, env, 4, 20)
        found.add("card", who, share, misalignment_db(vector(run["impulse_response"]), system(256)))


def network(found, versions, folder):
    """Run the paper's 20 agents, whose rounds are too short for any kernel."""
    for who, (command, env) in versions.items():
        run = watched([*command, "run", "--json", "--no-figure"], env)
        found.add("rounds", who, run["rounds_per_second"], run["steady_state_msd_db"])
        found.add("start", who, run["started_at"] - run["given_at"], run["steady_state_msd_db"])


def eight_cards(versions):
    for who in VERSIONS[1:]:
        run, share = on_cards(*versions[who], 8, 60)
        error = misalignment_db(vector(run["impulse_response"]), system(256))
        lost = sum(agent["input"]["lost"] for agent in run["agents"])
        yield who, lost, f"{share:.1f}", f"{run['megabytes']:.0f}", f"{error:.0f}", run["verdict"]


def targets(found):
    """Yield the ratios that matter most. Each is above 1 if today's dqalms is the faster."""
    rows = [
        ("The whole agent, 256 taps", (256, ""), True),
        ("The same with vanvleck", (256, "vanvleck"), True),
        ("The same with dqa-rls", (256, "dqa-rls"), True),
        ("identify, seconds from start to exit", ("seconds", 256, ""), False),
        ("Percent of a core on a card", "card", False),
        ("20 agents, rounds a second", "rounds", True),
        ("20 agents, seconds to start", "start", False),
    ]
    for title, work, is_speed in rows:
        if found.has(work, SECOND):
            ratios = [found.figure(work, who) / found.figure(work, SECOND) for who in VERSIONS[1:]]
            cells = (found.cell(work, who) for who in VERSIONS)
            yield title, *cells, *(ratio(each if is_speed else 1 / each) for each in ratios)


def by_taps(found, columns):
    for taps in TAPS:
        work = taps, ""
        beside_speex = [
            ratio(found.figure(work, who) / found.figure(work, "SpeexDSP"))
            if found.has(work, who) and found.has(work, "SpeexDSP")
            else ""
            for who in ("filter", "fast")
        ]
        yield f"{taps:,}", *(found.cell(work, who) for who in columns), *beside_speex


def main():
    parts = {part.__name__: part for part in (recordings, filters, cards, network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    compiled.use(True)  # fills the cache
    if not compiled.kernels:
        sys.exit("Install the fast extra first.")
    found = Measurements()
    with tempfile.TemporaryDirectory() as folder:
        versions = programs(Path(folder))
        for repeat in range(arguments.repeats):
            print(f"Pass {repeat + 1} of {arguments.repeats}", file=sys.stderr)
            for part in [parts[arguments.only]] if arguments.only else parts.values():
                part(found, versions, Path(folder))
        print(f"Medians of {arguments.repeats}, on {machine()}. Speeds are millions of samples a second.")
        show(("Work", *VERSIONS, "Ratio, NumPy", "Ratio, fast"), targets(found))
        columns = (*VERSIONS, "filter", "SpeexDSP", "Numba loop", "padasip")
        show(("Taps", *columns, "filter / Speex", "fast / Speex"), by_taps(found, columns))
        if arguments.only in (None, "cards"):
            header = "Eight cards, 60 s", "Frames lost", "% of a core", "Agent's MB", "dB", "Verdict"
            show(header, eight_cards(versions))


if __name__ == "__main__":
    main()
