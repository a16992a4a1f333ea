"""Run the `dqalms` command in a process that is forked from a server with the libraries already loaded.

Loading NumPy, SciPy and matplotlib takes longer than most runs of a test. The command still gets a process,
a folder, an environment and output streams of its own, and it starts its agents as it always does.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# Python reads these variables only when it starts, so a test that changes one needs a fresh interpreter.
AT_STARTUP = ("PYTHON", "LD_", "LC_", "LANG")
PRELOADED = [
    "pytest",
    "aiohttp.web",
    "click",
    "networkx",
    "rich.progress",
    "rich.table",
    "scipy.signal",
    "zmq",
    "dqalms.api",
    "dqalms.recordings",
    "dqalms.results.figures.identification",
    "dqalms.validation.validate",
]


def _startup_variables():
    return {name: value for name, value in os.environ.items() if name.startswith(AT_STARTUP)}


_INITIAL_VARIABLES = _startup_variables()


def is_possible():
    return sys.platform == "linux" and _startup_variables() == _INITIAL_VARIABLES


def run(words, timeout):
    """Run the command, and return what `subprocess.run` would return."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = context.Process(target=_main, args=(words, dict(os.environ), outputs))
        process.start()  # in the current folder
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise subprocess.TimeoutExpired(words, timeout)
        finally:
            process.kill()
        printed = [path.read_text(errors="replace") for path in outputs]
    return subprocess.CompletedProcess(words, process.exitcode, *printed)


def _main(words, environment, outputs):
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = words

    from dqalms_coordinator.cli import main

    main()
