"""Test the package as users install it: from a wheel or a git URL, and without the `ui` extra."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, require

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("install")]


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """Return a folder with a repository of the current source, and an empty environment."""
    require("git")
    place = tmp_path_factory.mktemp("install")
    source = place / "source"
    for folder in ("dqalms", "agent", "coordinator"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    identity = "-c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false"
    for order in ("init", "add .", f"{identity} commit -m source"):
        call("git", *order.split(), cwd=source)
    call(sys.executable, "-m", "venv", "--without-pip", place / "venv")
    return place


@pytest.mark.timeout(600)
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_beside_unrelated_modules(place, route):
    pip = [sys.executable, "-m", "pip", "--python", place / "venv" / "bin" / "python"]
    what = f"git+{(place / 'source').as_uri()}"
    if route == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", place / "dist", place / "source")
        (what,) = (place / "dist").glob("*.whl")
    call(*pip, "uninstall", "--yes", "dqalms")
    call(*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", what)

    for name in ("agent", "coordinator", "numpy", "dqalms_agent"):
        Path(f"{name}.py").write_text("raise SystemExit('the wrong module')")
    dqalms = place / "venv" / "bin" / "dqalms"
    result = json.loads(call(dqalms, "run", "--iterations", 400, "--json", "--out", "out"))
    assert len({agent["pid"] for agent in result["agents"]}) == 20
    assert result["steady_state_msd_db"] < -20
    assert '".[ui]"' in result["warnings"][0]
    assert Path("out/curve.csv").exists()
    assert "predict" in call(dqalms, "--help")
    assert "check" in call(dqalms.with_name("dqalms-agent"), "--help")

    (packages,) = (place / "venv").glob("lib/*/site-packages")
    for folder, name in (
        ("dqalms", "dqalms"),
        ("agent", "dqalms_agent"),
        ("coordinator", "dqalms_coordinator"),
    ):
        files = [
            path.relative_to(place / "source" / folder) for path in (place / "source" / folder).rglob("*.*")
        ]
        assert [file for file in files if not (packages / name / file).exists()] == []
