"""Define `dqalms identify`, which estimates an impulse response from recordings."""

from pathlib import Path

import click

from dqalms.errors import InputError
from dqalms.loading.building import collect_settings
from dqalms.loading.plan import prepare
from dqalms.scenario.settings import Settings, parse_value

from ..console import print_line
from ..runner import Output, Runner
from ..store.residuals import residual_paths
from .options import output_options, reference_option, scenario_options
from .printing import print_result


@click.command(short_help="Identify a system from recordings.")
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option(
    "--pair", "pairs", nargs=2, multiple=True, metavar="X D", help="x and d from two files; repeatable."
)
@click.option("--x", default="", metavar="NAME|N", help="The channel or column of x.")
@click.option("--d", default="", metavar="NAME|N", help="The channel or column of d.")
@click.option("--iq", is_flag=True, help="The channels or columns are I and Q, two by two.")
@click.option("--start", default="", metavar="N|TIME", help="Skip to this sample, or time such as 1.5s.")
@click.option("--end", default="", metavar="N|TIME", help="Stop at this sample or time.")
@click.option(
    "--residual", type=Path, metavar="FILE", help="Write what the response leaves of d, as .wav or .csv."
)
@scenario_options(without=("nodes", "trials"), positional=False)
@reference_option
@output_options
def identify(
    files: tuple[str, ...],
    pairs: tuple[tuple[str, str], ...],
    x: str,
    d: str,
    iq: bool,
    start: str,
    end: str,
    residual: Path | None,
    settings: Settings,
    output: Output,
    as_json: bool,
) -> int:
    """Identify one system from recordings of its input x and its output d, with one agent process for each.

    The defaults need no tuning: 64 taps, 3 bits, dqa-lms, auto gain and emphasis, and a normalised step.
    The verdict says whether the response can be used.
    """
    inputs = [{"recording": file} for file in files] + [{"recording": a, "d_recording": b} for a, b in pairs]
    if not inputs:
        raise InputError("nothing to identify: give a file that holds x and d, or --pair X D")
    chosen = {"x": x, "d": d, "iq": iq, "start": parse_value(start), "end": parse_value(end)}
    settings |= collect_settings(None, {"inputs": [entry | chosen for entry in inputs]})
    plan = prepare(settings)
    paths = {} if residual is None else residual_paths(residual, plan, output.overwrite)
    for recording in list(plan.recordings.values())[:4]:
        if not recording.info.is_audio:  # the columns may have been chosen only by their order
            print_line(f"x is {recording.x.track}, and d is {recording.d.track}")
        if recording.rate_source and recording.info.sample_rate:
            print_line(f"The rate is {recording.info.sample_rate:,.10g} Hz, by {recording.rate_source}")
    runner = Runner(output)
    return print_result(runner.run(plan, residuals=paths), runner, as_json)
