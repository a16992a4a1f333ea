"""Test what `help()`, `--help` and a type checker tell a user about the API and the commands."""

import doctest
import inspect
import operator
import pydoc
import re
import shlex
import sys
from pathlib import Path

import click
import matplotlib
import numpy as np
import pytest
from support import ROOT, command

import dqalms
from dqalms.loading.option_help import OTHER_DEFAULTS, default_text
from dqalms.scenario.options import OPTIONS
from dqalms_agent.cli import agent
from dqalms_coordinator.cli import COMMANDS
from dqalms_coordinator.cli import dqalms as command_group

WITH_OPTIONS = [dqalms.load_scenario, dqalms.simulate, dqalms.run, dqalms.predict, dqalms.identify]
ALL_COMMANDS = {
    "dqalms": command_group,
    "dqalms-agent": agent,
    **{f"dqalms {name}": command_group.get_command(None, name) for name in COMMANDS},
    **{f"dqalms-agent {name}": agent.get_command(None, name) for name in agent.list_commands(None)},
}


@pytest.mark.parametrize("name", dqalms.__all__)
def test_each_public_name_has_an_example_that_runs(name):
    matplotlib.use("agg")
    found = doctest.DocTestFinder().find(getattr(dqalms, name), name, globs={"dqalms": dqalms, "np": np})
    assert any(each.examples for each in found)
    assert [each.name for each in found if doctest.DocTestRunner().run(each).failed] == []


@pytest.mark.parametrize("function", WITH_OPTIONS)
def test_help_lists_every_keyword_with_its_unit_and_default(function):
    text = " ".join(pydoc.render_doc(function, renderer=pydoc.plaintext).split())
    assert [name for name in OPTIONS if f" {name}: " not in text] == []
    assert re.search(r"sample_rate: [^:]* in Hz[^:]* Default: 100", text)
    assert re.search(r"taps: [^:]* Default: 8, or auto for recordings, or 64 for other", text)
    assert set(OPTIONS) <= set(inspect.signature(function).parameters)


def test_the_keywords_reach_every_key_of_a_scenario():
    assert set(dqalms.Scenario.__struct_fields__) - set(OPTIONS) == {"derived"}  # only dqalms writes that


@pytest.mark.parametrize("name", [name for name in OPTIONS if default_text(name)])
def test_each_stated_default_is_the_one_that_a_run_gets(name):
    value_in = operator.attrgetter(OPTIONS[name].key)
    simulated = value_in(dqalms.load_scenario())
    measured = value_in(dqalms.load_scenario(inputs=[{"recording": ROOT / "tests/stored/recording.wav"}]))
    other = OTHER_DEFAULTS.get(name, f"{measured} for measured input" if measured != simulated else "")
    assert default_text(name) == (f"{simulated}, or {other}" if other else str(simulated))


@pytest.mark.slow
def test_mypy_accepts_the_keywords_and_rejects_a_misspelt_one_or_a_wrong_type():
    Path("script.py").write_text(
        "import dqalms, networkx, numpy\n"
        "dqalms.simulate(bits=[1, 'full'], topology=networkx.path_graph(2), signal={'kind': 'real'})\n"
        "dqalms.identify(numpy.ones(9), numpy.ones(9), taps='2ms', step_size=0.1).verdict\n"
        "dqalms.simulate(stepsize=0.1)\n"
        "dqalms.run(gain='automatic')\n"
    )
    options = ("--cache-dir", ROOT / ".mypy_cache/linux", "--platform", "linux")
    done = command(sys.executable, "-m", "mypy", *options, Path("script.py").resolve(), "dqalms", cwd=ROOT)
    misspelt, wrong_type = (line for line in done.stdout.splitlines() if ": error: " in line)
    assert 'script.py:4: error: Unexpected keyword argument "stepsize"' in misspelt
    assert 'script.py:5: error: Argument "gain"' in wrong_type


@pytest.mark.parametrize("name", ALL_COMMANDS)
def test_a_commands_help_explains_each_option_and_ends_with_an_example_that_parses(name):
    each = ALL_COMMANDS[name]
    options = [parameter for parameter in each.params if isinstance(parameter, click.Option)]
    assert [option.name for option in options if not re.match(r"[A-Z]", option.help or "")] == []
    text = each.get_help(click.Context(each, info_name=name))
    assert [option.name for option in options if option.opts[-1] not in text] == []
    heading, example = text.splitlines()[-2:]
    assert heading == "Example:" and example.strip().startswith(name)
    each.make_context(name, shlex.split(example)[len(name.split()) :])  # raises if an option is wrong


@pytest.mark.parametrize("name", [name for name, each in ALL_COMMANDS.items() if len(each.params) > 12])
def test_a_long_help_is_grouped_by_topic_with_the_common_options_first(name):
    each = ALL_COMMANDS[name]
    text = each.get_help(click.Context(each, info_name=name))
    _, *parts = re.split(r"^(\S.*):$", text, flags=re.MULTILINE)
    flags = {
        topic: re.findall(r"^  (--[\w-]+)", rows, re.MULTILINE)
        for topic, rows in zip(parts[::2], parts[1::2], strict=True)
    }
    assert next(iter(flags.items())) == ("Common options", each.common)
    assert set(flags["Other options"]) <= {"--set", "--version", "--health-file", "--stay", "--help"}
