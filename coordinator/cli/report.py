import io
import itertools
from pathlib import Path

import click

from dqalms.durable import write_whole
from dqalms.errors import InputError
from dqalms.loading.checks import MAX_VALUES_PER_AGENT
from dqalms.results.saved import SavedRun

from ..figures import can_draw
from ..store.archive import as_folder
from .terminal import say

FORMATS = (".png", ".svg", ".pdf")
MAX_LABEL = 120


@click.command(short_help="Redraw saved runs, one over another.")
@click.argument("folders", nargs=-1, required=True, type=Path, metavar="DIR|ZIP...")
@click.option("--out", type=Path, metavar="FILE", help="Ends in .png, .svg or .pdf.  [default: report.png]")
@click.option("--label", "labels", multiple=True, metavar="TEXT", help="A run's name; one for each DIR.")
@click.option("--overwrite", is_flag=True, help="Replace --out.")
def report(folders: tuple[Path, ...], out: Path | None, labels: tuple[str, ...], overwrite: bool) -> int:
    """Draw results folders, or the page's downloads, again.

    One gets its own figure; several have their curves overlaid.
    """
    if not can_draw():
        raise InputError(
            'report needs the ui extra: install it with pip install ".[ui]" in a clone of dqalms'
        )
    from ..figures.overlay import MAX_RUNS, draw_overlay
    from ..figures.runs import draw_run

    out = _target(out, overwrite)
    if len(folders) > MAX_RUNS:
        raise InputError(f"{len(folders)} curves could not be told apart: give at most {MAX_RUNS} folders")
    if labels and len(labels) != len(folders):
        raise InputError(
            f"{len(labels)} labels do not match {len(folders)} folders: give one --label for each"
        )
    runs = [_load(folder) for folder in folders]
    picture = io.BytesIO()
    try:
        names = [_label(run, given) for run, given in itertools.zip_longest(runs, labels)]
        figure = draw_overlay(runs, names) if len(runs) > 1 else draw_run(runs[0])
        if labels and len(runs) == 1:
            figure.suptitle(names[0])
        figure.savefig(picture, format=out.suffix[1:].lower())
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        where = " or ".join(str(folder / "summary.json") for folder in folders)
        raise InputError(f"{where} is damaged ({error!r:.100}): use the file as dqalms wrote it") from None
    try:
        write_whole(out, picture.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {out} ({error.strerror}): choose another --out") from None
    say(f"Figure in {out}")
    return 0


def _target(out: Path | None, overwrite: bool) -> Path:
    if out is None:
        names = (Path("report.png" if n == 1 else f"report-{n}.png") for n in itertools.count(1))
        return next(name for name in names if overwrite or not name.exists())
    if out.suffix.lower() not in FORMATS:
        raise InputError(f"{out} is no picture's name: end --out in {', '.join(FORMATS)}")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists: choose another --out, or add --overwrite")
    return out


def _load(path: Path) -> SavedRun:
    with as_folder(path) as folder:
        if not (folder / "summary.json").is_file():
            raise InputError(f"{path} is no results folder: give one that holds a summary.json, or its zip")
        try:
            run = SavedRun.load(folder)
        except RecursionError:
            raise InputError(
                f"{folder / 'summary.json'} is damaged: use the file as dqalms wrote it"
            ) from None
    if run.scenario.trials * run.scenario.system.taps > MAX_VALUES_PER_AGENT:  # drawing w_o would take it all
        raise InputError(f"{path / 'scenario.toml'} is larger than any run: use the file as dqalms wrote it")
    return run


def _label(run: SavedRun, given: str | None) -> str:
    if given is None:
        return f"{run.path.resolve().name[:40]} · {run.title}"
    return given[:MAX_LABEL] + ", one microphone (d simulated)" * ("one microphone" in run.title)
