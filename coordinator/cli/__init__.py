"""The `dqalms` command. Each subcommand is the module of its name, loaded only when it is used."""

import importlib
import logging
import os
import signal
import sys

import click

from dqalms.errors import InputError, RunError, did_you_mean

COMMANDS = [
    "run",
    "demo",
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


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            raise InputError(f"no command {cmd_name!r}: {did_you_mean(cmd_name, COMMANDS)}")
        command: click.Command = getattr(importlib.import_module(f".{cmd_name}", __name__), cmd_name)
        return command


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="dqalms")
def dqalms() -> None:
    """Many small devices learn one linear system together through 1- to 3-bit ADCs.

    Start with `dqalms run`.
    """


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # tidy up as for Ctrl-C, at any moment
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    logging.getLogger(__name__.partition(".")[0]).setLevel(logging.INFO)
    try:
        sys.exit(dqalms(standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(f"{error.format_message()} See --help.", 2)
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("out of memory: use fewer nodes, trials or taps", 1)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)
    except BrokenPipeError:
        os._exit(1)
    except OSError as error:
        _fail(f"the system refused: {error}", 1)


def _fail(message: str, status: int) -> None:
    click.echo(f"dqalms: {' '.join(message.splitlines())}", err=True)
    sys.exit(status)
