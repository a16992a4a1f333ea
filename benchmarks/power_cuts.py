"""Kills a served network at random moments, damages its files after some kills, and starts it again."""

import argparse
import contextlib
import os
import tempfile
import time
from collections import defaultdict

from measuring import machine, show

# isort: split
import numpy as np
from rigs import power
from rigs.cluster import COORDINATOR, Cluster
from rigs.hosts import Loopback

SETTLED = 1000  # iterations
TARGETS = {
    "nothing": [],
    "state.json": ["state.json"],
    "curve.csv": ["curve.csv"],
    "both states and the curve": ["state.json", "state.previous.json", "curve.csv"],
}
CHANCES = [0.5, 0.2, 0.2, 0.1]


def cut(cluster, rng):
    """Cut the power once. Return the damage, whether the run resumed, the seconds lost and the MSD's rise."""
    cluster.await_status(lambda status: status["iteration"] > SETTLED, "a steady state")
    time.sleep(rng.uniform(0.7, 2))
    before = cluster.status()["msd_db"]
    cluster.power_cut()
    target, told = rng.choice(list(TARGETS), p=CHANCES), len(cluster.log(COORDINATOR))
    for name in TARGETS[target]:
        power.damage(name, rng.choice(list(power.DAMAGES)))
    if rng.random() < 0.3:
        power.switch_on(cluster, rng)
    began = time.monotonic()
    power.switch_on(cluster)
    _, after = power.first_levels(cluster)
    return (
        target,
        "a new run begins" not in cluster.log(COORDINATOR)[told:],
        time.monotonic() - began,
        after - before,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cuts", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, found = np.random.default_rng(arguments.seed), defaultdict(list)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.closing(Cluster(Loopback(), save_every=None)) as cluster,
    ):
        os.environ["XDG_STATE_HOME"] = folder
        power.switch_on(cluster)
        for _ in range(arguments.cuts):
            target, went_on, *figures = cut(cluster, rng)
            found[target, went_on].append(figures)
    print(f"Every agent came back {arguments.cuts} times, on {machine()}")
    worst = {key: np.max(figures, axis=0) for key, figures in sorted(found.items())}
    show(
        ("Damaged", "Run went on", "Times", "Seconds, at most", "Rise of the MSD, at most"),
        (
            (*key, len(found[key]), f"{seconds:.1f}", f"{rise:+.1f} dB")
            for key, (seconds, rise) in worst.items()
        ),
    )


if __name__ == "__main__":
    main()
