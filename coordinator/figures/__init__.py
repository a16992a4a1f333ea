"""Pictures. Import the modules below only if `can_draw()`."""

from importlib.util import find_spec

MISSING_UI = 'No figure was drawn: install the extra, with pip install ".[ui]" in a clone of dqalms.'


def can_draw() -> bool:
    return find_spec("matplotlib") is not None
