"""Write the current command again with the options that a warning advises, ready to be pasted."""

import glob
import itertools
import os
import shlex
import subprocess
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from dqalms.validation.findings import Options

OUTPUT_OPTIONS = ("out", "residual")  # these get new names, since a command does not replace its own files


def command_with(advised: Options) -> str | None:
    """Return the command line with these options, or None if this command cannot take them or be repeated."""
    context = click.get_current_context()
    parameters = {str(each.name): each for each in context.command.params}
    given: dict[str, Any] = {
        name: value
        for name, value in (context.params | {"plugin": context.meta.get("plugin_files")}).items()
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE
    }
    is_piped = any(
        each == "-" or each.startswith(("/dev/stdin", "/dev/fd/")) for each in given.get("streams", ())
    )
    if is_piped or not advised.keys() <= parameters.keys():
        return None
    if not given.get("overwrite"):
        given |= {name: _unused(given[name]) for name in OUTPUT_OPTIONS if name in given}
    values = sorted((given | advised).items(), key=lambda item: isinstance(parameters[item[0]], click.Option))
    words = ["dqalms", str(context.command.name)]
    for name, value in values:
        words += _words(parameters[name], value)
    if not all(word.isprintable() for word in words):
        return None
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _words(parameter: click.Parameter, value: Any) -> list[str]:
    if not isinstance(parameter, click.Option):
        paths = map(str, value if parameter.nargs == -1 else [value])
        return [f".{os.sep}{path}" if path.startswith("-") else path for path in paths]
    if parameter.is_flag:
        return parameter.opts[:1] if value else parameter.secondary_opts[:1]
    uses = [each if parameter.nargs > 1 else [each] for each in (value if parameter.multiple else [value])]
    return [word for each in uses for word in (parameter.opts[0], *map(str, each))]


def _unused(path: Path) -> Path:
    """Return a numbered name beside this one, with which no other file's name begins."""
    path = path if path.name not in ("", "..") else path.resolve()
    stem, _, number = path.stem.rpartition("-try")
    stem, tries = (stem, int(number)) if number.isdecimal() and stem else (path.stem, 1)
    names = (f"{stem}-try{count}" for count in itertools.count(tries + 1))
    return path.with_stem(next(name for name in names if not any(path.parent.glob(f"{glob.escape(name)}*"))))
