"""Define `dqalms compare`, which runs every combination of some lists of settings."""

import itertools
from collections.abc import Sequence
from typing import Any

import click

from dqalms.algorithms import ALGORITHMS
from dqalms.command_line.help import CommandWithTopics
from dqalms.errors import InputError
from dqalms.loading.building import with_options
from dqalms.loading.defaults import graph_settings
from dqalms.loading.plan import prepare
from dqalms.network.rules import COMBINATIONS
from dqalms.results import formats
from dqalms.results.energy import format_si, sweep_caption
from dqalms.results.files import setting_files
from dqalms.results.result import Result
from dqalms.scenario.options import ALIASES
from dqalms.scenario.settings import Settings, parse_value
from dqalms.warning import RunWarning, warning_fields

from ..console import decibel_text, print_line, print_warnings, show_table
from ..runner import Output, Runner
from .options import output_options, reference_option, scenario_options, sockets_option

DEFAULT_TRIALS = 10
DEFAULT_SWEEP: dict[str, list[Any]] = {
    "algorithm": ["dlms", "dqa-lms", "vanvleck"],
    "bits": [1, 2, 3],
    "link_bits": ["full", 2],
}
MAX_RUNS = 1000
_OPTION_NAMES = {key: name for name, key in ALIASES.items()}


@click.command(
    cls=CommandWithTopics,
    short_help="Sweep algorithms, bits or any setting.",
    common=["--algorithm", "--bits", "--step-size", "--vary", "--trials", "--out"],
    example="dqalms compare --algorithm dlms,dqa-lms --bits 1,2 --link-bits full",
)
@click.option(
    "--algorithm",
    metavar="LIST",
    help="The update rules to compare.  [default: dlms,dqa-lms,vanvleck, and plug-ins]",
)
@click.option("--bits", metavar="LIST", help="The ADC resolutions to compare.  [default: 1,2,3]")
@click.option("--link-bits", metavar="LIST", help="The link resolutions to compare.  [default: full,2]")
@click.option(
    "--step-size",
    metavar="LIST",
    help="The step sizes to compare. A list as long as the number of agents gives each its own.",
)
@click.option(
    "--weights",
    metavar="LIST",
    help="The combination rules to compare.  [default: the scenario's, and plug-ins]",
)
@click.option("--vary", multiple=True, metavar="KEY=LIST", help="Sweep any key of the scenario; repeatable.")
@scenario_options(
    without=("algorithm", "bits", "link_bits", "step_size", "weights"),
    trials=f"{DEFAULT_TRIALS}, or 1 for measured input",
)
@reference_option
@sockets_option
@output_options
def compare(
    vary: tuple[str, ...],
    settings: Settings,
    sockets: bool,
    output: Output,
    as_json: bool,
    **lists: str | None,
) -> int:
    """Run every combination of the listed settings on the same signals, by default over 10 trials.

    If you sweep any other setting, the algorithm, the bits and the link bits keep the scenario's values
    unless you list them too.
    """
    sweep = Sweep(settings if settings.get("inputs") else {"trials": DEFAULT_TRIALS} | settings, lists, vary)
    plans = [(values, prepare(each)) for values, each in sweep.runs()]
    if any(plan.scenario.iterations == "endless" for _, plan in plans):
        raise InputError("an endless run cannot be compared: give --iterations")
    rows: list[dict[str, Any]] = []
    warnings = output.warnings + sweep.warnings
    with output.claim(["compare.csv"]) as folder:
        print_line(f"Running {len(plans)} combinations {'over TCP' if sockets else 'in the simulator'}")
        for number, (values, plan) in enumerate(plans, 1):
            result = Runner(label=f"{number} of {len(plans)}").execute(plan, sockets)
            if result.typed_summary.status == "interrupted":
                break
            rows.append(_result_row(result, values))
            # The table shows each run's verdict, so the warnings that explain the verdicts are left out.
            found = (each for each in result.warning_details if not each.code.startswith("response-"))
            warnings = list(dict.fromkeys([*warnings, *found]))
        energy = result.typed_summary.energy
        summary = {
            "format": 1,
            "status": "finished" if len(rows) == len(plans) else "interrupted",
            "joules_per_bit": energy.joules_per_bit,
            "joules_per_bit_source": energy.joules_per_bit_source,
            "runs": rows,
            **warning_fields(warnings),
        }
        folder.write("summary.json", formats.as_json(summary))
    folder.write_all(setting_files(plans[0][1].scenario, None, folder.path))
    if rows:
        folder.write("compare.csv", formats.as_csv(rows[0], (list(row.values()) for row in rows)))
    if rows and output.draws:
        from dqalms.results.figures.comparison import draw_comparison
        from dqalms.results.figures.style import render_figure

        folder.write("figure.png", render_figure(lambda: draw_comparison(summary)))
    if as_json:
        click.echo(formats.as_json(summary), nl=False)
    else:
        header = ("Algorithm", "Bits", "Link bits", *sweep.extra_keys, "MSD", "Fit", "ADCs", "Links")
        caption = sweep_caption(energy.joules_per_bit, energy.joules_per_bit_source)
        show_table((_table_cells(row, sweep.extra_keys) for row in rows), header, caption)
    print_warnings(warnings)
    print_line(f"Results in {folder.path}")
    return 0 if len(rows) == len(plans) else 130


