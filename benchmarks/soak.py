"""Kills and restarts agents at random, on loopback, and watches memory and open files.

Two agents are never killed, so that a leak would build up in them as it would in the coordinator.
"""

import argparse
import contextlib
import os
import random
import statistics
import tempfile
import time

from measuring import machine, show

# isort: split
import psutil
from rigs.cluster import COORDINATOR, Cluster
from rigs.hosts import Loopback

NAMES = [f"n{k}" for k in range(8)]
SPARED = NAMES[0], NAMES[4]


def soak(cluster, duration, chance):
    """Return samples of (MB, open files) for each watched process, the MSD, and the number of kills."""
    cluster.live(NAMES, "--topology", "ring")
    watched = {label: psutil.Process(cluster.processes[label].pid) for label in (COORDINATOR, *SPARED)}
    samples, levels, kills, down = {label: [] for label in watched}, [], 0, set()
    end = time.monotonic() + duration
    while time.monotonic() < end:
        name = chance.choice([name for name in NAMES if name not in SPARED])
        if name in down:
            cluster.agent(name)
        else:
            cluster.processes[name].kill()
            cluster.processes[name].wait()
            kills += 1
        down ^= {name}
        time.sleep(chance.uniform(0.5, 2.5))
        for label, process in watched.items():
            samples[label].append((process.memory_info().rss / 1e6, process.num_fds()))
        levels.append(cluster.status()["msd_db"])
    for name in down:
        cluster.agent(name)
    cluster.await_learned(NAMES)
    return samples, levels, kills


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.closing(Cluster(Loopback())) as cluster,
    ):
        os.environ["XDG_STATE_HOME"] = folder
        samples, levels, kills = soak(cluster, 60 * arguments.minutes, random.Random(arguments.seed))
    print(f"{kills} kills in {arguments.minutes:g} minutes, on {machine()}. The network ended whole.")
    print(f"MSD: median {statistics.median(levels):.1f} dB, worst {max(levels):.1f} dB")

    def fifths(series, column, digits):
        size = len(series) // 5
        parts = (series[k * size : (k + 1) * size] for k in range(5))
        return ", ".join(f"{statistics.median(row[column] for row in part):.{digits}f}" for part in parts)

    rows = [(label, fifths(series, 0, 1), fifths(series, 1, 0)) for label, series in samples.items()]
    show(("Process", "Resident MB, median of each fifth of the run", "Open files, the same"), rows)


if __name__ == "__main__":
    main()
