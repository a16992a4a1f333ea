"""What many tests need: outside data, tools, commands and waiting."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("DQALMS_TEST_DATA", ROOT.parent / "shared" / "data"))
BIN = Path(sys.executable).parent


def shared(relative):
    """A recording or table that is not ours to ship."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs the outside test data {relative}; set DQALMS_TEST_DATA to its folder")
    return path


def require(*tools, root=False, headers=()):
    """Skip without these programs, except in CI, where nothing may be missing."""
    missing = [tool for tool in tools if shutil.which(tool) is None]
    missing += [header for header in headers if not Path("/usr/include", header).exists()]
    if root and (os.name != "posix" or os.geteuid() != 0):
        missing.append("root")
    if missing:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {', '.join(missing)}")


def wait_until(condition, what="the condition", timeout=60):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def command(program, *arguments, **options):
    words = [str(BIN / program), *map(str, arguments)]
    return subprocess.run(words, capture_output=True, errors="replace", timeout=240, **options)


def summary(*arguments, **options):
    """The JSON that a successful `dqalms ... --json` prints."""
    done = command("dqalms", *arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout, parse_constant=pytest.fail)


def refusal(*arguments, program="dqalms", **options):
    """The one line with which bad input is refused."""
    done = command(program, *arguments, **options)
    assert done.returncode == 2, done.stderr
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr


def vector(parts):
    return np.array(parts["real"]) + 1j * np.array(parts["imag"])


def misalignment_db(estimate, truth):
    return 20 * np.log10(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
