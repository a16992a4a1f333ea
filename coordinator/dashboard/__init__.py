"""The live page and its JSON API: see docs/dashboard.md. Only this file loads without the `ui` extra."""

from importlib.util import find_spec

from dqalms.errors import InputError

CROWD = 20  # more agents than this can use up a small machine


def require_ui() -> None:
    if not all(map(find_spec, ("aiohttp", "prometheus_client", "segno"))):
        raise InputError(
            'the dashboard needs the ui extra: install it with pip install ".[ui]" in a clone of dqalms'
        )
