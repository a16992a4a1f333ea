import click

from dqalms.errors import InputError
from dqalms.inputs import prepare
from dqalms.load import gather
from dqalms.settings import Settings

from .conduct import run_locally
from .options import Output, output_options, reference_option, scenario_options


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
    return run_locally(prepare(settings), output, "identify")
