"""What the readers share: one line for a damaged file, a missing library or a size past the limit."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ...errors import InputError

MOST_UNPACKED = 256 * 2**20  # bytes, of a file that must be held whole; a Pi has room for a few such
MOST_SWELLING = 100  # of a larger one that is read in pieces; measured signals pack 1 to 5 times


@contextmanager
def reporting_damage(path: str) -> Iterator[None]:
    """Around a library's work on a file. Each has its own errors, and damage brings out any of them."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        cause = str(error).partition("\n")[0][:80] or type(error).__name__
        raise InputError(f"{Path(path).name} is damaged ({cause}); save or copy it again") from None


def library(name: str, path: str, what: str, otherwise: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f'{Path(path).name} is {what}, which needs {name}: run pip install ".[formats]" in a clone of '
            f"dqalms, or {otherwise}"
        ) from None


def refuse_too_large(path: str, unpacked: int, mend: str) -> None:
    if unpacked > MOST_UNPACKED:
        raise InputError(
            f"{Path(path).name} unpacks to over {MOST_UNPACKED // 2**20} MB, the limit for its format; {mend}"
        )


def refuse_swelling(path: str, unpacked: int) -> None:
    if unpacked > max(MOST_UNPACKED, MOST_SWELLING * Path(path).stat().st_size):
        raise InputError(
            f"{Path(path).name} unpacks to {unpacked / 2**20:,.0f} MB, over {MOST_SWELLING} times its size; "
            "if it really holds signals, save it without compression"
        )
