"""Provide small filters that keep their state from block to block, and FFT helpers. Time is the last axis."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..numeric import Array

FFT_THRESHOLD = 512  # with at least this many taps and samples, filtering by FFT is faster


class DelayLine:
    """Turns a signal into regressors, each holding the last `taps` samples, newest first.

    It starts with zeros.
    """

    def __init__(self, taps: int) -> None:
        self._taps = taps
        self._recent: Array | None = None

    def fill(self, recent: Array) -> None:
        """Set the state as if these were the latest taps − 1 samples, newest first."""
        self._recent = recent

    def push(self, signal: Array) -> Array:
        """Return the regressors for a signal of shape (..., T), as a read-only view of shape (...,
        T, taps).
        """
        *lead, count = signal.shape
        if self._recent is None:
            self._recent = np.zeros((*lead, self._taps - 1), signal.dtype)
        # The samples are stored backwards in time, so that each regressor is contiguous, as BLAS needs.
        line = np.concatenate([signal[..., ::-1], self._recent], axis=-1)
        self._recent = line[..., : self._taps - 1]
        strides = (*line.strides, line.itemsize)
        return as_strided(line, (*lead, count, self._taps), strides, writeable=False)[..., ::-1, :]


class OnePole:
    """The filter y[n] = pole · y[n−1] + v[n], starting from rest.

    `scipy.signal` is too large for an agent.
    """

    def __init__(self, pole: float | Array) -> None:
        self._pole = pole
        self._last: float | Array = 0.0

    def push(self, signal: Array) -> Array:
        y = signal.copy()
        y[..., :1] += self._pole * self._last
        factor, lag = self._pole, 1
        # Each pass doubles the lags that are covered.
        while lag < y.shape[-1] and np.abs(factor).max() > 1e-18:
            y[..., lag:] += factor * y[..., :-lag]
            factor, lag = factor * factor, 2 * lag
        self._last = y[..., -1:]
        return y


class RunningMean:
    """An exponentially weighted mean of a positive signal, unbiased from the first sample on."""

    def __init__(self, forgetting: float) -> None:
        self._forgetting = forgetting
        self._span = max(1, int(200 / (1e-12 - np.log(forgetting))))  # keeps the growth below e^200
        self._growth: Array = np.ones(0)
        self._total: float | Array = 0.0
        self._weight: float | Array = 1e-100

    def push(self, signal: Array, counts: Array | None = None) -> Array:
        """Return the mean after each sample. Where the mask `counts` is false, the mean does not change."""
        size = signal.shape[-1]
        if size > self._span:
            cuts = [np.s_[..., at : at + self._span] for at in range(0, size, self._span)]
            return np.concatenate(
                [self.push(signal[c], counts if counts is None else counts[c]) for c in cuts], -1
            )
        # Scaling up the new samples, in place of scaling down the old ones, turns the recursion into a sum.
        if counts is None:
            if len(self._growth) != size:
                self._growth = self._forgetting ** -np.arange(1.0, size + 1)
            growth = weights = self._growth
        else:
            growth = self._forgetting ** -np.cumsum(counts, axis=-1, dtype=float)
            weights = growth * counts
        total = np.cumsum(signal * weights, axis=-1) + self._total
        weight = np.cumsum(weights, axis=-1) + self._weight
        self._total, self._weight = total[..., -1:] / growth[..., -1:], weight[..., -1:] / growth[..., -1:]
        mean: Array = total / weight
        return mean


class Framer:
    """Cuts a stream of three rows into frames of `size` samples, `hop` apart, starting with `lead` zeros."""

    def __init__(self, size: int, hop: int, dtype: type, lead: int = 0) -> None:
        self._frame: Array = np.zeros((3, size), dtype)
        self._hop, self._held = hop, lead

    def push(self, samples: Array) -> Iterator[Array]:
        """Yield each frame that these samples complete. The next frame overwrites it."""
        frame, size = self._frame, self._frame.shape[1]
        while samples.shape[1]:
            count = min(size - self._held, samples.shape[1])
            frame[:, self._held : self._held + count], samples = samples[:, :count], samples[:, count:]
            self._held += count
            if self._held == size:
                yield frame
                self._held -= self._hop
                frame[:, : self._held] = frame[:, self._hop :]

    def fill_lead(self, count: int, column: Sequence[complex]) -> None:
        """Start with `count` copies of this column, in place of the zeros."""
        self._frame[:, :count], self._held = np.array(column)[:, None], count

    def rest(self) -> Array:
        """Return the samples of the next, unfinished frame."""
        return self._frame[:, : self._held]


def filtered(w: Array, regressors: Array) -> Array:
    """Return wᴴx for each regressor of a delay line. Shapes (..., taps) and (..., T, taps) give (..., T)."""
    count, taps = regressors.shape[-2:]
    if min(count, taps) < FFT_THRESHOLD:
        direct: Array = np.vecdot(w[..., None, :], regressors)
        return direct
    # One NaN would spoil the whole FFT. The outputs that it reaches are marked as a gap anyway.
    x = np.nan_to_num(np.concatenate([regressors[..., 0, :0:-1], regressors[..., 0]], axis=-1))
    fft = Transform(count + taps, np.iscomplexobj(x) or np.iscomplexobj(w))
    return fft.inverse(fft.forward(w.conj()) * fft.forward(x))[..., taps - 1 : taps - 1 + count]


class Transform:
    """An FFT of at least a given length, over the last axis. It is one-sided for real-valued signals."""

    def __init__(self, at_least: int, is_complex: bool) -> None:
        self.size = min(base << max(1, (-(-at_least // base) - 1).bit_length()) for base in (1, 3, 5))
        self._is_complex = is_complex

    def forward(self, signal: Array) -> Array:
        return np.fft.fft(signal, self.size) if self._is_complex else np.fft.rfft(signal, self.size)

    def inverse(self, spectrum: Array) -> Array:
        return np.fft.ifft(spectrum, self.size) if self._is_complex else np.fft.irfft(spectrum, self.size)


def convolved(first: Array, second: Array) -> Array:
    """Return the full convolution of two signals, like `np.convolve` but by FFT."""
    count = len(first) + len(second) - 1
    fft = Transform(count, np.iscomplexobj(first) or np.iscomplexobj(second))
    return fft.inverse(fft.forward(first) * fft.forward(second))[:count]


def hermitian_spectrum(lags: Array, size: int) -> Array:
    """Return the real spectrum of a Hermitian correlation that is given from lag 0 on."""
    spectrum: Array = 2 * np.fft.fft(lags, size).real - lags[0].real
    return spectrum
