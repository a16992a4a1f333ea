"""This package draws the figures of a `Result` or a sweep.

Import its modules only if `can_draw()` is true.
"""

from importlib.util import find_spec

from ...errors import InputError
from ...warning import RunWarning

UI_INSTALL_COMMAND = 'pip install ".[ui]" in a clone of dqalms'
MISSING_UI = RunWarning("no-figure", f"No figure was drawn: install the extra, with {UI_INSTALL_COMMAND}.")


def can_draw() -> bool:
    return find_spec("matplotlib") is not None


def require_ui(user: str) -> None:
    if not can_draw():
        raise InputError(f"{user} needs the ui extra: install it with {UI_INSTALL_COMMAND}")
