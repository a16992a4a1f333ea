"""Interleaved little-endian samples with no header: PCM, or I/Q. Full scale is ±1."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from dqalms.errors import InputError
from dqalms.numeric import Array

from .pump import Piece, with_gaps

_OPENING = 64  # bytes, by which text or a header is known


def raw_pieces(
    chunks: Iterable[bytes], label: str, form: str, channels: int, chosen: tuple[int, int]
) -> Iterator[Piece]:
    """`form` is as in "s16" or "cf32", and the `chosen` channels count from 0."""
    is_complex, number = form.startswith("c"), form.removeprefix("c")
    frame, pending, is_checked = int(number[1:]) // 8 * (1 + is_complex) * channels, b"", False
    for chunk in chunks:
        pending += chunk
        if not is_checked and len(pending) < _OPENING:
            continue
        if not is_checked:
            _refuse_other_kinds(pending, label, form)
            is_checked = True
        whole = len(pending) - len(pending) % frame
        values, pending = _scaled(pending[:whole], number), pending[whole:]
        parts = values.reshape(-1, channels, 1 + is_complex).take(chosen, axis=1)
        clipped = 0 if number[0] == "f" else np.count_nonzero(np.abs(parts) >= _top(number))
        yield Piece(with_gaps(parts.view(complex if is_complex else float)[..., 0]), clipped=int(clipped))
    if not is_checked:
        raise InputError(f"{label} ended after {len(pending)} bytes: check the program that writes it")


def _top(number: str) -> float:
    return float(1 - 2.0 ** (1 - int(number[1:])))


def _scaled(data: bytes, number: str) -> Array:
    kind, size = number[0], int(number[1:]) // 8
    if kind == "f":
        return np.frombuffer(data, f"<f{size}").astype(float)
    if kind == "u":
        return (np.frombuffer(data, np.uint8) - 127.5) / 128
    # Into the top of 32 bits, which also serves for the 24 that NumPy has no type for.
    wide = np.zeros((len(data) // size, 4), np.uint8)
    wide[:, 4 - size :] = np.frombuffer(data, np.uint8).reshape(-1, size)
    return np.asarray(wide.view("<i4")[:, 0] / 2**31)


def _refuse_other_kinds(start: bytes, label: str, form: str) -> None:
    if start.startswith((b"RIFF", b"RF64", b"fLaC", b".snd", b"\x93NUMPY")):
        raise InputError(
            f"{label} begins with a file's header, which could swap x and d: send raw samples, as with -t raw"
        )
    if re.fullmatch(rb"[ -~\t\r\n]*", start[:_OPENING]) and re.search(rb"\d\r?\n", start[:_OPENING]):
        raise InputError(f"{label} is text, not {form}: leave out --stream-format")
