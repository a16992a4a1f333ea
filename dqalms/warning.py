"""Define `RunWarning`, a warning as a record. Code tests its `code`, and users read its `message`."""

from collections.abc import Sequence
from typing import Any

import msgspec


class RunWarning(msgspec.Struct, frozen=True):
    """One warning. `results/warning_codes.py` lists the codes."""

    code: str
    message: str
    agent: str | None = None  # the agent's name, if the warning is about one agent


def warning_fields(warnings: Sequence[RunWarning]) -> dict[str, Any]:
    """Return the two keys under which every JSON document holds its warnings."""
    return {"warnings": [each.message for each in warnings], "warning_details": msgspec.to_builtins(warnings)}


def format_names(names: Sequence[str], most: int = 3) -> str:
    """Join the first `most` names with commas, and say how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def sole_agent(names: Sequence[str]) -> str | None:
    """Return the name if there is exactly one, and otherwise None. This gives a warning's `agent`."""
    return names[0] if len(names) == 1 else None
