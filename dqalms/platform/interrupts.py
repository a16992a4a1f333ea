"""Start a command so that Ctrl-C never prints a traceback, not even while the libraries load."""

import importlib
import os
import signal
import sys
from typing import NoReturn

_caught: list[int] = []


def was_interrupted() -> bool:
    return bool(_caught)


def start(program: str, module: str) -> None:
    """Import `module` and call its `main`. Until then there is nothing to clean up, so Ctrl-C just exits."""

    def exit_at_once(*_: object) -> NoReturn:
        os.write(2, f"{program}: interrupted\n".encode())
        os._exit(130)

    is_ignored = signal.getsignal(signal.SIGINT) == signal.SIG_IGN  # as in a shell's background job
    signal.signal(signal.SIGINT, signal.SIG_IGN if is_ignored else exit_at_once)
    main = importlib.import_module(module).main

    def report_unraisable(event: "sys.UnraisableHookArgs") -> None:
        # Python prints and then ignores an exception in a callback, and imports run many callbacks.
        if event.exc_type is KeyboardInterrupt:
            exit_at_once()
        sys.__unraisablehook__(event)

    sys.unraisablehook = report_unraisable
    signal.signal(signal.SIGINT, signal.SIG_IGN if is_ignored else _interrupt)
    main()


def _interrupt(number: int, _: object) -> NoReturn:
    _caught.append(number)
    raise KeyboardInterrupt
