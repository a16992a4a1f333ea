"""Cut the power of a served network, damage its files, and start it again with the same commands."""

import time
from pathlib import Path

import numpy as np

from .cluster import running

NAMES, RATE = "abc", 200
OPTIONS = ("--mode", "live", "--nodes", 3, "--sample-rate", RATE, "--trials", 20, "--no-figure")
# So short a step that to learn anew would take far longer than to come back.
OPTIONS += ("--step-size", 0.01)
DAMAGES = {
    "empty": lambda data: b"",
    "halved": lambda data: data[: len(data) // 2],
    "zero-filled": lambda data: bytes(len(data)),
}


def switch_on(cluster, rng=None):
    """Start the network. With `rng`, first cut the power again at a random moment of a start."""
    cluster.serve(*OPTIONS)
    for name in NAMES:
        cluster.agent(name)
    if rng is not None:
        time.sleep(rng.uniform(0, 2.5))  # the moment is the test's input, and no wait for anything
        cluster.power_cut()


def damage(name, how):
    if (path := Path("out", name)).exists():
        path.write_bytes(DAMAGES[how](path.read_bytes()))


def first_levels(cluster):
    """Wait until the new processes run. Return the status, and the MSD of their first rounds."""
    pids = {name: cluster.processes[name].pid for name in NAMES}

    def back(status):
        agents = running(status)
        return {name: a["pid"] for name, a in agents.items() if a["msd_db"] is not None} == pids

    status = cluster.await_status(back, "every agent to be back")
    return status, 10 * np.log10(np.mean([10 ** (a["msd_db"] / 10) for a in running(status).values()]))
