"""Measure the drift between the clocks of x and d, and resample x to the clock of d.

A drift is the delay that d gains on x in each sample. It is 50e-6 if the clock of d is faster by 50 ppm.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..numeric import Array, power
from ..warning import RunWarning
from .lag_finder import LagFinder
from .source import InputInfo, Source

# Samples on each side of the interpolation kernel; it is exact for all but the top 5% of the band.
HALF_KERNEL = 32
MAX_DELAY_STEP = 0.02  # samples by which the delay may change between two kernels that are cross-faded
LONGEST_PIECE = 4096
# A segment's response covers LAGS lags, of which LAGS_BEFORE_PEAK precede the strongest.
LAGS_BEFORE_PEAK, LAGS = 64, 256
STEPS_PER_SAMPLE = 8  # steps in one sample at which two responses are first compared
MIN_CORRELATION = 0.7  # two aligned responses with a lower correlation are not the same response
MIN_AGREEMENT = 0.75  # the fraction of the shifts, by weight, that must have the same sign
SIGNIFICANCE = 4.0  # standard errors by which a drift must differ from zero
INITIAL_SAMPLES = 2**18  # the samples at the start in which a drift must first show
SEARCH_SAMPLES = 2**15  # at least this many samples are searched for the response
SEGMENT_SAMPLES = 8192  # samples in a segment, over which a drift of 100 ppm is less than one sample
MIN_WINDOWS = 8
MIN_SAMPLES = 4096  # the fewest samples in which to look for a drift
MAX_SEGMENTS = 64  # the most segments over the whole recording
LARGEST_DRIFT = 2e-3  # crystals differ by far less; more means a wrong sample rate or a moving microphone
HARMLESS_SLIP = 0.2  # samples of total slip, which cause a misalignment of −20 dB in a white response
MAX_DELAY_DEVIATION = 0.25  # samples by which the delay may deviate from a straight line

Reader: TypeAlias = Callable[[int], Array]  # returns the next samples, with NaN past the end


class SegmentResponse(NamedTuple):
    """The frequency response as estimated from one short segment of x and d."""

    at: float  # the middle of the segment, in samples
    spectrum: Array  # in the FFT's order
    x_power: Array  # the power of x at each frequency


def interpolate_with_drift(x: Array, first: float, drift: float, count: int) -> Array:
    """Return x interpolated at the times first + n·(1 − drift). x must extend HALF_KERNEL + 1 beyond them."""
    if not drift and first.is_integer():
        return x[int(first) : int(first) + count]
    length = int(np.clip(MAX_DELAY_STEP / max(abs(drift), 1e-9), 16, LONGEST_PIECE))
    result = np.empty(count, x.dtype)
    for start in range(0, count, length):
        size = min(length, count - start)
        whole, fraction = divmod(first + start * (1 - drift), 1)
        near = x[int(whole) - HALF_KERNEL : int(whole) + HALF_KERNEL + size]
        early, late = (
            np.correlate(near, _interpolation_kernel(at), "valid")
            for at in (fraction, fraction - size * drift)
        )
        result[start : start + size] = early + (late - early) * (np.arange(size) / size)
    return result


def _interpolation_kernel(fraction: float) -> Array:
    """Return the interpolation kernel for a fractional delay, which is a sinc in a Hann window."""
    apart = np.arange(-HALF_KERNEL, HALF_KERNEL + 1) - fraction
    kernel: Array = np.sinc(apart) * np.cos(np.pi / 2 * (apart / HALF_KERNEL).clip(-1, 1)) ** 2
    return kernel


def segment_response(at: float, x: Array, d: Array, strongest: int = 0) -> SegmentResponse:
    """Estimate the response from a segment, around the lag `strongest`, which must be short beside the
    segment.
    """
    size, fade = 1 << (len(x) + LAGS + abs(strongest)).bit_length(), np.hanning(len(x)) ** 0.5
    x_spectrum, d_spectrum = np.fft.fft(np.nan_to_num([x, d]) * fade, size)
    lags = np.arange(-LAGS // 2, LAGS // 2)
    auto = np.fft.ifft(power(x_spectrum))[lags] * np.hanning(LAGS + 1)[:-1]
    cross = np.fft.ifft(d_spectrum * x_spectrum.conj())[
        (strongest - LAGS_BEFORE_PEAK + np.arange(LAGS)) % size
    ]
    edges = np.minimum(np.minimum(np.arange(LAGS), np.arange(LAGS)[::-1]) / (LAGS_BEFORE_PEAK / 2), 1)
    x_power = np.abs(np.fft.fft(auto, 2 * LAGS))
    return SegmentResponse(
        at, np.fft.fft(cross * edges, 2 * LAGS) / (x_power + 1e-3 * x_power.mean() + 1e-300), x_power
    )


def relative_delay(
    first: SegmentResponse, second: SegmentResponse, is_complex: bool = False
) -> tuple[float, float]:
    """Return how many samples the second response lags the first, and a weight that is 0 if they do not
    match.
    """
    # Only bands that x excites in both segments can be compared.
    size, x_power = (
        len(first.spectrum),
        first.x_power * second.x_power / (first.x_power + second.x_power + 1e-300),
    )
    omega, product = 2 * np.pi * np.fft.fftfreq(size), x_power * second.spectrum * first.spectrum.conj()
    padded = np.insert(product, size // 2, np.zeros((STEPS_PER_SAMPLE - 1) * size))
    correlation = np.fft.ifft(padded) * len(padded)
    if is_complex:  # a carrier offset rotates the whole response, which is not a delay
        turn = np.exp(-1j * np.angle(correlation[np.abs(correlation).argmax()]))
        correlation, product = correlation * turn, product * turn
    similarity = correlation.real
    coarse = float(np.fft.fftfreq(len(padded))[similarity.argmax()]) * size
    if not similarity.max() > MIN_CORRELATION * np.sqrt(x_power @ power(first.spectrum)) * np.sqrt(
        x_power @ power(second.spectrum)
    ):
        return 0.0, 0.0
    turned = product * np.exp(1j * omega * coarse)  # one step of Newton's method refines the peak
    sharpness = float(omega**2 @ turned.real)
    return (coarse - float(omega @ turned.imag) / sharpness, sharpness) if sharpness > 0 else (0.0, 0.0)


def steady_drift(segments: Sequence[SegmentResponse], is_complex: bool = False) -> float:
    """Return the drift between consecutive segments, or 0 unless most of them agree."""
    found = []
    for earlier, later in itertools.pairwise(segments):
        samples, weight = relative_delay(earlier, later, is_complex)
        if weight > 0 and later.at > earlier.at:
            found.append((samples / (later.at - earlier.at), weight))
    if len(found) < 3:
        return 0.0
    rates, weights = np.array(sorted(found)).T
    weights = np.minimum(weights, np.median(weights))  # so that no single loud pair decides
    rate = np.interp(0.5, (np.cumsum(weights) - weights / 2) / weights.sum(), rates)
    scatter = 1.5 * np.median(np.abs(rates - rate))  # the standard deviation, if they are Gaussian
    agreeing = weights[rates * rate > 0].sum() / weights.sum()
    if agreeing < MIN_AGREEMENT or abs(rate) < SIGNIFICANCE * scatter / np.sqrt(len(rates)):
        return 0.0
    near = np.abs(rates - rate) <= 3 * scatter + 1e-3 * abs(rate)
    return float(np.average(rates[near], weights=weights[near])) if near.any() else float(rate)


class DriftResampler:
    """Resamples a stream of samples to correct a clock drift. Samples before its start count as 0."""

    def __init__(self, read: Reader, drift: float) -> None:
        self._read, self._drift = read, drift
        self._buffered_samples: Array = np.zeros(HALF_KERNEL + 1)
        # The time of the next output sample, within the buffer.
        self._next_output_time = float(HALF_KERNEL + 1)

    def read(self, count: int) -> Array:
        end = self._next_output_time + count * (1 - self._drift)
        if (short := math.ceil(end) + 2 * HALF_KERNEL - len(self._buffered_samples)) > 0:
            self._buffered_samples = np.concatenate([self._buffered_samples, self._read(short)])
        samples = interpolate_with_drift(self._buffered_samples, self._next_output_time, self._drift, count)
        spent = max(0, int(end) - HALF_KERNEL - 1)
        self._buffered_samples, self._next_output_time = self._buffered_samples[spent:], end - spent
        return samples


def find_drift(opened: Callable[[], Source], info: InputInfo, reach: int) -> float:
    """Return a recording's clock drift, or 0 unless it is steady and large enough to matter.

    `opened` returns the recording from its start, and the search covers lags up to `reach`.
    """
    if info.length < MIN_SAMPLES:
        return 0.0
    x, d = opened().read(min(INITIAL_SAMPLES, info.length))
    sounding = int(np.argmax(np.nan_to_num(np.abs(x) ** 2) > info.power / 4))
    reach = min(reach, len(x) // 2)
    searched = slice(sounding, sounding + max(SEARCH_SAMPLES, 3 * reach))
    finder = LagFinder(reach, len(x[searched]), info.is_complex)
    finder.add(x[searched], d[searched])
    if not (energy := finder.energy()[reach:]).any():
        return 0.0
    lag, window = int(energy.argmax()), min(SEGMENT_SAMPLES, (len(x) - int(energy.argmax())) // MIN_WINDOWS)
    starts = range(lag, len(x) - window + 1, window)
    segments = [segment_response(at, x[at - lag :][:window], d[at:][:window]) for at in starts]
    rough = steady_drift(segments, info.is_complex)
    if not HARMLESS_SLIP / info.length < abs(rough) < LARGEST_DRIFT:
        return 0.0
    return _refined_drift(
        opened(), info, rough, lag - round(rough * (sounding + len(x[searched]) / 2)), window
    )


def _refined_drift(source: Source, info: InputInfo, drift: float, lag: int, window: int) -> float:
    """Refine a drift over the whole recording, since an error of 1 ppm is a whole sample in 20 s.

    `lag` is the delay at the recording's start.
    """
    points: list[tuple[float, float]] = []  # pairs of a sample of d and the delay there
    usual: SegmentResponse | None = None
    x: Array = np.zeros(0)
    offset, read = float(lag), 0
    for at in _window_starts(info.length, window, lag):
        delay = offset + drift * at
        # Enough of x is kept to cover the delay, and enough is read ahead for the kernel.
        kept, ahead = max(0, int(delay)) + 4 * HALF_KERNEL + window, max(0, -int(delay)) + 4 * HALF_KERNEL
        d: Array = np.zeros(0)
        if read > at or at + window + ahead > info.length or at - delay < 2 * HALF_KERNEL:
            continue
        while read < at + window + ahead:
            more_x, more_d = source.read(min(INITIAL_SAMPLES, at + window + ahead - read))
            x, d = np.append(x, more_x)[-(kept + ahead) :], np.append(d, more_d)[-(window + ahead) :]
            read += len(more_x)
        if (first := len(x) - (read - at) - delay) <= HALF_KERNEL:
            continue
        response = segment_response(
            at + window / 2, interpolate_with_drift(np.nan_to_num(x), first, drift, window), d[:window]
        )
        # The lead-in is over.
        if usual is None or (not points[1:] and response.x_power.sum() > 10 * usual.x_power.sum()):
            usual, points = response, [(response.at, offset + drift * response.at)]
            continue
        later, weight = relative_delay(usual, response, info.is_complex)
        if weight:
            points.append((response.at, offset + drift * response.at + later))
        if weight and len(points) >= 4:
            drift, offset = np.polyfit(np.array(points)[:, 0], np.array(points)[:, 1], 1).tolist()
    if len(points) < 4 or points[-1][0] - points[0][0] < info.length / 4:
        return 0.0
    moments, delays = np.transpose(points)
    stray = np.std(delays - drift * moments)
    return (
        drift
        if stray < min(MAX_DELAY_DEVIATION, np.std(delays) / 5) and abs(drift) * info.length > HARMLESS_SLIP
        else 0.0
    )


def _window_starts(length: int, window: int, lag: int) -> list[int]:
    """Return the starts of the segments, ever further apart, so that the drift so far predicts each delay."""
    starts, widest = [max(0, lag) + 4 * HALF_KERNEL], length // MAX_SEGMENTS
    while starts[-1] < length:
        starts.append(
            starts[-1] + window + 8 * HALF_KERNEL + min(starts[-1] // 4, widest) * (length > INITIAL_SAMPLES)
        )
    return starts


def drift_warning(label: str, drift: float, agent: str | None = None) -> RunWarning:
    message = (
        f"The clocks of x and d drift apart by {abs(drift) * 1e6:,.0f} ppm in {label}, so x is resampled to "
        "d's clock. The response is as it was at the start."
    )
    return RunWarning("drift-corrected", message, agent)
