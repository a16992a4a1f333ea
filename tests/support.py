"""Helpers that many tests need: outside data, required tools, commands and waiting."""

import functools
import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from rigs import warm_start

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("DQALMS_TEST_DATA", ROOT.parent / "shared" / "data"))
BIN = Path(sys.executable).parent
COMMON_TOOLS = {"bash", "git", "tar"}  # whoever has a clone has these, so `make test` may use them

current_test = None  # conftest.py sets it; the benchmarks use the rigs without a test
_branches = Counter()


def _is_system_test():
    return current_test is None or current_test.get_closest_marker("system") is not None


def shared(relative):
    """Return the path of a recording or table that is not ours to ship, or skip the test without it."""
    assert _is_system_test(), "mark this test `system`, since a fresh clone lacks its data"
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs the outside test data {relative}; set DQALMS_TEST_DATA to its folder")
    return path


def require(*tools, root=False, headers=()):
    """Skip the test if this machine lacks any of these programs or C headers, or root."""
    if root or not set(tools) <= COMMON_TOOLS:
        assert _is_system_test(), "mark this test `system`, so that `make test` leaves it out"
    missing = [tool for tool in tools if shutil.which(tool) is None]
    missing += [header for header in headers if not Path("/usr/include", header).exists()]
    if root and (os.name != "posix" or os.geteuid() != 0):
        missing.append("root")
    if missing:
        pytest.skip(f"needs {', '.join(missing)}")


def reached(branch):
    """Count one example of a property test that took this branch. See `must_reach`."""
    _branches[branch] += 1


def must_reach(**least):
    """Make a property test fail unless at least this many of its examples reached each branch.

    Without this, a test that accepts a refusal would pass even if every example were refused.
    """

    def decorate(test):
        @functools.wraps(test)
        def counted(*arguments, **fixtures):
            _branches.clear()
            test(*arguments, **fixtures)
            assert all(_branches[branch] >= count for branch, count in least.items()), _branches

        return counted

    return decorate


def wait_until(condition, what="the condition", timeout=60):
    """Poll a condition, and return its first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def command(program, *arguments, timeout=240, **options):
    """Run a program to its end. `options` are those of `subprocess.run`."""
    words = [str(BIN / program), *map(str, arguments)]
    if program == "dqalms" and not options and not _is_system_test() and warm_start.is_possible():
        return warm_start.run(words, timeout=timeout)
    return subprocess.run(words, capture_output=True, errors="replace", timeout=timeout, **options)


def summary(name, *arguments, **options):
    """Run `dqalms NAME ... --json`, check that it succeeds, and return what it printed.

    Figures take longer than most of these runs, so they are drawn only if the test passes "--figure".
    """
    no_figure = [] if name in ("predict", "status") else ["--no-figure"]
    done = command("dqalms", name, *no_figure, *arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout, parse_constant=pytest.fail)


def refusal(*arguments, program="dqalms", **options):
    """Run a command, check that it refuses its input in one line, and return that line."""
    done = command(program, *arguments, **options)
    assert done.returncode == 2, done.stderr
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr


def vector(parts):
    return np.array(parts["real"]) + 1j * np.array(parts["imag"])


def misalignment_db(estimate, truth):
    return 20 * np.log10(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