def _result_row(result: Result, values: dict[str, Any]) -> dict[str, Any]:
    scenario, typed_summary, finished = (
        result.scenario,
        result.typed_summary,
        result.typed_summary.status == "finished",
    )
    return {
        "algorithm": scenario.algorithm.name,
        "bits": scenario.adc.bits,
        "link_bits": scenario.network.link_bits,
        **values,
        "status": typed_summary.status,
        "steady_state_msd_db": result.steady_state_msd_db if finished else None,
        "fit_db": result.fit_db if finished else None,
        "adc_joules_per_trial": typed_summary.energy.adc_joules / scenario.trials,
        "link_joules_per_trial": typed_summary.energy.link_joules / scenario.trials,
        "payload_bytes": sum(agent.payload_bytes for agent in typed_summary.agents),
        "wire_bytes": sum(agent.wire_bytes for agent in typed_summary.agents),
        "steady_state_emse_db": result.steady_state_emse_db if finished else None,
    } | ({"verdict": result.verdict, "response_fit_db": result.response_fit_db} if result.verdict else {})


def _table_cells(row: dict[str, Any], extra_keys: list[str]) -> tuple[object, ...]:
    return (
        row["algorithm"],
        row["bits"],
        row["link_bits"],
        *(row[name] for name in extra_keys),
        decibel_text(row["steady_state_msd_db"]) if row["status"] == "finished" else row["status"],
        f"{decibel_text(row['response_fit_db'])} ({row['verdict']})"
        if "verdict" in row
        else decibel_text(row["fit_db"]),
        format_si(row["adc_joules_per_trial"], "J"),
        format_si(row["link_joules_per_trial"], "J"),
    )


class Sweep:
    """The settings that a comparison varies, and all combinations of their values."""

    def __init__(self, settings: Settings, lists: dict[str, str | None], varied: Sequence[str]) -> None:
        """Parse the lists of values.

        `lists` has the text of each option that takes a list, and `varied` has the values of --vary, as in
        "KEY=A,B".
        """
        self.settings = settings
        self.warnings: list[RunWarning] = []
        self.axes = {name: _parse_list(text) for name, text in lists.items() if text is not None}
        steps = self.axes.get("step_size", ())
        if len(steps) > 1 and len(steps) == graph_settings(settings)["network.nodes"]:
            self.axes["step_size"] = [steps]
            message = (
                "--step-size has one value for each agent, so each agent got its own. "
                "To sweep these values, use --vary step_size=..."
            )
            self.warnings.append(RunWarning("step-size-per-agent", message))
        for text in varied:
            key, equals, values = (each.strip() for each in text.partition("="))
            if not equals or not values:
                raise InputError(f"--vary {text!r} has no values: write KEY=A,B, as step_size=0.01,0.05")
            name = _OPTION_NAMES.get(key, key.replace("-", "_") if key.replace("-", "_") in ALIASES else key)
            if name in self.axes:
                raise InputError(f"{key} is given twice: put all its values in one list")
            self.axes[name] = _parse_list(values)
        if not varied and not self.extra_keys:
            self._add_default_lists()

    @property
    def extra_keys(self) -> list[str]:
        """The settings that vary, other than the algorithm, the bits and the link bits."""
        return [name for name, values in self.axes.items() if name not in DEFAULT_SWEEP and len(values) > 1]

    def runs(self) -> list[tuple[dict[str, Any], Settings]]:
        """Return, for each run, its values of `extra_keys` and its complete settings."""
        names = sorted(self.axes, key=lambda name: [*DEFAULT_SWEEP, *self.axes].index(name))
        lists = [
            [each for k, each in enumerate(self.axes[name]) if each not in self.axes[name][:k]]
            for name in names
        ]
        combinations = itertools.islice(itertools.product(*lists), MAX_RUNS + 1)
        choices = [dict(zip(names, each, strict=True)) for each in combinations]
        if not 0 < len(choices) <= MAX_RUNS:
            raise InputError(
                f"a sweep must have 1 to {MAX_RUNS:,} runs: give more or fewer values in the lists"
            )
        return [
            ({name: each[name] for name in self.extra_keys}, with_options(self.settings, each))
            for each in choices
        ]

    def _add_default_lists(self) -> None:
        """Add the default lists of algorithms, bits and link bits, and every plug-in that is loaded."""
        rules, weights = (
            [name for name, rule in table.items() if rule.plugin_name] for table in (ALGORITHMS, COMBINATIONS)
        )
        self.axes = DEFAULT_SWEEP | {"algorithm": DEFAULT_SWEEP["algorithm"] + rules} | self.axes
        own = self.settings.get("network.weights")
        if weights and "weights" not in self.axes and own != "matrix":
            self.axes["weights"] = [own or "metropolis", *weights]


def _parse_list(text: str) -> list[Any]:
    """Parse a comma-separated list. A list in brackets counts as one value, with an entry for each agent."""
    values = parse_value(f"[{text}]" if text.lstrip().startswith("[") else text)
    return values if isinstance(values, list) else [values]
