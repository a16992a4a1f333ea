"""Describe each option with its choices and its default, for `help()` and for `--help`."""

import functools
import inspect
import operator
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from ..algorithms import ALGORITHMS
from ..network.rules import COMBINATIONS
from ..scenario.options import OPTIONS
from ..scenario.schema import TOPOLOGIES, Scenario
from ..signals.source import InputInfo
from .defaults import defaults_for

Function = TypeVar("Function", bound=Callable[..., Any])

CHOICES = {"topology": TOPOLOGIES, "weights": COMBINATIONS, "algorithm": ALGORITHMS}
# These defaults depend on the input or on other settings. docs/reference/scenario.md has the exact rules.
OTHER_DEFAULTS = {
    "nodes": "one for each measured input",
    "topology": "a graph that suits the number of agents",
    "taps": "auto for recordings, or 64 for other measured input",
    "delay": "auto for recordings",
    "algorithm": "dqa-fdaf for a long filter, or the method that suits codes",
    "iterations": "the length of the recording, or endless in live mode",
    "mode": "live for a sound card or a stream",
    "sample_rate": "that of the measured input",
    "exchange_every": "more for measured input",
}


def option_text(name: str) -> str:
    """Return the sentences that say what an option means."""
    return OPTIONS[name].text.replace("{choices}", ", ".join(CHOICES.get(name, ())))


def default_text(name: str) -> str:
    """Return an option's default in words, or an empty string if it has none."""
    key = OPTIONS[name].key
    if not key or (default := operator.attrgetter(key)(Scenario())) == ():
        return ""
    if name in OTHER_DEFAULTS:
        return f"{default}, or {OTHER_DEFAULTS[name]}"
    measured = defaults_for({}, [InputInfo("recording")]).get(key, default)
    return str(default) if measured == default else f"{default}, or {measured} for measured input"


class _Omitted:
    """The default that a signature shows for an option, whose real default depends on the other settings."""

    def __repr__(self) -> str:
        return "..."


@functools.cache
def _keywords_section() -> str:
    """Return the part of a docstring that lists every option with its default."""
    lines = ["Keyword Args:"]
    for name in OPTIONS:
        entry = f"{name}: {option_text(name)}"
        if default := default_text(name):
            entry += f" Default: {default}."
        lines.append(textwrap.fill(entry, 100, initial_indent=" " * 4, subsequent_indent=" " * 8))
    return "\n".join(lines)


def add_options_to_help(function: Function) -> Function:
    """List the options in a function's docstring and signature, where `help()` and notebooks look."""
    docstring = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = docstring.replace("\nReturns:", f"\n{_keywords_section()}\n\nReturns:")

    signature = inspect.signature(function)
    *positional, others = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_Omitted()) for name in OPTIONS
    ]
    parameters = [*positional, *keywords, others.replace(annotation=others.empty)]
    function.__dict__["__signature__"] = signature.replace(parameters=parameters)
    return function
