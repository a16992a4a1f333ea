"""`dqalms identify`."""

from collections.abc import Iterator

import click

from dqalms.errors import InputError
from dqalms.loading.building import gather
from dqalms.loading.prepared import Prepared, prepare
from dqalms.scenario.settings import Settings

from .conduct import run_locally
from .options import Output, output_options, reference_option, scenario_options
from .terminal import say

# With the default step, an estimate comes within 20 dB of a white input's system in about so many.
SAMPLES_PER_TAP = 25


@click.command(short_help="Identify a system from recordings.")
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option(
    "--pair", "pairs", nargs=2, multiple=True, metavar="X D", help="x and d from two files; repeatable."
)
@click.option("--x", default="", metavar="NAME|N", help="The channel or column of x.")
@click.option("--d", default="", metavar="NAME|N", help="The channel or column of d.")
@scenario_options(without=("nodes", "trials"), positional=False)
@reference_option
@output_options
def identify(
    files: tuple[str, ...],
    pairs: tuple[tuple[str, str], ...],
    x: str,
    d: str,
    settings: Settings,
    output: Output,
) -> int:
    """Identify one system from recordings of its input x and its output d, with one agent process for each.

    The defaults need no tuning: 64 taps, 3 bits, dqa-lms, auto gain and a normalised step.
    """
    inputs = [{"recording": file} for file in files] + [{"recording": a, "d_recording": b} for a, b in pairs]
    if not inputs:
        raise InputError("nothing to identify: give a file that holds x and d, or --pair X D")
    settings |= gather(None, {"inputs": [entry | {"x": x, "d": d} for entry in inputs]})
    prepared = prepare(settings)
    for recording in list(prepared.recordings.values())[:4]:
        if not recording.info.is_audio:  # the columns may have been chosen by their order alone
            say(f"x is {recording.x.track}, and d is {recording.d.track}")
    prepared.notes += foreseen_troubles(prepared)
    return run_locally(prepared, output, "identify")


def foreseen_troubles(prepared: Prepared) -> Iterator[str]:
    """Causes of a poor fit that can be seen before the run, each with its own mend."""
    from dqalms.recordings import find_lead

    taps, delay = prepared.scenario.system.taps, prepared.scenario.system.delay
    assert delay != "auto"
    for recording in prepared.recordings.values():
        label, lead = recording.info.label, find_lead(recording)
        if lead is not None and lead < 0:
            mend = "with --x and --d" if recording.x.track.path == recording.d.track.path else "after --pair"
            yield f"In {label}, d comes before x, so they seem to be the wrong way round: swap them {mend}."
        elif lead is not None and not delay <= lead < delay + taps:
            yield (
                f"In {label}, d follows x by {lead:,} samples, but the taps cover {delay:,} to "
                f"{delay + taps - 1:,}: use --delay auto, or more --taps."
            )
    longest = max(recording.info.length for recording in prepared.recordings.values())
    if longest < SAMPLES_PER_TAP * taps:
        yield f"{longest:,} samples are few for {taps:,} taps to settle: lower --taps, or record for longer."
