"""A run on real processes, for a caller in Python. The coordinator is a process of its own, too."""

import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import msgspec

from ..errors import DivergenceError, InputError, RunError
from ..host.children import Child
from ..plugins.enrolment import PLUGINS
from ..scenario.schema import Scenario
from ..scenario.settings import Settings

FAILURES = {kind.__name__: kind for kind in (InputError, DivergenceError, RunError)}
GLANCE = 0.1  # seconds. On Windows, Ctrl-C does not end a wait, and is seen only after it.
PATIENCE = 10.0  # seconds for the coordinator to end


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
        coordinator = Child(["-m", "dqalms_coordinator.cli.runner"], env=os.environ | paths)
        said = bytearray()
        try:
            coordinator.tell(msgspec.to_builtins(order))
            try:
                _hear_out(coordinator, said)
            except KeyboardInterrupt:
                if scenario.iterations != "endless":
                    raise
                coordinator.tell("interrupt")
                _hear_out(coordinator, said)
                if not said:
                    raise
        finally:
            coordinator.stop(PATIENCE)
        endings = [json.loads(line) for line in said.splitlines() if line.startswith(b'["')]
        kind, why = (
            endings[-1] if endings else ("", f"the coordinator ended with status {coordinator.status}")
        )
        if kind != "done":
            raise FAILURES.get(kind, RunError)(why)
        yield Path(folder)


def _hear_out(coordinator: Child, said: bytearray) -> None:
    while not coordinator.has_said_all:
        said += coordinator.read(GLANCE)
