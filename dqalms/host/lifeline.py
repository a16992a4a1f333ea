"""A child's side of the pipe from its parent: orders come down it, and the child ends when it closes."""

import json
import os
import signal
import threading
from collections.abc import Callable
from typing import Any

from .descriptors import take_stdin
from .interrupts import signals_named


class Lifeline:
    def __init__(self, descriptor: int | None = None) -> None:
        """By default standard input, which a user's code then finds empty."""
        self._pipe = os.fdopen(take_stdin() if descriptor is None else descriptor, "rb")
        for number in signals_named("SIGBREAK"):  # unlike Ctrl-C, it reaches all processes of a console
            signal.signal(number, signal.SIG_IGN)

    def next_order(self) -> Any:
        """Waits for it. If the parent has gone, this process ends here."""
        if not (line := self._pipe.readline()).endswith(b"\n"):
            os._exit(1)
        return json.loads(line)

    def watch(self, obey: Callable[[Any], None] = lambda _: None) -> None:
        """From now on, in the background."""

        def follow() -> None:
            while True:
                obey(self.next_order())

        threading.Thread(target=follow, daemon=True).start()
