"""Run a plan for `dqalms.run` in a child process, because the library does not import the coordinator.

The plan and the result are passed as pickles, in a folder that only this user can read.
"""

import os
import pickle
import sys
import tempfile
from pathlib import Path

from ..errors import InputError, RunError
from ..platform.children import ChildProcess
from ..plugins.registry import PLUGINS
from ..results.result import Result
from .plan import RunPlan

POLL_INTERVAL = 0.1  # seconds; on Windows, Ctrl-C does not interrupt a wait, and is seen only after it
EXIT_TIMEOUT = 10.0  # seconds that the coordinator is given to exit


def run_in_subprocess(plan: RunPlan) -> Result:
    """Run the plan on agent processes. Ctrl-C returns the result of an endless run, and aborts any other."""
    scenario = plan.scenario
    rules = [PLUGINS[name] for name in (scenario.algorithm.name, scenario.network.weights) if name in PLUGINS]
    if loose := [rule for rule in rules if not rule.plugin_file]:
        raise InputError(
            f"the rule {loose[0].plugin_name!r} is defined in this notebook or script, where other "
            'processes cannot find it: put it in a file of its own, and pass plugin="FILE.py" or import that'
        )
    if any(entry.stream == "-" for entry in scenario.inputs):
        raise InputError("dqalms.run cannot pass standard input to an agent: give a FIFO's path")
    with tempfile.TemporaryDirectory() as folder:
        plan_file, answer_file = Path(folder, "plan"), Path(folder, "answer")
        plan_file.write_bytes(pickle.dumps(plan))
        # The agents must find what the plug-ins import, as this process does.
        paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))} if rules else {}
        coordinator = ChildProcess(["-m", "dqalms_coordinator.subprocess_run"], env=os.environ | paths)
        try:
            coordinator.send_command([str(plan_file), str(answer_file), [rule.plugin_file for rule in rules]])
            _wait_for(coordinator)
        except KeyboardInterrupt:
            if scenario.iterations != "endless":
                raise
            coordinator.send_command("interrupt")
            _wait_for(coordinator)
            if not answer_file.exists():
                raise
        finally:
            coordinator.stop(EXIT_TIMEOUT)
        if not answer_file.exists():
            raise RunError(
                f"the coordinator's process ended with status {coordinator.status} and no result: "
                "check the free memory, or use dqalms.simulate"
            )
        answer: Result | Exception = pickle.loads(answer_file.read_bytes())
    if isinstance(answer, Exception):
        raise answer
    return answer


def _wait_for(coordinator: ChildProcess) -> None:
    while not coordinator.has_closed_output:
        coordinator.read(POLL_INTERVAL)
