"""Provide small filters that keep their state from block to block, and FFT helpers. Time is the last axis."""

from collections.abc import Sequence

import numpy as np

from .. import compiled
from ..numeric import Array, power

FFT_TERMS = 128  # from this many terms in each sum, a correlation is faster by FFT
KERNEL_TERMS = 256  # up to this many, the compiled kernel is faster still
_ALL = np.ones(0, bool)  # the kernels take this for a mask that is true everywhere


class DelayLine:
    """Turns a signal into regressors, each holding the last `taps` samples, newest first.

    It starts with zeros.
    """

    # What the latest regressors hold. It runs backwards in time, so that each regressor is contiguous.
    samples: Array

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
        if self._recent is None:
            self._recent = np.zeros((*signal.shape[:-1], self._taps - 1), signal.dtype)
        self.samples = np.concatenate([signal[..., ::-1], self._recent], axis=-1)
        self._recent = self.samples[..., : self._taps - 1]
        return regressors_in(self.samples, signal.shape[-1])

    def holding(self, regressors: slice) -> Array:
        """Return the part of `samples` that holds these of the latest regressors."""
        size = self.samples.shape[-1]
        return self.samples[..., size - self._taps + 1 - regressors.stop : size - regressors.start]

    def energies(self) -> Array:
        """Return ‖x‖² for each of the latest regressors."""
        return window_sums(power(self.samples), self._taps)[..., ::-1]


def regressors_in(line: Array, count: int) -> Array:
    """Return a view of the `count` regressors in a delay line's `samples`, of shape (..., count, taps)."""
    return windows(line, line.shape[-1] - count + 1)[..., ::-1, :]


