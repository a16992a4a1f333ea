import itertools
from typing import Any

import click

from dqalms.errors import InputError
from dqalms.loading.building import gather
from dqalms.loading.prepared import prepare
from dqalms.results.energy import energy_report
from dqalms.results.result import Result
from dqalms.scenario.settings import Settings, parse_value

from ..store.folder import as_csv, as_json
from .conduct import one_of_many, sockets_option
from .options import Output, output_options, reference_option, scenario_options
from .terminal import decibel_text, say, show_table, si, warn

DEFAULT_TRIALS = 10


@click.command(short_help="Sweep algorithms and bits: accuracy against energy.")
@click.option("--algorithm", "algorithms", default="dlms,dqa-lms,vanvleck", metavar="LIST", show_default=True)
@click.option("--bits", "depths", default="1,2,3", metavar="LIST", show_default=True)
@click.option("--link-bits", "link_depths", default="full,2", metavar="LIST", show_default=True)
@scenario_options(without=("algorithm", "bits", "link_bits"))
@reference_option
@sockets_option
@output_options
def compare(
    algorithms: str, depths: str, link_depths: str, settings: Settings, sockets: bool, output: Output
) -> int:
    """Run every combination of the three lists on the same signals, by default over 10 trials."""
    lists = (
        dict.fromkeys(word.strip() for word in text.split(",")) for text in (algorithms, depths, link_depths)
    )
    base = settings if settings.get("inputs") else {"trials": DEFAULT_TRIALS} | settings
    sweep = [
        prepare(
            base | gather(None, {"algorithm": name, "bits": parse_value(b), "link_bits": parse_value(link)})
        )
        for name, b, link in itertools.product(*lists)
    ]
    if sweep[0].scenario.iterations == "endless":
        raise InputError("a sweep's runs must end: give --iterations")
    rows: list[dict[str, Any]] = []
    warnings = output.warnings
    with output.folder("compare", ["compare.csv"]).released_if_unused() as folder:
        say(f"Running {len(sweep)} combinations {'over TCP' if sockets else 'in the simulator'}")
        for number, prepared in enumerate(sweep, 1):
            result = one_of_many(prepared, f"{number} of {len(sweep)}", sockets)
            if result.status == "interrupted":
                break
            rows.append(_row(result))
            judged = result.judgement.warnings if result.judgement else []  # the table has each verdict
            warnings += [each for each in result.warnings if each not in warnings and each not in judged]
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
    folder.write_scenario(sweep[0].scenario)
    cost = f"{si(result.scenario.energy.joules_per_bit, 'J')} a bit ({energy['joules_per_bit_source']})"
    caption = f"Energy of the network for one trial; links at {cost}"
    if rows:
        folder.write("compare.csv", as_csv([list(rows[0]), *(list(row.values()) for row in rows)]))
    if rows and output.draws:
        from ..figures.comparison import draw_comparison

        draw_comparison(rows, caption).savefig(folder.path / "figure.png")
    if output.as_json:
        click.echo(as_json(summary), nl=False)
    else:
        show_table(
            map(_shown, rows), ("Algorithm", "Bits", "Link bits", "MSD", "Fit", "ADCs", "Links"), caption
        )
    warn(warnings)
    say(f"Results in {folder.path}")
    return 0 if len(rows) == len(sweep) else 130


def _row(result: Result) -> dict[str, Any]:
    scenario, energy, finished = result.scenario, energy_report(result), result.status == "finished"
    return {
        "algorithm": scenario.algorithm.name,
        "bits": scenario.adc.bits,
        "link_bits": scenario.network.link_bits,
        "status": result.status,
        "steady_state_msd_db": result.steady_state_msd_db if finished else None,
        "fit_db": result.fit_db if finished else None,
        "adc_joules_per_trial": float(energy["adc_joules"]) / scenario.trials,
        "link_joules_per_trial": float(energy["link_joules"]) / scenario.trials,
        "payload_bytes": sum(agent.payload_bytes for agent in result.agents),
        "wire_bytes": sum(agent.wire_bytes for agent in result.agents),
    } | ({"verdict": result.verdict, "response_fit_db": result.response_fit_db} if result.verdict else {})


def _shown(row: dict[str, Any]) -> tuple[object, ...]:
    return (
        row["algorithm"],
        row["bits"],
        row["link_bits"],
        decibel_text(row["steady_state_msd_db"]) if row["status"] == "finished" else row["status"],
        f"{decibel_text(row['response_fit_db'])} ({row['verdict']})"
        if "verdict" in row
        else decibel_text(row["fit_db"]),
        si(row["adc_joules_per_trial"], "J"),
        si(row["link_joules_per_trial"], "J"),
    )
