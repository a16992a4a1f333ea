from typing import Any

import click

from dqalms.errors import InputError
from dqalms.loading.prepared import prepare
from dqalms.results.energy import energy_report
from dqalms.results.outcome import Outcome
from dqalms.scenario.settings import Settings

from ..store.folder import as_csv, as_json
from .conduct import one_of_many, sockets_option
from .options import Output, output_options, reference_option, scenario_options
from .sweep import Sweep
from .terminal import decibel_text, say, show_table, si, warn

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
    vary: tuple[str, ...], settings: Settings, sockets: bool, output: Output, **lists: str | None
) -> int:
    """Run every combination of the lists on the same signals, by default over 10 trials.

    Once another key is swept, the first three have no default list, but the scenario's value.
    """
    plan = Sweep(settings if settings.get("inputs") else {"trials": DEFAULT_TRIALS} | settings, lists, vary)
    sweep = [(values, prepare(each)) for values, each in plan.runs()]
    if any(prepared.scenario.iterations == "endless" for _, prepared in sweep):
        raise InputError("a sweep's runs must end: give --iterations")
    rows: list[dict[str, Any]] = []
    warnings = output.warnings + plan.notes
    with output.folder("compare", ["compare.csv"]).released_if_unused() as folder:
        say(f"Running {len(sweep)} combinations {'over TCP' if sockets else 'in the simulator'}")
        for number, (values, prepared) in enumerate(sweep, 1):
            result = one_of_many(prepared, f"{number} of {len(sweep)}", sockets)
            if result.status == "interrupted":
                break
            rows.append(_row(result, values))
            judged = result.judgement.warnings if result.judgement else []  # the table has each verdict
            warnings += [
                each
                for each in dict.fromkeys(prepared.notes + result.warnings)
                if each not in warnings + judged
            ]
        energy = energy_report(result)
        summary = {
            "format": 1,
            "status": "finished" if len(rows) == len(sweep) else "interrupted",
            "joules_per_bit": energy["joules_per_bit"],
            "joules_per_bit_source": energy["joules_per_bit_source"],
            "runs": rows,
            "warnings": warnings,
        }
        folder.write("summary.json", as_json(summary))
    folder.write_scenario(sweep[0][1].scenario)
    cost = f"{si(result.scenario.energy.joules_per_bit, 'J')} a bit ({energy['joules_per_bit_source']})"
    caption = f"Energy of the network for one trial; links at {cost}"
    if rows:
        folder.write("compare.csv", as_csv([list(rows[0]), *(list(row.values()) for row in rows)]))
    if rows and output.draws:
        from ..figures.comparison import draw_comparison

        draw_comparison(rows, plan.further, caption).savefig(folder.path / "figure.png")
    if output.as_json:
        click.echo(as_json(summary), nl=False)
    else:
        header = ("Algorithm", "Bits", "Link bits", *plan.further, "MSD", "Fit", "ADCs", "Links")
        show_table((_shown(row, plan.further) for row in rows), header, caption)
    warn(warnings)
    say(f"Results in {folder.path}")
    return 0 if len(rows) == len(sweep) else 130


def _row(result: Outcome, values: dict[str, Any]) -> dict[str, Any]:
    scenario, energy, finished = result.scenario, energy_report(result), result.status == "finished"
    return {
        "algorithm": scenario.algorithm.name,
        "bits": scenario.adc.bits,
        "link_bits": scenario.network.link_bits,
        **values,
        "status": result.status,
        "steady_state_msd_db": result.steady_state_msd_db if finished else None,
        "fit_db": result.fit_db if finished else None,
        "adc_joules_per_trial": float(energy["adc_joules"]) / scenario.trials,
        "link_joules_per_trial": float(energy["link_joules"]) / scenario.trials,
        "payload_bytes": sum(agent.payload_bytes for agent in result.agents),
        "wire_bytes": sum(agent.wire_bytes for agent in result.agents),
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
