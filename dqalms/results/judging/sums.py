"""All that least squares needs of a stretch of x and d, in memory that grows only with the lags.

The regressor is u_n = (x[n], x[n − 1], ...), and the model d[n] = Σ h[i]·u_n[i]. Its matrix
R[i, j] = Σ_n conj(u_n[i])·u_n[j] is Toeplitz but for the ends of each unbroken run of samples:

    R[i + 1, j + 1] = R[i, j] + Σ sign·conj(edge[i])·edge[j]

where an edge is the regressor just before a run (sign +1), or its last one (sign −1).
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numeric import Array, power
from ...signals.transform import Transform


@dataclass(frozen=True)
class Sums:
    first: int  # the stretch, in samples of the input
    stop: int
    count: float  # how many of them were whole
    auto: Array  # R[:, 0]
    edges: Array  # (edges, lags)
    signs: Array
    cross: Array  # p = Σ conj(u)·d
    energy: float  # Σ |d|²
    x_total: Array  # Σ u
    d_total: complex
    centres: Array  # (offsets, lags): with offsets taken out, R is less by c·cᴴ for each

    @staticmethod
    def of(first: int, x: Array, d: Array, whole: Array) -> "Sums":
        """x begins `lags` samples before d, and ends with it."""
        lags = len(x) - len(d)
        fft, mask = Transform(len(x), np.iscomplexobj(x)), whole.astype(float)
        # Each is Σ_n conj(x[n − i])·signal[n], for i from 0.
        spectrum = fft.forward(x)
        auto, cross, x_total = (
            fft.back(spectrum * fft.forward(signal * mask).conj())[lags:0:-1].conj().copy()
            for signal in (x[lags:], d, 1.0)
        )
        changes = np.diff(mask, prepend=0, append=0)
        at = np.flatnonzero(changes)
        edges = sliding_window_view(x, lags)[at, ::-1]
        energy, d_total = float(np.vdot(d[whole], d[whole]).real), d[whole].sum()
        count, stop = float(mask.sum()), first + len(d)
        return Sums(
            first, stop, count, auto, edges, changes[at], cross, energy, x_total.conj(), d_total, edges[:0]
        )

    @property
    def lags(self) -> int:
        return len(self.auto)

    @property
    def size(self) -> int:
        """In bytes."""
        return 3 * self.auto.nbytes + self.edges.nbytes

    def __add__(self, later: "Sums") -> "Sums":
        edges, signs = np.concatenate([self.edges, later.edges]), np.concatenate([self.signs, later.signs])
        joint = len(self.signs)
        if 0 < joint < len(signs) and np.array_equal(edges[joint - 1], edges[joint]):  # the run goes on
            signs[joint - 1 : joint + 1] = 0, signs[joint - 1] + signs[joint]
        return Sums(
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

    def compacted(self) -> "Sums":
        """The same sums, with no more edges than lags."""
        if len(self.signs) <= self.lags:
            return self
        signs, vectors = np.linalg.eigh((self.edges.conj().T * self.signs) @ self.edges)
        return replace(self, edges=vectors.T.conj(), signs=signs)

    def weighted(self, weight: float) -> "Sums":
        """Before any offset is taken out."""
        names = ("count", "auto", "signs", "cross", "energy", "x_total", "d_total")
        return replace(self, **{name: weight * getattr(self, name) for name in names})

    def centred(self) -> "Sums":
        """With the offset that fits best, whatever h is: the same as one more regressor, of ones."""
        centre = self.x_total.conj() / np.sqrt(self.count)
        return replace(
            self,
            cross=self.cross - self.x_total.conj() * self.d_total / self.count,
            energy=self.energy - abs(self.d_total) ** 2 / self.count,
            x_total=0 * self.x_total,
            d_total=0.0,
            centres=np.vstack([self.centres, centre]),
        )

    def within(self, lags: slice) -> "Sums":
        """For a model that has only these lags."""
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
        """R·h by FFT, for filters too long to hold R."""
        fft, toeplitz, edges = self._spectra
        spectrum = fft.forward(h)
        reach = fft.forward(fft.back(edges.conj() * spectrum)[:, : self.lags])
        product: Array = fft.back(toeplitz * spectrum + self.signs @ (edges * reach))[: self.lags]
        product -= self.centres.T @ (self.centres.conj() @ h)
        return product

    def explained(self, h: Array) -> float:
        """Σ |Σ h[i]·u[i]|², the energy of what h makes of x."""
        return max(0.0, float(np.vdot(h, self.times(h)).real))

    def residual(self, h: Array) -> float:
        """The energy of the error. Below 10⁻¹³ of d's, it is lost in the rounding of this difference."""
        left = self.energy - 2 * float(np.vdot(h, self.cross).real) + self.explained(h)
        return max(left, 1e-13 * self.energy, 1e-300)

    @functools.cached_property
    def raw_x_energy(self) -> float:
        """The mean of R's diagonal, before any offset is taken out."""
        changes = np.cumsum(self.signs @ power(self.edges[:, :-1]))
        return abs(float(self.auto[0].real + changes.sum() / self.lags))

    @property
    def x_energy(self) -> float:
        return max(0.0, self.raw_x_energy - float(power(self.centres).sum()) / self.lags)

    @functools.cached_property
    def _spectra(self) -> tuple[Transform, Array, Array]:
        fft = Transform(2 * self.lags, np.iscomplexobj(self.auto))
        delayed = np.pad(self.edges[:, :-1].conj(), ((0, 0), (1, 0)))
        return fft, 2 * fft.forward(self.auto).real - self.auto[0].real, fft.forward(delayed)
