"""The coordinator of `dqalms.run`. It takes one order on standard input, and says how it went in one line."""

import json
import logging
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any

from dqalms.errors import DivergenceError, InputError, RunError
from dqalms.loading.prepared import prepare
from dqalms.plugins.blame import blaming_plugins
from dqalms.plugins.loader import load_plugins
from dqalms.results.advice import divergence_message, scenario_warnings

from ..hub.starting import local_network
from ..store.folder import Folder
from .terminal import catching_signals


def _carry_out(order: dict[str, Any]) -> None:
    load_plugins(order["plugins"])
    prepared = prepare(order["settings"])
    with local_network(prepared) as hub, catching_signals(lambda: setattr(hub, "status", "interrupted")):
        hub.overview.notes = [*prepared.notes, *scenario_warnings(prepared.scenario)]
        hub.observers.append(lambda _: hub.telemetry.mark_saved())
        hub.run()
        outcome = hub.overview.result(hub.status)
    if outcome.status == "diverged":
        raise DivergenceError(divergence_message(outcome))
    if not outcome.curve.rounds:
        raise RunError("the run ended before its first round")
    Folder(Path(order["out"])).write_result(outcome)


def _end_with_caller() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    logging.disable()
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    news, sys.stdout = sys.stdout, sys.stderr  # a plug-in may print
    given = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_caller, daemon=True).start()
    try:
        with blaming_plugins():
            _carry_out(given)
        print("done", file=news, flush=True)
    except (InputError, RunError) as error:
        kind = InputError if isinstance(error, InputError) else type(error)
        print(kind.__name__, *str(error).split(), file=news, flush=True)
