"""Print messages, tables and progress bars in the terminal. Users' text is never interpreted as markup."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

import click

from dqalms.platform.console import STDOUT, wrapped
from dqalms.warning import RunWarning


def print_line(text: str) -> None:
    """Print a line to standard error."""
    # Through sys.stderr, so that a progress bar moves out of the way.
    print(text, file=sys.stderr, flush=True)


def print_wrapped(sentences: str) -> None:
    """Print sentences to standard error, wrapped to the terminal's width.

    Use `print_line` for a link or a command that the user may copy.
    """
    print_line(wrapped(sentences))


def print_warning(message: str) -> None:
    """Print a warning. A second line is a command, which is not wrapped, so that it can be pasted."""
    sentences, _, command = message.partition("\n")
    print_wrapped(f"Warning: {sentences}")
    if command:
        print_line(f"    {command}")


def print_warnings(warnings: Iterable[RunWarning]) -> None:
    for warning in warnings:
        print_warning(warning.message)


def decibel_text(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f} dB"


def show_table(rows: Iterable[Sequence[object]], header: Sequence[str] = (), title: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*header, box=box.SIMPLE_HEAD if header else None, show_header=bool(header))
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    if title:
        click.echo(wrapped(title, STDOUT, indent=0))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int | None, str], None]]:
    """Show a progress bar if standard error is a terminal.

    This yields a function that takes the steps done, the total steps or None, and a remark.
    """
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=5) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, remark: bar.update(task, completed=done, total=total, description=remark)
