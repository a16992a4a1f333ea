"""A Python process that we start, from its parent's side and from its own, and the signals that stop it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .descriptors import take_stdin

HELD = 2**16  # bytes of its output, as much as a pipe holds on Linux. With more unread, the child waits.


class Child:
    """It takes orders on standard input, and ends when that closes: so with this process, however that ends.

    A thread reads its output, since Windows can neither poll a pipe nor read one without waiting.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        lent: Sequence[int] = (),
        env: Mapping[str, str] | None = None,
        is_quiet: bool = False,
    ) -> None:
        """`lent` are numbers from `descriptors.lend`. A quiet child's standard error goes nowhere."""
        self._process = subprocess.Popen(
            [sys.executable, "-P", *arguments],  # -P keeps the working folder's modules out
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if is_quiet else None,
            env=env,
            **_kept_apart(lent),
        )
        self.pid = self._process.pid
        self._unread = bytearray()
        self._changed = threading.Condition()
        self._has_closed = self._is_dismissed = False
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def status(self) -> int | None:
        """None while it runs."""
        return self._process.poll()

    @property
    def has_said_all(self) -> bool:
        """Whether it has closed its output, and all of that has been read."""
        return self._has_closed and not self._unread

    def tell(self, order: object) -> None:
        """One line of JSON."""
        assert self._process.stdin is not None
        line = json.dumps(order).encode() + b"\n"
        with contextlib.suppress(OSError):  # it has ended, as `status` will show
            while line:
                line = line[self._process.stdin.write(line) :]

    def read(self, patience: float = 0.0) -> bytes:
        """What it has written since the last call. If nothing, this waits up to `patience` seconds."""
        with self._changed:
            self._changed.wait_for(lambda: self._unread or self._has_closed, patience)
            data, self._unread = bytes(self._unread), bytearray()
            self._changed.notify_all()
        return data

    def dismiss(self) -> None:
        """Tells it to end."""
        assert self._process.stdin is not None
        self._process.stdin.close()
        with self._changed:
            self._is_dismissed = True
            self._changed.notify_all()

    def kill(self) -> None:
        self._process.kill()

    def stop(self, patience: float = 0.0) -> None:
        """Gives it `patience` seconds to end by itself, and then kills it."""
        self.dismiss()
        try:
            self._process.wait(patience)
        except subprocess.TimeoutExpired:
            self.kill()
            with contextlib.suppress(subprocess.TimeoutExpired):  # `subprocess` then reaps it later
                self._process.wait(patience)

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            while data := output.read(HELD):
                with self._changed:
                    self._changed.wait_for(lambda: len(self._unread) < HELD or self._is_dismissed)
                    if not self._is_dismissed:
                        self._unread += data
                    self._changed.notify_all()
        with self._changed:
            self._has_closed = True
            self._changed.notify_all()


def _kept_apart(lent: Sequence[int]) -> dict[str, Any]:
    """Popen's options for a child that inherits only what is lent, and that leaves Ctrl-C to its parent."""
    if sys.platform == "win32":
        return {
            "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP,
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": list(lent)}),
        }
    return {"start_new_session": True, "pass_fds": lent}


class Lifeline:
    """A child's side of the pipe from its parent: orders come down it, and the child ends when it closes."""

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


def signals_named(*names: str) -> list[signal.Signals]:
    """Return those of these signals that this system has. Windows has SIGBREAK, but no SIGHUP."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]
