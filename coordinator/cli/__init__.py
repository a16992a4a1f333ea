"""Define the `dqalms` command. Each subcommand is a module of the same name, imported only when used."""

import importlib
import signal

import click

from dqalms.command_line import CONTEXT_SETTINGS, run_command
from dqalms.command_line.help import CommandWithTopics
from dqalms.errors import InputError, did_you_mean

COMMANDS = [
    "demo",
    "run",
    "simulate",
    "identify",
    "paper",
    "predict",
    "compare",
    "report",
    "serve",
    "status",
    "token",
]
# Users may look for these commands here, but they belong to `dqalms-agent`.
AGENT_COMMAND_HINTS = {
    "devices": "`dqalms-agent devices` lists the sound cards",
    "check": "`dqalms-agent check` tests a sound card",
    "agent": "the program `dqalms-agent` is one agent",
}


class _LazyCommands(CommandWithTopics, click.Group):
    """A command group that imports a subcommand only when it is used."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            hint = AGENT_COMMAND_HINTS.get(cmd_name) or did_you_mean(cmd_name, COMMANDS)
            raise InputError(f"no command {cmd_name!r}: {hint}")
        command: click.Command = getattr(importlib.import_module(f".{cmd_name}", __name__), cmd_name)
        return command


@click.group(
    cls=_LazyCommands,
    context_settings=CONTEXT_SETTINGS,
    epilog="For sound cards, and for agents on other machines, see `dqalms-agent --help`.",
    example="dqalms simulate --bits 2",
)
@click.version_option(package_name="dqalms")
def dqalms() -> None:
    """Many small devices learn one linear system together through 1- to 3-bit ADCs.

    Start with `dqalms demo`: it opens a page on which you watch a network learn.
    """


def main() -> None:
    # Treat SIGTERM like Ctrl-C, so that the command cleans up.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run_command(dqalms, "dqalms", __name__.partition(".")[0])
