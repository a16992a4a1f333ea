"""The coordinator of `dqalms.run`. It takes one order on standard input, and says how it went in one line.

A second order stands for Ctrl-C, which on Windows one process cannot send to another.
"""

import json
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Any

from dqalms.errors import DivergenceError, InputError, RunError
from dqalms.host.lifeline import Lifeline
from dqalms.loading.prepared import prepare
from dqalms.plugins.blame import blaming_plugins
from dqalms.plugins.loader import load_plugins
from dqalms.results.advice import divergence_message

from ..hub.hub import Hub
from ..store.folder import Folder
from .conduct import unrecorded


def _carry_out(order: dict[str, Any]) -> None:
    load_plugins(order["plugins"])
    outcome = unrecorded(prepare(order["settings"]), Hub.run)
    if outcome.status == "diverged":
        raise DivergenceError(divergence_message(outcome))
    if not outcome.curve.rounds:
        raise RunError("the run ended before its first round")
    Folder(Path(order["out"])).write_result(outcome)


if __name__ == "__main__":
    logging.disable()
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    news, sys.stdout = sys.stdout, sys.stderr  # a plug-in may print
    lifeline = Lifeline()
    given = lifeline.next_order()
    lifeline.watch(lambda _: signal.raise_signal(signal.SIGINT))
    try:
        with blaming_plugins():
            _carry_out(given)
        ending = ["done", ""]
    except (InputError, RunError) as error:
        kind = InputError if isinstance(error, InputError) else type(error)
        ending = [kind.__name__, " ".join(str(error).split())]
    print(json.dumps(ending), file=news, flush=True)
    os._exit(0)  # Python's own way out would wait for the thread that reads the lifeline
