"""Serves a live network of four agents with the defaults, and counts what it writes to the disk.

The count is the kernel's, from /proc/PID/io, so it needs Linux and a folder that is on a real disk.
"""

import argparse
import contextlib
import os
import tempfile
import time
from pathlib import Path

from measuring import machine, show

# isort: split
import psutil
from rigs.cluster import Cluster
from rigs.hosts import Loopback

SENSOR = """import time
import numpy as np

def readings():
    rng = np.random.default_rng()
    while True:
        x = rng.standard_normal(1000)
        yield x, 0.8 * np.roll(x, 1) - 0.3 * np.roll(x, 2) + 0.01 * rng.standard_normal(1000)
        time.sleep(0.25)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--sensors", action="store_true", help="measured inputs of 4 kHz, with 64 taps")
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory(dir=".") as folder,
        contextlib.chdir(folder),
        contextlib.closing(Cluster(Loopback(), save_every=None)) as cluster,
    ):
        os.environ["XDG_STATE_HOME"] = str(Path.cwd())
        Path("sensor.py").write_text(SENSOR)
        cluster.serve("--mode", "live", "--nodes", 4)
        for name in "abcd":
            cluster.agent(name, *["--source", "sensor.py:readings"] * arguments.sensors)
        ages, until = [], time.monotonic() + arguments.seconds
        while time.monotonic() < until:
            time.sleep(1)
            ages.append(cluster.status().get("last_save_age_seconds") or 0)
        written = sum(
            psutil.Process(each.pid).io_counters().write_bytes for each in cluster.processes.values()
        )
    print(f"The first {arguments.seconds:g} s, on {machine()}")
    show(
        ("Written", "In a day", "Oldest save"),
        [
            (
                f"{written / 1e6:.2f} MB",
                f"{written / arguments.seconds * 86_400 / 1e6:.0f} MB",
                f"{max(ages):.0f} s",
            )
        ],
    )


if __name__ == "__main__":
    main()
