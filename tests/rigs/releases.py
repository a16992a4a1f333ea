"""An earlier release, from git's history, to run beside today's code."""

import shutil
import subprocess
import sys

import pytest
from support import ROOT

FIRST, SECOND = "7881087", "aa7ae49"
FOLDERS = {"dqalms": "dqalms", "agent": "dqalms_agent", "coordinator": "dqalms_coordinator"}


def unpack(commit, place):
    """The words that start each of its two programs."""
    words = ["git", "-C", ROOT, "archive", commit, *FOLDERS]
    if not shutil.which("git") or (archive := subprocess.run(words, capture_output=True)).returncode:
        pytest.skip(f"needs git's history back to the release {commit}")
    subprocess.run(["tar", "-x", "-C", place], input=archive.stdout, check=True)
    for folder, package in FOLDERS.items():
        (place / folder).rename(place / package)

    def program(package):
        code = (
            f"import sys; sys.path.insert(0, {str(place)!r}); import dqalms, {package}.cli as cli;"
            "assert all(each.__file__.startswith(sys.path[0]) for each in (dqalms, cli)); cli.main()"
        )
        return [sys.executable, "-c", code]

    return {"dqalms": program("dqalms_coordinator"), "dqalms-agent": program("dqalms_agent")}
