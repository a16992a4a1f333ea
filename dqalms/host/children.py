"""A Python process that we start, as its parent sees it. `lifeline.py` is the child's side."""

import contextlib
import json
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import Any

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
