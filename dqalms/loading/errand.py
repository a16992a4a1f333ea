"""A run on real processes, for a caller in Python. The coordinator is a process of its own, too."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import msgspec

from ..errors import DivergenceError, InputError, RunError
from ..plugins.enrolment import PLUGINS
from ..scenario.schema import Scenario
from ..scenario.settings import Settings

FAILURES = {kind.__name__: kind for kind in (InputError, DivergenceError, RunError)}


@contextlib.contextmanager
def results_of(settings: Settings, scenario: Scenario) -> Iterator[Path]:
    """The run's folder, which then goes. Ctrl-C is how an endless run ends, and else an interruption."""
    rules = [PLUGINS[name] for name in (scenario.algorithm.name, scenario.network.weights) if name in PLUGINS]
    if loose := [rule for rule in rules if not rule.plugin_file]:
        raise InputError(
            f"the rule {loose[0].plugin_name!r} is defined in this notebook or script, where other "
            'processes cannot find it: put it in a file of its own, and pass plugin="FILE.py" or import that'
        )
    if any(entry.stream == "-" for entry in scenario.inputs):
        raise InputError("dqalms.run cannot hand on standard input: give a FIFO's path")
    with tempfile.TemporaryDirectory() as folder:
        order = {"settings": settings, "plugins": [rule.plugin_file for rule in rules], "out": folder}
        # The agents must find what the plug-ins import, as this process does.
        paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))} if rules else {}
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "dqalms_coordinator.cli.runner"],
            stdin=subprocess.PIPE,  # it ends when this closes
            stdout=subprocess.PIPE,
            env=os.environ | paths,
            start_new_session=True,
        ) as coordinator:
            assert coordinator.stdin and coordinator.stdout
            with contextlib.suppress(BrokenPipeError):
                coordinator.stdin.write(msgspec.json.encode(order) + b"\n")
                coordinator.stdin.flush()
            try:
                said = coordinator.stdout.readline()
            except KeyboardInterrupt:
                if scenario.iterations != "endless":
                    raise
                coordinator.send_signal(signal.SIGINT)
                if not (said := coordinator.stdout.readline()):
                    raise
        kind, _, why = said.decode(errors="replace").strip().partition(" ")
        if kind != "done":
            raise FAILURES.get(kind, RunError)(
                why or f"the coordinator ended with status {coordinator.returncode}"
            )
        yield Path(folder)
