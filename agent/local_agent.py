"""Run an agent that the coordinator started on the same machine, with its options in one JSON command.

This keeps the token out of the process list. Where `forkserver.py` does not fork the agents, each one runs
this file as a program and reads the command from standard input.
"""

import importlib
import json
import logging
import os
import sys
import traceback
from typing import Any, NoReturn

import msgspec

from dqalms import compiled
from dqalms.errors import InputError
from dqalms.platform.children import ParentPipe
from dqalms.platform.descriptors import open_shared_file
from dqalms.scenario.schema import InputSettings
from dqalms.wire.keys import KeyPair, Token
from dqalms.wire.sockets import Address

from .inputs.kinds import CardInput, Input, RecordingInput
from .loop import Agent, AgentOptions


def preload_modules() -> None:
    """Import the modules that the first rounds would otherwise wait for, including those in `sys.argv`."""
    compiled.use(compiled.__name__ in sys.argv)
    logging.disable()  # the coordinator reports for the agents that it started
    for module in ("numpy.random", "statistics", *sys.argv[1:]):
        importlib.import_module(module)


def run_agent(command: dict[str, Any], parent_pipe: ParentPipe) -> NoReturn:
    """Run the agent that the command describes, and then exit the process with the agent's status."""
    status = 1
    try:
        parent_pipe.watch()
        sys.stdout = sys.stderr  # a user's code may print, and must not write to the coordinator's pipe
        if command["plugins"]:
            from dqalms.plugins.loader import load_plugins

            load_plugins(command["plugins"])
        token, coordinator = Token.parse(command["token"]), Address.parse(command["coordinator"])
        options = AgentOptions(
            command["name"],
            token,
            KeyPair.make(),
            coordinator,
            _input_from_command(command),
            slot=command["slot"],
        )
        status = Agent(options).run()
    except InputError as error:
        report_exit(command["name"], status=(status := 2), error=str(error)[:1000])
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def report_exit(name: str, status: int, error: str = "") -> None:
    """Tell the coordinator, through standard output, that an agent has exited."""
    os.write(1, json.dumps({"name": name, "status": status, "error": error}).encode() + b"\n")


def _input_from_command(command: dict[str, Any]) -> Input:
    if "recording" in command:
        from dqalms.recordings import Recording

        return RecordingInput(msgspec.convert(command["recording"], Recording), None, is_aligned=True)
    if "entry" not in command:
        return Input()
    entry, rate = msgspec.convert(command["entry"], InputSettings), command["rate"]
    if entry.device:
        from .inputs.sound import CardOptions

        x, d = str(entry.x) or None, str(entry.d) or None
        options = CardOptions(entry.device, entry.wiring, x, d, rate, entry.probe_level, entry.output_device)
        return CardInput(options, None)
    from .inputs.stream.stream_input import StreamInput

    return StreamInput(
        entry, rate, None, descriptor=command["descriptor"] and open_shared_file(command["descriptor"])
    )


if __name__ == "__main__":
    to_coordinator = ParentPipe()
    preload_modules()
    run_agent(to_coordinator.next_command(), to_coordinator)
