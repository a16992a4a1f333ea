import click

from dqalms.loading.prepared import prepare
from dqalms.results.saved import describe_scenario
from dqalms.scenario.settings import Settings
from dqalms.simulator import Simulation

from .conduct import simulated
from .options import Output, output_options, reference_option, scenario_options
from .terminal import conclude, explain, warn


@click.command(short_help="Run a scenario in this one process.")
@scenario_options()
@reference_option
@output_options
def simulate(settings: Settings, output: Output) -> int:
    """Run a scenario in this one process. A seed gives the same numbers as `dqalms run` in lock-step."""
    simulation = Simulation(prepare(settings))
    with output.folder("simulate").released_if_unused() as folder:
        warn(simulation.notes)
        explain(f"Simulating {describe_scenario(simulation.scenario)}")
        return conclude(simulated(simulation), folder, output, simulation.notes)
