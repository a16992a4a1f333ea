"""Test that the pinned versions have wheels. uv resolves them, since pip does so only for its own system."""

import os
import subprocess
import sys

import pytest
from support import BIN, ROOT

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("pins")]

MACHINES = ["x86_64-pc-windows-msvc", "aarch64-apple-darwin", "x86_64-apple-darwin"]
PYTHONS = ["3.11", "3.12", "3.13", "3.14", "3.15"]
OLDEST_MACOS = "12.0"


@pytest.mark.parametrize("python", PYTHONS)
@pytest.mark.parametrize("machine", MACHINES)
def test_the_pins_resolve_to_wheels(machine, python):
    words = [BIN / "uv", "pip", "compile", "pyproject.toml", "--constraints", "constraints.txt"]
    words += [f"--extra={extra}" for extra in ("ui", "formats", "fast", "docs", "test", "lint")]
    words += ["--python", sys.executable, "--python-platform", machine, "--python-version", python]
    words += ["--only-binary", ":all:", "--no-annotate"]
    if (machine, python) == ("x86_64-apple-darwin", "3.15"):  # it has no wheel, but compiling is optional
        words += ["--no-binary", "zeroconf"]
    env = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    done = subprocess.run(words, cwd=ROOT, env=env, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    names = {line.partition("==")[0] for line in done.stdout.splitlines()}
    assert {"numpy", "pyzmq", "aiohttp", "sounddevice"} <= names
    assert ("colorama" in names) == ("windows" in machine)  # pytest needs it only there
