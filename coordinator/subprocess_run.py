"""Run a plan in the child process of `dqalms.run`; see dqalms/loading/subprocess_run.py.

The first command on standard input names the files. A second command stands for Ctrl-C, which one process
cannot send to another on Windows.
"""

import logging
import os
import pickle
import signal
import sys
from pathlib import Path

from dqalms.durable import write_atomically
from dqalms.errors import InputError, RunError
from dqalms.platform.children import ParentPipe
from dqalms.plugins.errors import plugin_errors
from dqalms.plugins.loader import load_plugins
from dqalms.results.result import Result

from .runner import Runner


def _run_plan(plan_file: Path, plugins: list[str]) -> Result | Exception:
    try:
        with plugin_errors():
            load_plugins(plugins)
            result = Runner(is_quiet=True).run(pickle.loads(plan_file.read_bytes()))
    except InputError as error:
        return InputError(str(error))  # subclasses of InputError cannot be pickled
    except RunError as error:
        return error
    return result if result.typed_summary.iterations else RunError("the run ended before its first round")


if __name__ == "__main__":
    logging.disable()
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    sys.stdout = sys.stderr  # a plug-in may print
    parent_pipe = ParentPipe()
    plan_file, answer_file, plugins = parent_pipe.next_command()
    parent_pipe.watch(lambda _: signal.raise_signal(signal.SIGINT))
    write_atomically(Path(answer_file), pickle.dumps(_run_plan(Path(plan_file), plugins)))
    os._exit(0)  # a normal exit would wait for the thread that reads the parent's pipe
