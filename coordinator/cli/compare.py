"""Define `dqalms compare`, which runs every combination of some lists of settings."""

from collections.abc import Iterator
from typing import Any

import click

from dqalms.command_line.help import CommandWithTopics
from dqalms.errors import InputError
from dqalms.loading.plan import RunPlan, prepare
from dqalms.numeric import format_si
from dqalms.results import formats
from dqalms.results.energy import cost_source
from dqalms.results.files import setting_files
from dqalms.results.result import Result
from dqalms.results.tradeoff import Row, describe_row, extra_keys, judged_msd_db, pareto_front
from dqalms.scenario.settings import Settings
from dqalms.theory.design import MARGIN_DB, check_target
from dqalms.theory.power import describe_model
from dqalms.warning import RunWarning, warning_fields

from ..console import decibel_text, print_line, print_warnings, show_table, show_text
from ..runner import Output, Runner
from .options import output_options, reference_option, scenario_options, sockets_option
from .sweep import Sweep

DEFAULT_TRIALS = 10
CHEAPEST_FILE = "cheapest.toml"
MAX_TARGET_ROWS = 24  # a longer table shows only the rows that no other beats


@click.command(
    cls=CommandWithTopics,
    short_help="Sweep algorithms, bits or any setting.",
    common=["--algorithm", "--bits", "--step-size", "--vary", "--target-msd", "--trials", "--out"],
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
@click.option("--exchange-every", metavar="LIST", help="The samples between exchanges to compare.")
@click.option(
    "--target-msd",
    type=float,
    metavar="DB",
    help="Mark the run that reaches this MSD for the least energy. The default lists then also have more "
    "bits, rarer exchanges and no cooperation.",
)
@click.option("--vary", multiple=True, metavar="KEY=LIST", help="Sweep any key of the scenario; repeatable.")
@scenario_options(
    without=("algorithm", "bits", "link_bits", "step_size", "weights", "exchange_every"),
    trials=f"{DEFAULT_TRIALS}, or 1 for measured input",
)
@reference_option
@sockets_option
@output_options
def compare(
    vary: tuple[str, ...],
    target_msd: float | None,
    settings: Settings,
    sockets: bool,
    output: Output,
    as_json: bool,
    **lists: str | None,
) -> int:
    """Run every combination of the listed settings on the same signals, by default over 10 trials.

    If you sweep any other setting, the algorithm, the bits and the link bits keep the scenario's values
    unless you list them too, or give a target.
    """
    if target_msd is not None:
        check_target(target_msd)
    if not settings.get("inputs"):
        settings = {"trials": DEFAULT_TRIALS} | settings
    sweep = Sweep(settings, lists, vary, has_target=target_msd is not None)
    plans = [(values, _checked(prepare(each), target_msd)) for values, each in sweep.runs()]
    rows: list[Row] = []
    warnings = output.warnings + sweep.warnings
    with output.claim(["compare.csv", CHEAPEST_FILE]) as folder:
        print_line(f"Running {len(plans)} combinations {'over TCP' if sockets else 'in the simulator'}")
        for number, (values, plan) in enumerate(plans, 1):
            result = Runner(label=f"{number} of {len(plans)}").execute(plan, sockets)
            if result.typed_summary.status == "interrupted":
                break
            rows.append(_result_row(result, values))
            # The table shows each run's verdict, so the warnings that explain the verdicts are left out.
            found = (each for each in result.warning_details if not each.code.startswith("response-"))
            warnings = list(dict.fromkeys([*warnings, *found]))
        if len(rows) < len(plans):  # no run is marked, since one that was never started may be cheaper
            target_msd = None
        if target_msd is not None:
            _mark_target(rows, target_msd)
            warnings += _target_warnings(rows, target_msd)
        models = {plan.scenario.energy for _, plan in plans}
        model = plans[0][1].scenario.energy
        summary = {
            "format": 1,
            "status": "finished" if len(rows) == len(plans) else "interrupted",
            "joules_per_bit": model.joules_per_bit,
            "joules_per_bit_source": cost_source(model),
            "assumptions": describe_model(model) if len(models) == 1 else "The processor is left out.",
            "target_msd_db": target_msd,
            "runs": rows,
            **warning_fields(warnings),
        }
        folder.write("summary.json", formats.as_json(summary))
    folder.write_all(setting_files(plans[0][1].scenario, None, folder.path))
    for row, (_, plan) in zip(rows, plans, strict=False):
        if row.get("is_cheapest"):
            folder.write(
                CHEAPEST_FILE, dict(setting_files(plan.scenario, None, folder.path))["scenario.toml"]
            )
    if rows:
        folder.write("compare.csv", formats.as_csv(rows[0], (list(row.values()) for row in rows)))
    if rows and output.draws:
        from dqalms.results.figures.comparison import draw_comparison
        from dqalms.results.figures.style import render_figure

        folder.write("figure.png", render_figure(lambda: draw_comparison(summary)))
    if as_json:
        click.echo(formats.as_json(summary), nl=False)
    elif rows:
        (_show_sweep if target_msd is None else _show_search)(rows)
        show_text(f"The energy is that of one network for one run. {summary['assumptions']}")
    print_warnings(warnings)
    if any(row.get("is_cheapest") for row in rows):
        print_line(f"The cheapest design is in {folder.path / CHEAPEST_FILE}")
    print_line(f"Results in {folder.path}")
    return 0 if len(rows) == len(plans) else 130


def _checked(plan: RunPlan, target_msd: float | None) -> RunPlan:
    if plan.scenario.iterations == "endless":
        raise InputError("an endless run cannot be compared: give --iterations")
    is_measured = any(each.info.has_measured_output for each in plan.recordings.values())
    if target_msd is not None and is_measured and not plan.scenario.system.response:
        raise InputError(
            "--target-msd needs the true response, without which there is no MSD: add --reference"
        )
    return plan


def _result_row(result: Result, values: dict[str, Any]) -> Row:
    scenario, summary = result.scenario, result.typed_summary
    finished = summary.status == "finished"
    adc_joules = summary.energy.adc_joules / scenario.trials
    link_joules = summary.energy.link_joules / scenario.trials
    return {
        "algorithm": scenario.algorithm.name,
        "bits": scenario.adc.bits,
        "link_bits": scenario.network.link_bits,
        **values,
        "status": summary.status,
        "steady_state_msd_db": result.steady_state_msd_db if finished else None,
        "fit_db": result.fit_db if finished else None,
        "adc_joules_per_trial": adc_joules,
        "link_joules_per_trial": link_joules,
        "payload_bytes": sum(agent.payload_bytes for agent in summary.agents),
        "wire_bytes": sum(agent.wire_bytes for agent in summary.agents),
        "steady_state_emse_db": result.steady_state_emse_db if finished else None,
        **({"verdict": result.verdict, "response_fit_db": result.response_fit_db} if result.verdict else {}),
        "steady_state_msd_before_combining_db": result.steady_state_msd_before_combining_db
        if finished
        else None,
        "total_joules_per_trial": adc_joules + link_joules,
    }


def _mark_target(rows: list[Row], target_db: float) -> None:
    """Add to each row whether it reaches the target, and whether it is the cheapest that does."""
    for row in rows:
        msd = judged_msd_db(row)
        row |= {"reaches_target": msd is not None and msd <= target_db, "is_cheapest": False}
    if reaching := [row for row in pareto_front(rows) if row["reaches_target"]]:
        reaching[0]["is_cheapest"] = True


def _target_warnings(rows: list[Row], target_db: float) -> Iterator[RunWarning]:
    front = pareto_front(rows)
    cheapest = next((row for row in front if row["is_cheapest"]), None)
    if cheapest is None:
        message = f"No run reaches {decibel_text(target_db)}."
        if front:
            message += (
                f" The nearest is {describe_row(front[-1])}, at {decibel_text(judged_msd_db(front[-1]))}: "
                "try more --iterations, more --bits or a smaller --step-size."
            )
        yield RunWarning("target-missed", message)
    elif (judged_msd_db(cheapest) or 0) > target_db - MARGIN_DB:
        message = (
            f"The cheapest run beats the target by less than {MARGIN_DB} dB, so it may miss with other "
            "signals: check it with more --trials, or lower --target-msd."
        )
        yield RunWarning("target-marginal", message)


def _show_sweep(rows: list[Row]) -> None:
    keys = extra_keys(rows[0])

    def cells(row: Row) -> Iterator[object]:
        yield from (row[key] for key in ("algorithm", "bits", "link_bits", *keys))
        yield from _msd_cells(row)
        if "verdict" in row:
            yield f"{decibel_text(row['response_fit_db'])} ({row['verdict']})"
        else:
            yield decibel_text(row["fit_db"])
        yield from _energy_cells(row)

    header = ("Algorithm", "Bits", "Link bits", *keys, "MSD", "Before combining", "Fit", "ADCs", "Radio")
    show_table((list(cells(row)) for row in rows), header)


def _show_search(rows: list[Row]) -> None:
    """Print the runs of a search for a target, with the cheapest first."""
    shown, title = sorted(rows, key=lambda row: row["total_joules_per_trial"]), ""
    if len(rows) > MAX_TARGET_ROWS:
        shown = pareto_front(rows)
        title = f"Of {len(rows):,} runs, these beat all cheaper ones. compare.csv has the rest."

    def cells(row: Row) -> tuple[str, ...]:
        mark = "cheapest" if row["is_cheapest"] else "reached" if row["reaches_target"] else ""
        return describe_row(row), *_msd_cells(row), *_energy_cells(row), mark

    show_table(map(cells, shown), ("Design", "MSD", "Before combining", "ADCs", "Radio", "Target"), title)


def _msd_cells(row: Row) -> tuple[str, str]:
    after = decibel_text(row["steady_state_msd_db"]) if row["status"] == "finished" else row["status"]
    return after, decibel_text(row["steady_state_msd_before_combining_db"])


def _energy_cells(row: Row) -> tuple[str, str]:
    return format_si(row["adc_joules_per_trial"], "J"), format_si(row["link_joules_per_trial"], "J")
