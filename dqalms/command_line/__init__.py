"""Hold what the commands `dqalms` and `dqalms-agent` share: common options and error handling.

A command that fails prints one line and sets its exit status. It never prints a traceback.
"""

import logging
import os
import sys
from typing import NoReturn

import click

from ..errors import InputError, RunError
from ..platform.console import StderrHandler, escape_unencodable_output, wrapped
from ..platform.descriptors import raise_file_limit
from ..platform.interrupts import was_interrupted
from ..plugins.errors import plugin_errors

CONTEXT_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
NEEDS_CARD = (
    "--wiring and --output-device need a card that records: add --device; `dqalms-agent devices` lists them"
)
NEEDS_STREAM = "--stream-format, --channels and --baud describe a stream: add --stream, or drop them"
# These are options that users often guess, each with the real options for that purpose. The message names the
# first of them that the command has.
OPTION_HINTS = {
    "--agents": {"--nodes": "the number of agents is --nodes N"},
    "--port": {
        "--listen": "agents join at --listen HOST:PORT, and the page is at --dashboard PORT",
        "--dashboard": "the page's port is --dashboard PORT",
        "--coordinator": "give --coordinator HOST:PORT",
        "--out": "this command serves no page; `dqalms demo --dashboard PORT` does",
    },
}


def _load_plugins_callback(context: click.Context, _: click.Parameter, files: tuple[str, ...]) -> None:
    from ..plugins.loader import load_installed, load_plugins

    context.meta["plugin_files"] = files
    load_installed()
    load_plugins(filter(None, files))


plugin_option = click.option(
    "--plugin",
    multiple=True,
    type=click.Path(),
    metavar="FILE.py",
    envvar="DQALMS_PLUGIN",
    show_envvar=True,
    callback=_load_plugins_callback,
    expose_value=False,
    help="Load your own update or combination rules from this file; repeatable.",
)


def _usage_problem(error: click.ClickException) -> str:
    if isinstance(error, click.NoSuchOption) and error.ctx is not None:
        known = {flag for parameter in error.ctx.command.params for flag in parameter.opts}
        for flag, hint in OPTION_HINTS.get(error.option_name, {}).items():
            if flag in known:
                return f"no option {error.option_name}: {hint}"
    return f"{error.format_message()} See --help."


def run_command(command: click.Command, program: str, package: str) -> NoReturn:
    """Run a command and exit, logging `package` to standard error.

    docs/reference/commands.md lists the exit statuses.
    """
    handler = StderrHandler()
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger(package).setLevel(logging.INFO)
    escape_unencodable_output()
    raise_file_limit()
    try:
        with plugin_errors():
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
        os._exit(1)  # otherwise Python would fail again when it flushes standard output
    except OSError as error:
        problem, status = f"the operating system reported an error ({error}): correct that, and try again", 1
    except Exception:
        if not was_interrupted():
            raise
        problem, status = "interrupted", 130  # a library may turn Ctrl-C into another error while it loads
    line = f"{program}: {' '.join(problem.splitlines())}"
    if handler.has_written:
        logging.getLogger(package).error("%s", line)
    else:  # a refusal is the command's whole answer, and not a line of a log
        click.echo(wrapped(line), err=True)
    sys.exit(status)
