"""What one agent knows of its unquantized input, and the bytes in which it tells the coordinator."""

import functools
import operator
from dataclasses import dataclass
from typing import Any, Literal

import msgspec
import numpy as np

from ...numeric import Array
from ...wire import BadMessage
from .sums import Sums

EVIDENCE_FORMAT = 1
MAX_STRETCHES = 16
_BINARY = b"\xc6"  # msgpack's mark for bytes, which four bytes of length follow
_ROOM = b"\x00" + b"\xc1" * 16  # msgpack never uses c1, and no number is so long


def margins(taps: int) -> tuple[int, int]:
    """The lags that the sums cover before the first tap and after the last, to see a response spill over."""
    return min(max(taps // 4, 8), 256), max(min(taps // 2, 2048), taps // 4, 48)


@dataclass(frozen=True)
class Evidence:
    stretches: tuple[Sums, ...]  # in order: of a whole recording, or of a card's latest seconds
    spectra: Array  # (3, frame): Welch's sums of |X|², |D|² and conj(X)·D, in the FFT's order
    excerpt: Array  # (2, samples): x and d where d varies most; x starts taps − 1 samples before d counts
    excerpt_at: int  # the sample at which it begins
    far_share: float  # of the response's energy, at lags beyond the margins
    far_lag: int  # where that is strongest, counted from the first tap
    frozen: tuple[float, float]  # on a card: the energy of d, and of the error of an earlier w since then
    silent_for: int = 0  # samples since x was last heard
    left_out: int = 0  # samples for whose gaps the stretches had no room

    def constant_signal(self, taps: int) -> Literal["", "x", "d"]:
        """Which of the two has not varied in the stretches, if one has not."""
        if not self.stretches:
            return "x"
        first_tap = margins(taps)[0]
        whole = functools.reduce(operator.add, self.stretches).within(slice(first_tap, first_tap + 1))
        centred = whole.centred()
        if not centred.x_energy > 1e-12 * whole.raw_x_energy:
            return "x"
        return "" if centred.energy > 1e-12 * whole.energy else "d"

    def pack(self) -> bytes:
        return b"".join(self.pieces())

    def pieces(self) -> list[bytes | memoryview]:
        """`pack` in pieces that share the arrays' memory: a long filter's are a tenth of all an agent has."""
        arrays: list[memoryview] = []

        def leave_room(value: Any) -> msgspec.Raw:
            arrays.append(_plain(value))
            return msgspec.Raw(_BINARY + len(arrays[-1]).to_bytes(4) + _ROOM)

        first, *rest = msgspec.msgpack.encode((EVIDENCE_FORMAT, self), enc_hook=leave_room).split(_ROOM)
        return [first, *(piece for pair in zip(arrays, rest, strict=True) for piece in pair)]

    @staticmethod
    def unpack(data: bytes, taps: int, dtype: type) -> "Evidence | None":
        """None if a later release wrote it. Raises BadMessage if it does not suit the run."""
        try:
            version, fields = msgspec.msgpack.decode(data, type=tuple[int, Any])
            if version != EVIDENCE_FORMAT:
                return None
            return _checked(fields, taps + sum(margins(taps)), dtype)
        except (msgspec.MsgspecError, ValueError, TypeError, KeyError, IndexError, OverflowError):
            raise BadMessage("malformed") from None


def _plain(value: Any) -> memoryview:
    return (
        np.ascontiguousarray(value, "<c16" if np.iscomplexobj(value) else "<f8").ravel().view(np.uint8).data
    )


def _checked(fields: dict[str, Any], lags: int, dtype: type) -> Evidence:
    def array(data: bytes, *shape: int, kind: type = dtype) -> Array:
        values = np.frombuffer(data, "<c16" if kind is complex else "<f8").reshape(shape)
        if not (np.abs(values) < 1e100).all():
            raise ValueError("not finite")
        return values

    def size(value: float) -> float:
        if not 0 <= value < 1e100:
            raise ValueError("out of range")
        return value

    def stretch(sums: dict[str, Any]) -> Sums:
        signs = array(sums["signs"], -1, kind=float)
        edges = array(sums["edges"], len(signs), lags)
        first, stop, count = int(size(sums["first"])), int(size(sums["stop"])), size(sums["count"])
        if not 1 <= count <= stop - first:
            raise ValueError("no such stretch")
        auto, cross, x_total = (array(sums[name], lags) for name in ("auto", "cross", "x_total"))
        d_total = array(sums["d_total"], 1)[0]
        return Sums(
            first, stop, count, auto, edges, signs, cross, size(sums["energy"]), x_total, d_total, edges[:0]
        )

    spectra = array(fields["spectra"], 3, -1, kind=complex)
    if len(fields["stretches"]) > MAX_STRETCHES or spectra.shape[1] < 2:
        raise ValueError("wrong size")
    energy, error = map(size, fields["frozen"])
    return Evidence(
        tuple(map(stretch, fields["stretches"])),
        spectra,
        array(fields["excerpt"], 2, -1),
        int(size(fields["excerpt_at"])),
        min(1.0, size(fields["far_share"])),
        int(fields["far_lag"]),
        (energy, error),
        int(size(fields["silent_for"])),
        int(size(fields.get("left_out", 0))),
    )