def windows(signal: Array, length: int, hop: int = 1) -> Array:
    """Return a read-only view of the windows of a signal, `hop` apart, of shape (..., windows, length).

    It does the work of `sliding_window_view` in a tenth of the time.
    """
    signal = np.ascontiguousarray(signal)
    shape = (*signal.shape[:-1], max(0, (signal.shape[-1] - length) // hop + 1), length)
    strides = (*signal.strides[:-1], hop * signal.itemsize, signal.itemsize)
    view = np.ndarray(shape, signal.dtype, signal, strides=strides)
    view.flags.writeable = False
    return view


def window_sums(values: Array, length: int) -> Array:
    """Return the sum of every `length` consecutive values.

    The values are cut into parts of that length, and each sum is the end of one part plus the start of the
    next. A running sum that subtracts old values would lose all precision after one huge value.
    """
    *lead, count = values.shape
    if (kernels := compiled.kernels) and values.size == count:
        sums: Array = kernels.window_sums(values.ravel(), length)
        return sums.reshape(*lead, -1)
    parts = np.zeros((*lead, count // length + 1, length))
    parts.reshape(*lead, -1)[..., :count] = values
    sums = np.cumsum(parts[..., :-1, ::-1], axis=-1)[..., ::-1]
    sums[..., 1:] += np.cumsum(parts[..., 1:, :-1], axis=-1)
    return sums.reshape(*lead, -1)[..., : count - length + 1]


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
        if (kernels := compiled.kernels) and signal.size == size:
            mask = _ALL if counts is None else counts.ravel()
            total, weight = (np.asarray(each).item() for each in (self._total, self._weight))
            mean, self._total, self._weight = kernels.running_mean(
                signal.ravel(), mask, self._forgetting, total, weight
            )
            return np.reshape(mean, signal.shape)
        if size > self._span:
            cuts = [np.s_[..., at : at + self._span] for at in range(0, size, self._span)]
            return np.concatenate(
                [self.push(signal[c], counts if counts is None else counts[c]) for c in cuts], -1
            )
        # Scaling up the new samples, in place of scaling down the old ones, turns the recursion into a sum.
        if counts is None:
            if len(self._growth) != size:
                self._growth = self._forgetting ** -np.arange(1.0, size + 1)
                self._growth_sums = np.cumsum(self._growth)
            growth = weights = self._growth
            weight = self._growth_sums + self._weight
        else:
            growth = self._forgetting ** -np.cumsum(counts, axis=-1, dtype=float)
            weights = growth * counts
            weight = np.cumsum(weights, axis=-1) + self._weight
        total = np.cumsum(signal * weights, axis=-1) + self._total
        self._total, self._weight = total[..., -1:] / growth[..., -1:], weight[..., -1:] / growth[..., -1:]
        return np.asarray(total / weight)


class Framer:
    """Cuts a stream of three rows into frames that share `overlap` samples, starting with `lead` zeros."""

    def __init__(self, overlap: int, dtype: type, lead: int = 0) -> None:
        self._buffer: Array = np.zeros((3, overlap), dtype)
        self._overlap = overlap
        self._start, self._stop = 0, lead  # the part of the buffer that later frames will hold

    def push(self, samples: Array) -> None:
        """Add samples. This overwrites the frames that have been taken."""
        rest, count = self.rest(), samples.shape[1]
        held = rest.shape[1]
        if self._stop + count > self._buffer.shape[1]:
            if held + count > self._buffer.shape[1]:
                self._buffer = np.empty((3, (held + count) * 5 // 4), self._buffer.dtype)
            self._buffer[:, :held] = rest
            self._start, self._stop = 0, held
        self._buffer[:, self._stop : self._stop + count] = samples
        self._stop += count

    def take(self, hop: int) -> Array | None:
        """Return the next frame, which has `hop` new samples, or None if it is not complete."""
        if (stop := self._start + self._overlap + hop) > self._stop:
            return None
        frame = self._buffer[:, self._start : stop]
        self._start += hop
        return frame

    def take_all(self, hop: int) -> Array:
        """Return all complete frames, with the shape (frames, 3, samples)."""
        count = max(0, (self._stop - self._start - self._overlap) // hop)
        frames = windows(self._buffer, self._overlap + hop)[:, self._start :: hop][:, :count]
        self._start += count * hop
        return frames.swapaxes(0, 1)

    def fill_lead(self, count: int, column: Sequence[complex]) -> None:
        """Start with `count` copies of this column, in place of the zeros."""
        self._buffer[:, :count], self._stop = np.array(column)[:, None], count

    def rest(self) -> Array:
        """Return the samples of the next, unfinished frame."""
        return self._buffer[:, self._start : self._stop]


def filtered(w: Array, regressors: Array) -> Array:
    """Return wᴴx for each regressor of a delay line. Shapes (..., taps) and (..., T, taps) give (..., T)."""
    *rows, count, taps = regressors.shape
    is_compiled = compiled.kernels and regressors.dtype == float
    if count < FFT_TERMS or (taps < FFT_TERMS and not is_compiled):
        direct: Array = np.vecdot(w[..., None, :], regressors)
        return direct
    x = np.concatenate([regressors[..., 0, :0:-1], regressors[..., 0]], axis=-1)
    # One NaN would spoil a whole FFT. The outputs that it reaches are marked as a gap anyway.
    x = x if np.isfinite(x).all() else np.nan_to_num(x)
    return correlated(x, w[..., ::-1] + np.zeros((*rows, 1)))


def correlated(signal: Array, template: Array) -> Array:
    """Return `np.correlate(signal, template)` along the last axis: Σ signal[k + j]·conj(template[j]).

    There is one signal for each template, or one for all.
    """
    count = signal.shape[-1] - template.shape[-1] + 1
    is_complex = np.iscomplexobj(signal) or np.iscomplexobj(template)
    if (kernels := compiled.kernels) and not is_complex and min(count, template.shape[-1]) <= KERNEL_TERMS:
        rows = (np.ascontiguousarray(each.reshape(-1, each.shape[-1])) for each in (signal, template))
        return np.reshape(kernels.correlate(*rows), (*template.shape[:-1], count))
    # A long template is cut into parts, since many short transforms are faster than a long one.
    fft = Transform(min(signal.shape[-1], 4 * count), is_complex)
    hop = min(fft.size - count + 1, template.shape[-1])
    parts = -(-template.shape[-1] // hop)
    spans = windows(padded(signal, (parts - 1) * hop + fft.size), fft.size, hop)
    pieces = padded(template, parts * hop).reshape(*template.shape[:-1], parts, hop)
    spectra = fft.forward(pieces)
    spectra = np.conjugate(spectra, out=spectra) * fft.forward(spans)
    return fft.inverse(spectra.sum(axis=-2))[..., :count]


def padded(signal: Array, length: int) -> Array:
    """Return the signal followed by zeros, up to this length. It is much faster than `np.pad`."""
    if signal.shape[-1] >= length:
        return signal
    longer = np.zeros((*signal.shape[:-1], length), signal.dtype)
    longer[..., : signal.shape[-1]] = signal
    return longer


class Transform:
    """An FFT of at least a given length, over the last axis. It is one-sided for real-valued signals."""

    def __init__(self, at_least: int, is_complex: bool) -> None:
        self.size = min(base << max(1, (-(-at_least // base) - 1).bit_length()) for base in (1, 3, 5))
        self._is_complex = is_complex

    def forward(self, signal: Array) -> Array:
        if signal.size > signal.shape[-1]:
            # NumPy transforms several rows at once, in half the time, only if it need not pad them.
            signal = padded(signal, self.size)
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
