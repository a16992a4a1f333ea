from typing import Any

import click

from dqalms.errors import InputError
from dqalms.loading.plan import prepare
from dqalms.results import formats
from dqalms.results.energy import si, sweep_caption
from dqalms.results.files import setting_files
from dqalms.results.result import Result
from dqalms.scenario.settings import Settings
from dqalms.warning import warning_fields

from ..console import decibel_text, say, show_table, warn
from ..runner import Output
from .options import output_options, reference_option, scenario_options, sockets_option
from .sweep import Sweep, one_of_many

DEFAULT_TRIALS = 10


@click.command(short_help="Sweep algorithms, bits or any setting.")
@click.option("--algorithm", metavar="LIST", help="[default: dlms,dqa-lms,vanvleck, and plug-ins]")
@click.option("--bits", metavar="LIST", help="[default: 1,2,3]")
@click.option("--link-bits", metavar="LIST", help="[default: full,2]")
@click.option("--step-size", metavar="LIST", help="To sweep; or one for each agent.")
@click.option("--weights", metavar="LIST", help="[default: the scenario's, and plug-ins]")
@click.option("--vary", multiple=True, metavar="KEY=LIST", help="Sweep any key of the scenario; repeatable.")
@scenario_options(without=("algorithm", "bits", "link_bits", "step_size", "weights"))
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
    """Run every combination of the lists on the same signals, by default over 10 trials.

    Once another key is swept, the first three have no default list, but the scenario's value.
    """
    sweep = Sweep(settings if settings.get("inputs") else {"trials": DEFAULT_TRIALS} | settings, lists, vary)
    plans = [(values, prepare(each)) for values, each in sweep.runs()]
    if any(plan.scenario.iterations == "endless" for _, plan in plans):
        raise InputError("a sweep's runs must end: give --iterations")
    rows: list[dict[str, Any]] = []
    warnings = output.warnings + sweep.warnings
    with output.claim(["compare.csv"]) as folder:
        say(f"Running {len(plans)} combinations {'over TCP' if sockets else 'in the simulator'}")
        for number, (values, plan) in enumerate(plans, 1):
            result = one_of_many(plan, f"{number} of {len(plans)}", sockets)
            if result.facts.status == "interrupted":
                break
            rows.append(_row(result, values))
            # The table has each verdict, so the reasons for them are left out.
            found = (each for each in result.warning_details if not each.code.startswith("response-"))
            warnings = list(dict.fromkeys([*warnings, *found]))
        energy = result.facts.energy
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
        from dqalms.results.figures.style import picture

        folder.write("figure.png", picture(lambda: draw_comparison(summary)))
    if as_json:
        click.echo(formats.as_json(summary), nl=False)
    else:
        header = ("Algorithm", "Bits", "Link bits", *sweep.further, "MSD", "Fit", "ADCs", "Links")
        caption = sweep_caption(energy.joules_per_bit, energy.joules_per_bit_source)
        show_table((_shown(row, sweep.further) for row in rows), header, caption)
    warn(warnings)
    say(f"Results in {folder.path}")
    return 0 if len(rows) == len(plans) else 130


def _row(result: Result, values: dict[str, Any]) -> dict[str, Any]:
    scenario, facts, finished = result.scenario, result.facts, result.facts.status == "finished"
    return {
        "algorithm": scenario.algorithm.name,
        "bits": scenario.adc.bits,
        "link_bits": scenario.network.link_bits,
        **values,
        "status": facts.status,
        "steady_state_msd_db": result.steady_state_msd_db if finished else None,
        "fit_db": result.fit_db if finished else None,
        "adc_joules_per_trial": facts.energy.adc_joules / scenario.trials,
        "link_joules_per_trial": facts.energy.link_joules / scenario.trials,
        "payload_bytes": sum(agent.payload_bytes for agent in facts.agents),
        "wire_bytes": sum(agent.wire_bytes for agent in facts.agents),
        "steady_state_emse_db": result.steady_state_emse_db if finished else None,
    } | ({"verdict": result.verdict, "response_fit_db": result.response_fit_db} if result.verdict else {})


def _shown(row: dict[str, Any], further: list[str]) -> tuple[object, ...]:
    return (
        row["algorithm"],
        row["bits"],
        row["link_bits"],
        *(row[name] for name in further),
        decibel_text(row["steady_state_msd_db"]) if row["status"] == "finished" else row["status"],
        f"{decibel_text(row['response_fit_db'])} ({row['verdict']})"
        if "verdict" in row
        else decibel_text(row["fit_db"]),
        si(row["adc_joules_per_trial"], "J"),
        si(row["link_joules_per_trial"], "J"),
    )
