"""How `dqalms` and `dqalms-agent` end: with one line and an exit status, never a traceback."""

import contextlib
import logging
import os
import sys
from typing import NoReturn

import click

from .errors import InputError, RunError
from .host.console import tolerate_any_text, wrapped
from .host.descriptors import raise_file_limit
from .plugins.blame import blaming_plugins

CONTEXT_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
NEEDS_CARD = (
    "--wiring and --output-device need a card that records: add --device; `dqalms-agent devices` lists them"
)
STREAM_HELP = {
    "stream": "Read x and d from a FIFO or a serial port; - is standard input.",
    "stream-format": "Lines of text, or raw PCM or I/Q.",
    "channels": "Of a raw stream.",
    "baud": "Of a serial port.",
    "source": "Take x and d from what this function yields.",
}
NEEDS_STREAM = "--stream-format, --channels and --baud describe a stream: add --stream, or drop them"
# Options that people guess, each with those that do the job. The first that the command has is named.
GUESSES = {
    "--agents": {"--nodes": "the number of agents is --nodes N"},
    "--port": {
        "--listen": "agents join at --listen HOST:PORT, and the page is at --dashboard PORT",
        "--dashboard": "the page's port is --dashboard PORT",
        "--coordinator": "give --coordinator HOST:PORT",
        "--out": "this command serves no page; `dqalms demo --dashboard PORT` does",
    },
}


def _load(context: click.Context, _: click.Parameter, files: tuple[str, ...]) -> None:
    from .plugins.loader import load_installed, load_plugins

    load_installed()
    load_plugins(filter(None, files))


plugin_option = click.option(
    "--plugin",
    multiple=True,
    type=click.Path(),
    metavar="FILE.py",
    envvar="DQALMS_PLUGIN",
    show_envvar=True,
    callback=_load,
    expose_value=False,
    help="A file with rules of your own; repeatable.",
)


class _LogOnStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a progress bar stands in for it, to make way.
        with contextlib.suppress(OSError, AttributeError):  # nobody reads it any more
            sys.stderr.write(wrapped(self.format(record)) + "\n")
            sys.stderr.flush()


def _usage_problem(error: click.ClickException) -> str:
    if isinstance(error, click.NoSuchOption) and error.ctx is not None:
        known = {flag for parameter in error.ctx.command.params for flag in parameter.opts}
        for flag, mend in GUESSES.get(error.option_name, {}).items():
            if flag in known:
                return f"no option {error.option_name}: {mend}"
    return f"{error.format_message()} See --help."


def run_command(command: click.Command, program: str, package: str) -> NoReturn:
    """Runs it with the log of `package` on standard error. docs/commands.md lists the statuses."""
    logging.basicConfig(format="%(message)s", level=logging.WARNING, handlers=[_LogOnStderr()])
    logging.getLogger(package).setLevel(logging.INFO)
    tolerate_any_text()
    raise_file_limit()
    try:
        with blaming_plugins():
            status = command(standalone_mode=False)
        sys.exit(status)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(0)
    except click.ClickException as error:
        problem, status = _usage_problem(error), 2
    except InputError as error:
        problem, status = str(error), 2
    except RunError as error:
        problem, status = str(error), 1
    except MemoryError:
        problem, status = "out of memory: use fewer nodes, trials or taps", 1
    except (click.Abort, KeyboardInterrupt):
        problem, status = "interrupted", 130
    except BrokenPipeError:
        os._exit(1)  # Python would fail again as it flushes standard output
    except OSError as error:
        problem, status = f"the system refused: {error}", 1
    click.echo(wrapped(f"{program}: {' '.join(problem.splitlines())}"), err=True)
    sys.exit(status)
