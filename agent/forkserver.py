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

from dqalms.platform.children import ParentPipe
from dqalms.platform.descriptors import take_stdin

from .local_agent import preload_modules, report_exit, run_agent

assert sys.platform == "linux"


def main() -> None:
    preload_modules()
    gc.freeze()  # so that garbage collection in the children does not copy the shared pages
    commands, parent_pipe = take_stdin(), os.pipe()
    children: dict[int, str] = {}
    pending = b""
    try:
        while True:
            if select.select([commands], [], [], 0.05)[0]:
                if not (data := os.read(commands, 2**16)):
                    return
                *lines, pending = (pending + data).split(b"\n")
                for line in lines:
                    _run_command(json.loads(line), children, parent_pipe)
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                report_exit(children.pop(ended[0]), status=os.waitstatus_to_exitcode(ended[1]))
    except BrokenPipeError:
        return
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def _run_command(command: dict[str, Any], children: dict[int, str], parent_pipe: tuple[int, int]) -> None:
    if "kill" in command:
        for pid in [pid for pid, name in children.items() if name == command["kill"]]:
            os.kill(pid, signal.SIGKILL)
        return
    try:
        pid = os.fork()
    except OSError as error:
        report_exit(command["start"]["name"], status=1, error=f"cannot start a process ({error.strerror})")
        return
    if pid == 0:
        os.close(parent_pipe[1])
        run_agent(command["start"], ParentPipe(parent_pipe[0]))
    children[pid] = command["start"]["name"]


if __name__ == "__main__":
    main()
