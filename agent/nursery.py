"""Start a coordinator's local agents by forking this process, so that NumPy is loaded once. Linux only.

Each line of standard input is a JSON command, either {"start": {...}} or {"kill": name}. When an agent exits,
this process writes {"name", "status", "error"} to standard output. When standard input closes, because the
coordinator has ended for any reason, it kills all the agents.
"""

import gc
import json
import os
import select
import signal
import sys
from typing import Any

from dqalms.host.children import Lifeline
from dqalms.host.descriptors import take_stdin

from .local_agent import get_ready, live, tell_ending

assert sys.platform == "linux"


def main() -> None:
    get_ready()
    gc.freeze()  # so that garbage collection in the children does not copy the shared pages
    orders, lifeline = take_stdin(), os.pipe()
    children: dict[int, str] = {}
    pending = b""
    try:
        while True:
            if select.select([orders], [], [], 0.05)[0]:
                if not (data := os.read(orders, 2**16)):
                    return
                *lines, pending = (pending + data).split(b"\n")
                for line in lines:
                    _carry_out(json.loads(line), children, lifeline)
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                tell_ending(children.pop(ended[0]), status=os.waitstatus_to_exitcode(ended[1]))
    except BrokenPipeError:
        return
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def _carry_out(order: dict[str, Any], children: dict[int, str], lifeline: tuple[int, int]) -> None:
    if "kill" in order:
        for pid in [pid for pid, name in children.items() if name == order["kill"]]:
            os.kill(pid, signal.SIGKILL)
        return
    try:
        pid = os.fork()
    except OSError as error:
        tell_ending(order["start"]["name"], status=1, error=f"cannot start a process ({error.strerror})")
        return
    if pid == 0:
        os.close(lifeline[1])
        live(order["start"], Lifeline(lifeline[0]))
    children[pid] = order["start"]["name"]


if __name__ == "__main__":
    main()
