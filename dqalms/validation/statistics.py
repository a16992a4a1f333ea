"""Define the sufficient statistics of an agent's unquantized x and d, and their encoding on the wire.

They hold all that least squares needs, in memory that grows only with the number of lags.

The regressor is u_n = (x[n], x[n − 1], ...), and the model is d[n] = Σ h[i]·u_n[i]. The matrix R[i, j] = Σ_n
conj(u_n[i])·u_n[j] is Toeplitz, except for the ends of each unbroken run of samples:

    R[i + 1, j + 1] = R[i, j] + Σ sign·conj(edge[i])·edge[j]

Here an edge is the regressor just before a run (sign +1), or the run's last one (sign −1).
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import msgspec
import numpy as np

from ..numeric import Array, power
from ..signals.filters import Transform, correlated, windows
from ..wire import BadMessage
from .kept_samples import unpacked

STATISTICS_FORMAT_VERSION = 1
MAX_TIME_SEGMENTS = 16
_MSGPACK_BINARY_TAG = b"\xc6"  # msgpack's tag for bytes, which is followed by a length of four bytes
_PLACEHOLDER = b"\x00" + b"\xc1" * 16  # a placeholder: msgpack never uses c1, and no number is this long


@dataclass(frozen=True)
class CorrelationSums:
    """The correlation sums of x and d over one stretch of samples. Its field names are part of the wire."""

    first: int  # this and `stop` bound the stretch, in samples of the input
    stop: int
    count: float  # how many of those samples were usable
    auto: Array  # R[:, 0]
    edges: Array  # (edges, lags)
    signs: Array
    cross: Array  # p = Σ conj(u)·d
    energy: float  # Σ |d|²
    x_total: Array  # Σ u
    d_total: complex
    centres: Array  # (offsets, lags): removing each offset subtracts c·cᴴ from R

    @staticmethod
    def of(first: int, x: Array, d: Array, whole: Array) -> "CorrelationSums":
        """Return the correlation sums for a piece of d. x starts `lags` samples earlier, and ends with d."""
        lags = len(x) - len(d)
        newest, d = signals = np.where(whole, [x[lags:], d], 0)
        # Each is Σ_n conj(x[n − i])·signal[n], for i from 0.
        auto, cross = np.conjugate(correlated(x[1:], signals)[:, ::-1])
        bounded = np.concatenate([[False], whole, [False]])
        at = np.flatnonzero(bounded[1:] != bounded[:-1])
        edges, signs = windows(x, lags)[at, ::-1], np.where(bounded[at + 1], 1.0, -1.0)
        x_total = np.cumsum(np.concatenate([[newest.sum()], signs @ edges[:, :-1]]))
        count, stop, energy = float(np.count_nonzero(whole)), first + len(d), float(np.vdot(d, d).real)
        return CorrelationSums(
            first, stop, count, auto, edges, signs, cross, energy, x_total, d.sum(), edges[:0]
        )

    @property
    def lags(self) -> int:
        return len(self.auto)

    @property
    def size(self) -> int:
        """The memory that these sums take, in bytes."""
        return 3 * self.auto.nbytes + self.edges.nbytes

    def __add__(self, later: "CorrelationSums") -> "CorrelationSums":
        edges, signs = np.concatenate([self.edges, later.edges]), np.concatenate([self.signs, later.signs])
        joint = len(self.signs)
        # The run of samples continues.
        if 0 < joint < len(signs) and np.array_equal(edges[joint - 1], edges[joint]):
            signs[joint - 1 : joint + 1] = 0, signs[joint - 1] + signs[joint]
        return CorrelationSums(
            min(self.first, later.first),
            max(self.stop, later.stop),
            self.count + later.count,
            self.auto + later.auto,
            edges[signs != 0],
            signs[signs != 0],
            self.cross + later.cross,
            self.energy + later.energy,
            self.x_total + later.x_total,
            self.d_total + later.d_total,
            np.concatenate([self.centres, later.centres]),
        )

    def compacted(self) -> "CorrelationSums":
        """Return the same sums, represented with no more edges than lags."""
        if len(self.signs) <= self.lags:
            return self
        signs, vectors = np.linalg.eigh((self.edges.conj().T * self.signs) @ self.edges)
        return replace(self, edges=vectors.T.conj(), signs=signs)

    def weighted(self, weight: float) -> "CorrelationSums":
        """Return the correlation sums multiplied by a weight."""
        names = ("count", "auto", "signs", "cross", "energy", "x_total", "d_total")
        scaled = {name: weight * getattr(self, name) for name in names}
        return replace(self, centres=np.sqrt(weight) * self.centres, **scaled)

    def centred(self) -> "CorrelationSums":
        """Return the correlation sums without the best-fitting offset, as if the model had a regressor of
        ones.
        """
        centre = self.x_total.conj() / np.sqrt(self.count)
        return replace(
            self,
            cross=self.cross - self.x_total.conj() * self.d_total / self.count,
            energy=self.energy - abs(self.d_total) ** 2 / self.count,
            x_total=0 * self.x_total,
            d_total=0.0,
            centres=np.vstack([self.centres, centre]),
        )

    def within(self, lags: slice) -> "CorrelationSums":
        """Return the correlation sums for a model that has only these lags."""
        unit = (np.arange(self.lags) == lags.start).astype(self.auto.dtype)
        return replace(
            self,
            auto=replace(self, centres=self.centres[:0]).times(unit)[lags],
            edges=self.edges[:, lags],
            cross=self.cross[lags],
            x_total=self.x_total[lags],
            centres=self.centres[:, lags],
        )

    def matrix(self) -> Array:
        r = np.zeros((self.lags, self.lags), self.auto.dtype)
        r[0], r[1:, 1:] = self.auto.conj(), (self.edges[:, :-1].conj().T * self.signs) @ self.edges[:, :-1]
        r[:, 0] = self.auto
        for i in range(1, self.lags):
            r[i, 1:] += r[i - 1, :-1]
        r -= self.centres.T @ self.centres.conj()
        return r

    def times(self, h: Array) -> Array:
        """Return R·h, computed by FFT, for filters too long to hold R in memory."""
        return self.multiplier()(h)

    def multiplier(self) -> Callable[[Array], Array]:
        """Return a faster `times` for repeated use. It holds spectra that are larger than the sums."""
        fft = Transform(2 * self.lags, np.iscomplexobj(self.auto))
        toeplitz = 2 * fft.forward(self.auto).real - self.auto[0].real
        edges = fft.forward(np.pad(self.edges[:, :-1].conj(), ((0, 0), (1, 0))))

        def times(h: Array) -> Array:
            spectrum = fft.forward(h)
            reach = fft.forward(fft.inverse(edges.conj() * spectrum)[:, : self.lags])
            product = fft.inverse(toeplitz * spectrum + self.signs @ (edges * reach))[: self.lags]
            centred: Array = product - self.centres.T @ (self.centres.conj() @ h)
            return centred

        return times

    def explained(self, h: Array) -> float:
        """Return Σ |Σ h[i]·u[i]|², the energy of x filtered by h."""
        return max(0.0, float(np.vdot(h, self.times(h)).real))

    def residual(self, h: Array) -> float:
        """Return the energy of d minus x filtered by h. Rounding limits it to at least 10⁻¹³ of that of d."""
        left = self.energy - 2 * float(np.vdot(h, self.cross).real) + self.explained(h)
        return max(left, 1e-13 * self.energy, 1e-300)

    @functools.cached_property
    def raw_x_energy(self) -> float:
        """The mean of the diagonal of R, before any offset is removed."""
        changes = np.cumsum(self.signs @ power(self.edges[:, :-1]))
        return abs(float(self.auto[0].real + changes.sum() / self.lags))

    @functools.cached_property
    def x_energy(self) -> float:
        return max(0.0, self.raw_x_energy - float(power(self.centres).sum()) / self.lags)


def margins(taps: int) -> tuple[int, int]:
    """Return how many lags are correlated before the first tap and after the last.

    Energy at these lags shows that the response is longer than the filter.
    """
    return min(max(taps // 4, 8), 256), max(min(taps // 2, 2048), taps // 4, 48)


@dataclass(frozen=True)
class SufficientStatistics:
    """What an agent sends for validation. Its field names are part of the wire."""

    stretches: tuple[CorrelationSums, ...]  # in order, over a whole recording or a card's latest seconds
    spectra: Array  # (3, frame): Welch's sums of |X|², |D|² and conj(X)·D, in the FFT's order
    # (2, samples): x and d where d varies most; the first taps − 1 samples only fill the delay line.
    excerpt: Array
    excerpt_at: int  # the sample at which the excerpt begins; negative if it begins in the rest before them
    far_share: float  # the fraction of the response's energy at lags beyond the margins
    far_lag: int  # the strongest of those lags, counted from the first tap
    # For a card, the energy of d and of an earlier w's error on the samples since then.
    frozen: tuple[float, float]
    silent_for: int = 0  # samples since a live x was last above silence
    left_out: int = 0  # samples that were dropped because their gaps did not fit in memory
    samples: bytes = b""  # for an input of codes, some of its samples; see `kept_samples.py`

    def constant_signal(self, taps: int) -> Literal["", "x", "d"]:
        """Return "x" or "d" if that signal has been constant in all stretches, or else ""."""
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
        """Return the encoding in pieces that share the arrays' memory, which for a long filter is a tenth of
        an agent's.
        """
        arrays: list[memoryview] = []

        def placeholder_for(value: Any) -> msgspec.Raw:
            arrays.append(_array_bytes(value))
            return msgspec.Raw(_MSGPACK_BINARY_TAG + len(arrays[-1]).to_bytes(4) + _PLACEHOLDER)

        first, *rest = msgspec.msgpack.encode(
            (STATISTICS_FORMAT_VERSION, self), enc_hook=placeholder_for
        ).split(_PLACEHOLDER)
        return [first, *(piece for pair in zip(arrays, rest, strict=True) for piece in pair)]

    @staticmethod
    def unpack(data: bytes | bytearray, taps: int, dtype: type) -> "SufficientStatistics | None":
        """Decode statistics, or return None if a later release wrote them.

        Raise BadMessage if they are invalid.
        """
        try:
            version, fields = msgspec.msgpack.decode(data, type=tuple[int, Any])
            if version != STATISTICS_FORMAT_VERSION:
                return None
            return _validated_statistics(fields, taps + sum(margins(taps)), dtype)
        except (msgspec.MsgspecError, ValueError, TypeError, KeyError, IndexError, OverflowError):
            raise BadMessage("malformed") from None


def _array_bytes(value: Any) -> memoryview:
    return (
        np.ascontiguousarray(value, "<c16" if np.iscomplexobj(value) else "<f8").ravel().view(np.uint8).data
    )


def _validated_statistics(fields: dict[str, Any], lags: int, dtype: type) -> SufficientStatistics:
    def array(data: bytes, *shape: int, kind: type = dtype) -> Array:
        values = np.frombuffer(data, "<c16" if kind is complex else "<f8").reshape(shape)
        if not (np.abs(values) < 1e100).all():
            raise ValueError("not finite")
        return values

    def size(value: float) -> float:
        if not 0 <= value < 1e100:
            raise ValueError("out of range")
        return value

    def stretch(sums: dict[str, Any]) -> CorrelationSums:
        signs = array(sums["signs"], -1, kind=float)
        edges = array(sums["edges"], len(signs), lags)
        first, stop, count = int(size(sums["first"])), int(size(sums["stop"])), size(sums["count"])
        if not 1 <= count <= stop - first:
            raise ValueError("no such stretch")
        auto, cross, x_total = (array(sums[name], lags) for name in ("auto", "cross", "x_total"))
        d_total = array(sums["d_total"], 1)[0]
        return CorrelationSums(
            first, stop, count, auto, edges, signs, cross, size(sums["energy"]), x_total, d_total, edges[:0]
        )

    spectra = array(fields["spectra"], 3, -1, kind=complex)
    if len(fields["stretches"]) > MAX_TIME_SEGMENTS or spectra.shape[1] < 2:
        raise ValueError("wrong size")
    unpacked(samples := fields.get("samples", b""))
    energy, error = map(size, fields["frozen"])
    return SufficientStatistics(
        tuple(map(stretch, fields["stretches"])),
        spectra,
        array(fields["excerpt"], 2, -1),
        int(size(fields["excerpt_at"] + lags)) - lags,
        min(1.0, size(fields["far_share"])),
        int(fields["far_lag"]),
        (energy, error),
        int(size(fields["silent_for"])),
        int(size(fields.get("left_out", 0))),
        samples,
    )
