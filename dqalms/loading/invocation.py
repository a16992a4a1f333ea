"""Write a call of `dqalms.identify` again with the options that a warning advises."""

from collections.abc import Mapping
from typing import Any

from ..validation.findings import Options


def identify_call(given: Mapping[str, Any], has_rows: bool, advised: Options) -> str:
    """Return the call with the `given` and the `advised` keywords. A part becomes a slice of x and d."""
    keywords = {name: value for name, value in advised.items() if name not in ("start", "end")}
    part = (
        f"[{'..., ' if has_rows else ''}{advised.get('start', '')}:{advised['end']}]"
        if "end" in advised
        else ""
    )
    arguments = [f"x{part}", f"d{part}"]
    for name, value in {**given, **keywords}.items():
        # An array or another large value is named after its keyword.
        text = repr(value) if _is_literal(value) else name.rpartition(".")[2]
        arguments.append(f"{name}={text}" if name.isidentifier() else f"**{{{name!r}: {text}}}")
    return f"dqalms.identify({', '.join(arguments)})"


def _is_literal(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return len(value) <= 8 and all(map(_is_literal, value.values() if isinstance(value, dict) else value))
    return type(value) in (bool, int, float, str)
