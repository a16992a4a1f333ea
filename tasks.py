"""Run a task of the Makefile without make, as in `python tasks.py test`.

Each task first sets up what it needs in .venv. Further arguments go to its last command.
"""

import os
import shlex
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")

LINT = [
    "ruff check .",
    "ruff format --check .",
    # Each platform has its own cache, since mypy would otherwise discard the previous one's.
    *(f"mypy --platform {name} --cache-dir .mypy_cache/{name}" for name in ("linux", "win32", "darwin")),
    "lint-imports",
]
PYTEST = "pytest -n 2 --dist loadgroup"
# Each task has the extras that it installs, and the commands that it runs.
TASKS = {
    "demo": ("ui formats", ["dqalms run"]),
    "check": ("ui formats fast docs lint test", [*LINT, f'{PYTEST} -m "not slow and not system"']),
    "test": ("ui formats fast docs lint test", [f'{PYTEST} -m "not system"']),
    "test-system": ("ui formats fast docs test", [f'{PYTEST} -m "system and not alone"', "pytest -m alone"]),
    "lint": ("ui formats fast lint", LINT),
    "docs": ("docs", ["mkdocs build --strict"]),
    "bench": ("ui fast bench", ["python benchmarks/side_by_side.py", "python benchmarks/agent_speed.py"]),
}


def call(program: str, *arguments: str, **env: str) -> None:
    """Run a program from .venv, and exit if it fails. The program handles Ctrl-C itself."""
    process = subprocess.Popen([str(PROGRAMS / program), *arguments], cwd=ROOT, env={**os.environ, **env})
    while process.returncode is None:
        try:
            process.wait()
        except KeyboardInterrupt:
            continue
    if process.returncode:
        sys.exit(process.returncode)


def install(*extras: str) -> None:
    """Install the extras that are missing, or older than the lists of packages."""
    if not any(PROGRAMS.glob("pip*")):
        venv.create(VENV, symlinks=os.name != "nt", with_pip=True)
    changed = max((ROOT / name).stat().st_mtime for name in ("pyproject.toml", "constraints.txt"))
    stamps = {extra: VENV / f"with-{extra}" for extra in extras}
    if due := [
        extra for extra, stamp in stamps.items() if not stamp.exists() or stamp.stat().st_mtime < changed
    ]:
        print(f"Installing dqalms[{','.join(due)}] in .venv", file=sys.stderr, flush=True)
        # An older wheel is better than a newer source that needs a compiler.
        pip = (
            "-m pip install --quiet --disable-pip-version-check --prefer-binary --constraint constraints.txt"
        )
        call("python", *pip.split(), "--editable", f".[{','.join(due)}]", PYTHONWARNINGS="ignore")
        for extra in due:
            stamps[extra].touch()


def main(task: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036  pip has not checked it yet
        sys.exit("dqalms needs Python 3.11 or later: run this with one, or make PYTHON=python3.11")
    if task == "install":
        return install(*arguments)
    if task not in TASKS:
        sys.exit(f"choose a task: python tasks.py {' | '.join(TASKS)}")
    extras, commands = TASKS[task]
    install(*extras.split())
    for command in commands:
        print(command, file=sys.stderr, flush=True)
        call(*shlex.split(command), *(arguments if command is commands[-1] else ()))
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
