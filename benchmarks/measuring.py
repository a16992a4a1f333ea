"""Helpers for the benchmarks. Import this before NumPy, so that all run on one BLAS thread."""

import contextlib
import decimal
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from rich.console import Console
from rich.table import Table

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

HERE = Path(__file__).resolve().parent
BIN = Path(sys.executable).parent
sys.path.append(str(HERE.parent / "tests"))  # for its rigs


def watched(words, env=None, meanwhile=lambda process: None):
    """Run a command that prints JSON, and add its start time, its duration and its peak memory to that.

    `meanwhile` is called with the process, once it has started.
    """
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        given = time.time()
        process = subprocess.Popen(
            list(map(str, words)), stdout=output, stderr=subprocess.DEVNULL, cwd=folder, env=env
        )
        watch = psutil.Process(process.pid)
        meanwhile(watch)
        peak = own = 0
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                workers = watch.children(recursive=True)
                peak, own = max([peak, *map(_peak_memory, workers)]), max(own, _peak_memory(watch))
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
        output.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(map(str, words))} ended with status {process.returncode}")
        return json.loads(output.read()) | {
            "given_at": given,
            "seconds": time.time() - given,
            "megabytes": peak / 1e6,
            "own_megabytes": own / 1e6,
        }


def _peak_memory(process):
    """Return a process's peak memory as Linux records it, since sampling would miss the peak."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def run(*options, env=None):
    return watched([BIN / "dqalms", "run", *options, "--json", "--no-figure"], env)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def ratio(value):
    """Format a ratio, rounded down to two digits so that it is never in our favour."""
    digits = decimal.Context(prec=2, rounding=decimal.ROUND_DOWN).create_decimal(repr(float(value)))
    return f"{float(digits):g}×"


def show(header, rows):
    table = Table(*header)
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=170).print(table)


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    return f"{os.cpu_count()} cores of {model}, Python {platform.python_version()}"
