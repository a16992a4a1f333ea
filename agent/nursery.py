"""Starts a coordinator's local agents by forking, so that NumPy loads once.

It takes one JSON order a line on standard input, {"start": {...}} or {"kill": name}, and writes
{"name", "status", "error"} when an agent ends. The token thus never shows in a process list.
When standard input closes, because the coordinator ended in whatever way, it kills them all.
"""

import gc
import importlib
import json
import os
import select
import signal
import sys
import threading
import traceback
from typing import Any, NoReturn

import msgspec

from dqalms.errors import InputError
from dqalms.scenario.schema import InputSettings
from dqalms.wire.keys import KeyPair, Token
from dqalms.wire.sockets import Address

from .inputs.kinds import CardInput, Input, RecordingInput
from .loop import Agent, Options


def main() -> None:
    for module in ("numpy.random", "statistics", *sys.argv[1:]):
        importlib.import_module(module)
    gc.freeze()  # so that collections in the children leave the shared pages alone
    lifeline = os.pipe()
    children: dict[int, str] = {}
    pending = b""
    try:
        while True:
            if select.select([0], [], [], 0.05)[0]:
                if not (data := os.read(0, 2**16)):
                    return
                *lines, pending = (pending + data).split(b"\n")
                for line in lines:
                    _carry_out(json.loads(line), children, lifeline)
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                _tell(children.pop(ended[0]), status=os.waitstatus_to_exitcode(ended[1]))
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
        _tell(order["start"]["name"], status=1, error=f"cannot start a process ({error.strerror})")
        return
    if pid == 0:
        _live(order["start"], lifeline)
    children[pid] = order["start"]["name"]


def _live(order: dict[str, Any], lifeline: tuple[int, int]) -> NoReturn:
    def die_with_nursery() -> None:
        os.read(lifeline[0], 1)
        os._exit(1)

    status = 1
    try:
        os.close(lifeline[1])
        # A user's code may print, or read, and must not do so on the coordinator's pipes.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        sys.stdout = sys.stderr
        threading.Thread(target=die_with_nursery, daemon=True).start()
        if order["plugins"]:
            from dqalms.plugins.loader import load_plugins

            load_plugins(order["plugins"])
        token, coordinator = Token.parse(order["token"]), Address.parse(order["coordinator"])
        options = Options(
            order["name"], token, KeyPair.make(), coordinator, _input(order), slot=order["slot"]
        )
        status = Agent(options).run()
    except InputError as error:
        _tell(order["name"], status=(status := 2), error=str(error)[:1000])
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _input(order: dict[str, Any]) -> Input:
    if "recording" in order:
        from dqalms.recordings import Recording

        return RecordingInput(msgspec.convert(order["recording"], Recording), None, is_timed=True)
    if "card" in order:
        from .inputs.sound import CardOptions

        return CardInput(msgspec.convert(order["card"], CardOptions), None)
    if "stream" in order:
        from .inputs.stream.stream_input import StreamInput

        return StreamInput(
            msgspec.convert(order["stream"], InputSettings),
            order["rate"],
            None,
            descriptor=order["descriptor"],
        )
    return Input()


def _tell(name: str, status: int, error: str = "") -> None:
    os.write(1, json.dumps({"name": name, "status": status, "error": error}).encode() + b"\n")


if __name__ == "__main__":
    import logging

    logging.disable()  # the coordinator speaks for its own agents
    main()
