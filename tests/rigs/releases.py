"""Unpack an earlier release from git's history, to run beside today's code."""

import subprocess
import sys

import pytest
from support import ROOT, require

FIRST, SECOND = "7881087", "aa7ae49"
FOLDERS = {"dqalms": "dqalms", "agent": "dqalms_agent", "coordinator": "dqalms_coordinator"}


def unpack(commit, place):
    """Unpack a release, and return the command line that starts each of its two programs."""
    require("git", "tar")
    git = ["git", "-C", ROOT]
    if (archive := subprocess.run([*git, "archive", commit, *FOLDERS], capture_output=True)).returncode:
        is_shallow = subprocess.run(
            [*git, "rev-parse", "--is-shallow-repository"], capture_output=True
        ).stdout
        cause = "this clone is shallow" if is_shallow == b"true\n" else "this is not a clone of dqalms"
        pytest.skip(f"needs git's history back to the release {commit}, and {cause}")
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
