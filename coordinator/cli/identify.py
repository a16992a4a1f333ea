"""`dqalms identify`."""

from collections.abc import Iterator
from pathlib import Path

import click

from dqalms.errors import InputError
from dqalms.loading.building import gather
from dqalms.loading.prepared import Prepared, prepare
from dqalms.results.outcome import Outcome
from dqalms.scenario.settings import Settings, parse_value

from ..store.residuals import residual_paths, write_residual
from .conduct import run_locally
from .options import Output, output_options, reference_option, scenario_options
from .terminal import say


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
) -> int:
    """Identify one system from recordings of its input x and its output d, with one agent process for each.

    The defaults need no tuning: 64 taps, 3 bits, dqa-lms, auto gain and emphasis, and a normalised step.
    The verdict says whether the response can be used.
    """
    inputs = [{"recording": file} for file in files] + [{"recording": a, "d_recording": b} for a, b in pairs]
    if not inputs:
        raise InputError("nothing to identify: give a file that holds x and d, or --pair X D")
    chosen = {"x": x, "d": d, "iq": iq, "start": parse_value(start), "end": parse_value(end)}
    settings |= gather(None, {"inputs": [entry | chosen for entry in inputs]})
    prepared = prepare(settings)
    paths = {} if residual is None else residual_paths(residual, prepared, output.overwrite)
    for recording in list(prepared.recordings.values())[:4]:
        if not recording.info.is_audio:  # the columns may have been chosen by their order alone
            say(f"x is {recording.x.track}, and d is {recording.d.track}")
        if recording.rate_source and recording.info.sample_rate:
            say(f"The rate is {recording.info.sample_rate:,.10g} Hz, by {recording.rate_source}")
    prepared.notes += foreseen_troubles(prepared)

    def write_residuals(outcome: Outcome) -> None:
        for k, path in paths.items() if outcome.status == "finished" else ():
            write_residual(path, prepared.recordings[k], k, outcome)
            say(f"Residual in {path}")

    return run_locally(prepared, output, "identify", after=write_residuals)


def foreseen_troubles(prepared: Prepared) -> Iterator[str]:
    """Causes of a poor fit that can be seen before the run, each with its own mend."""
    from dqalms.recordings import find_lead

    taps, delay = prepared.scenario.system.taps, prepared.scenario.system.delay
    assert delay != "auto"
    for recording in prepared.recordings.values():
        label, lead = recording.info.label, find_lead(recording)
        x, d = recording.x, recording.d
        if (
            lead is None
            and recording.info.is_audio
            and not recording.info.is_pair
            and 0.8 < x.power / d.power < 1.25
        ):
            yield (
                f"In {label}, the two channels are equally strong and seem unrelated. If they are I and Q "
                "of one signal, give x and d as two files: --pair X D --iq."
            )
        elif lead is not None and lead < 0:
            mend = "with --x and --d" if recording.x.track.path == recording.d.track.path else "after --pair"
            yield f"In {label}, d comes before x, so they seem to be the wrong way round: swap them {mend}."
        elif lead is not None and not delay <= lead < delay + taps:
            yield (
                f"In {label}, d follows x by {lead:,} samples, but the taps cover {delay:,} to "
                f"{delay + taps - 1:,}: use --delay auto, or more --taps."
            )
