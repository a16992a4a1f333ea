"""Define `dqalms simulate`, which runs a scenario in one process."""

import click

from dqalms.command_line.help import CommandWithTopics
from dqalms.loading.plan import prepare
from dqalms.scenario.settings import Settings

from ..runner import Output, Runner
from .invocation import command_with
from .options import output_options, reference_option, scenario_options
from .printing import print_result


@click.command(
    cls=CommandWithTopics,
    short_help="Run a scenario in this one process.",
    common=["--bits", "--algorithm", "--step-size", "--nodes", "--iterations", "--trials", "--out"],
    example="dqalms simulate --bits 2 --step-size 0.02 --trials 20",
)
@scenario_options()
@reference_option
@output_options
def simulate(settings: Settings, output: Output, as_json: bool) -> int:
    """Run a scenario in this one process. A seed gives the same numbers as `dqalms run` in lock-step."""
    runner = Runner(output, invocation=command_with)
    return print_result(runner.simulate(prepare(settings)), runner, as_json)
