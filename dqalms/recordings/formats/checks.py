"""Give the file readers one-line errors for a damaged file, a missing library or an excessive size."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ...errors import InputError

# The most bytes for a file that must be held in memory; a Pi has room for a few such files.
MAX_UNPACKED_BYTES = 256 * 2**20
# The highest compression ratio of a larger file; measured signals compress 1 to 5 times.
MAX_COMPRESSION_RATIO = 100


@contextmanager
def reporting_damage(path: str) -> Iterator[None]:
    """Turn any exception of a file-reading library into an InputError that says the file is damaged."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        cause = str(error).partition("\n")[0][:80] or type(error).__name__
        raise InputError(f"{Path(path).name} is damaged ({cause}); save or copy it again") from None


def import_optional(name: str, path: str, what: str, otherwise: str, package: str = "") -> ModuleType:
    """Import an optional library that a file needs, or raise InputError that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f'{Path(path).name} is {what}, which needs {package or name}: run pip install ".[formats]" in a '
            f"clone of dqalms, or {otherwise}"
        ) from None


def check_unpacked_size(path: str, unpacked: int, hint: str) -> None:
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{Path(path).name} unpacks to over {MAX_UNPACKED_BYTES // 2**20} MB, the limit for its "
            f"format; {hint}"
        )


def check_compression_ratio(path: str, unpacked: int) -> None:
    """Raise InputError if a large file is compressed far more than measured signals can be."""
    if unpacked > max(MAX_UNPACKED_BYTES, MAX_COMPRESSION_RATIO * Path(path).stat().st_size):
        raise InputError(
            f"{Path(path).name} unpacks to {unpacked / 2**20:,.0f} MB, over {MAX_COMPRESSION_RATIO} "
            "times its size; "
            "if it really holds signals, save it without compression"
        )
