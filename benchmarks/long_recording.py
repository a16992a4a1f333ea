"""An hour-long recording against a six-minute one: peak memory and time of `dqalms identify`.

Memory should stay the same, and time grow about tenfold. Needs psutil, and 115 MB of disk at 8 kHz.
"""

import argparse
import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import soundfile

RESPONSE = np.array([0.0, 0.6, -0.3, 0.15, -0.05])


def record(path: Path, minutes: int, rate: int) -> None:
    random = np.random.default_rng(0)
    with soundfile.SoundFile(path, "w", rate, 2, "PCM_16") as file:
        for _ in range(6 * minutes):
            x = random.normal(0, 0.1, 10 * rate)
            d = np.convolve(x, RESPONSE)[: len(x)] + random.normal(0, 0.002, len(x))
            file.write(np.column_stack([x, d]))


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def identify(path: Path) -> dict[str, float]:
    out = path.with_suffix("")
    command = [Path(sys.executable).with_name("dqalms"), "identify", path, "--out", out]
    began, used = time.monotonic(), processor_seconds()
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    coordinator = agent = 0
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            coordinator = max(coordinator, process.memory_info().rss)
            agent = max([agent, *(child.memory_info().rss for child in process.children(recursive=True))])
        time.sleep(0.05)
    if process.returncode:
        sys.exit(f"dqalms identify ended with status {process.returncode}")
    summary = json.loads((out / "summary.json").read_text())
    return {
        "agent's peak (MB)": agent / 1e6,
        "coordinator's peak (MB)": coordinator / 1e6,
        "whole command (s)": time.monotonic() - began,
        "rounds alone (s)": summary["agents"][0]["rounds"] / summary["rounds_per_second"],
        "processor time (s)": processor_seconds() - used,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=8000, help="sample rate in Hz")
    parser.add_argument("--format", choices=["wav", "flac"], default="wav")
    options = parser.parse_args()
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (6, 60):
            path = Path(folder, f"{minutes}-minutes.{options.format}")
            record(path, minutes, options.rate)
            results.append(identify(path))
    print(f"{'':<24}{'6 min':>9}{'60 min':>9}{'ratio':>8}")
    for name, short in results[0].items():
        print(f"{name:<24}{short:9.1f}{results[1][name]:9.1f}{results[1][name] / short:8.2f}")


if __name__ == "__main__":
    main()
