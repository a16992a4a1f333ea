"""What a user's function yields, as samples."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from dqalms.numeric import Array
from dqalms.plugins.blame import PluginError, blaming_plugins
from dqalms.plugins.loader import load_function

from .pump import CAPACITY, Piece, with_gaps

FORM = "yield x, d: two numbers, or two arrays of one length"


def generated_pieces(where: str) -> tuple[Iterator[Piece], bool]:
    """And whether they are complex, for which this waits until the first has come."""
    function = load_function(where)
    file, _, name = where.rpartition(":")
    first_line = getattr(getattr(function, "__code__", None), "co_firstlineno", None)
    items: Any = None

    def fault(what: str) -> PluginError:
        frame = getattr(items, "gi_frame", None)
        return PluginError(file, frame.f_lineno if frame else first_line, f"{name} {what}")

    if inspect.isfunction(function):
        try:
            inspect.signature(function).bind()
        except TypeError:
            raise fault("takes arguments: give each a default") from None
    with blaming_plugins():
        if not isinstance(items := function(), Iterable):
            raise fault(f"returned {items!r:.30}: {FORM}")
        blocks, opening = (_samples(item, fault) for item in items), 0
        for block in blocks:
            if np.isfinite(block).any():
                break
            opening += len(block)
        else:
            raise fault(f"ended before its first sample: {FORM}")
    is_complex = np.iscomplexobj(block)

    def pieces() -> Iterator[Piece]:
        for each in itertools.chain([np.full((min(opening, CAPACITY), 2), np.nan), block], blocks):
            if np.iscomplexobj(each) and not is_complex:
                raise fault("yielded a complex sample after real ones: make the first complex too")
            for start in range(0, len(each), CAPACITY // 2):
                yield Piece(each[start : start + CAPACITY // 2])

    return pieces(), is_complex


def _samples(item: Any, fault: Callable[[str], PluginError]) -> Array:
    try:
        x, d = (None, None) if item is None else item
        pair = np.array([np.nan if each is None else each for each in (x, d)])
        if pair.ndim <= 2 and pair.dtype.kind in "biufc":
            return with_gaps(pair.reshape(2, -1).T.astype(complex if pair.dtype.kind == "c" else float))
    except (TypeError, ValueError):
        pass
    raise fault(f"yielded {' '.join(repr(item).split()):.40}: {FORM}")
