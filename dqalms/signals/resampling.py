"""A recording whose x and d have two clocks: their steady drift, and x resampled to d's clock."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..numeric import Array
from ..warning import RunWarning
from .clocks import HALF, Glimpse, glimpse, shift, slid, steady_drift
from .lag_finder import LagFinder
from .source import InputInfo, Source

OPENING = 2**18  # samples, in which a drift must first show
SEARCHED = 2**15  # the first so many, at least, show where the response lies
WINDOW = 8192  # samples in a glimpse, over which 100 ppm slide by less than one
FEWEST_WINDOWS = 8
SHORTEST = 4096  # samples
MOST_GLIMPSES = 64  # over the whole recording
LARGEST_DRIFT = 2e-3  # crystals differ by far less. More is a wrong sample rate, or a moving microphone.
HARMLESS = 0.2  # samples in all, which cost a white response −20 dB
STEADY = 0.25  # samples, by which the delay may stray from a straight line

Reader: TypeAlias = Callable[[int], Array]  # the next so many samples, and NaN past the end


class Slider:
    """A reader's samples, each later than the last by `drift`. Before they begin, they are 0."""

    def __init__(self, read: Reader, drift: float) -> None:
        self._read, self._drift = read, drift
        self._held: Array = np.zeros(HALF + 1)
        self._next = float(HALF + 1)  # the moment of the next sample, within those held

    def read(self, count: int) -> Array:
        end = self._next + count * (1 - self._drift)
        if (short := math.ceil(end) + 2 * HALF - len(self._held)) > 0:
            self._held = np.concatenate([self._held, self._read(short)])
        samples = slid(self._held, self._next, self._drift, count)
        spent = max(0, int(end) - HALF - 1)
        self._held, self._next = self._held[spent:], end - spent
        return samples


def find_drift(opened: Callable[[], Source], info: InputInfo, reach: int) -> float:
    """0 unless it is steady and matters. `opened` starts the recording anew, and lags go up to `reach`."""
    if info.length < SHORTEST:
        return 0.0
    x, d = opened().read(min(OPENING, info.length))
    sounding = int(np.argmax(np.nan_to_num(np.abs(x) ** 2) > info.power / 4))
    reach = min(reach, len(x) // 2)
    searched = slice(sounding, sounding + max(SEARCHED, 3 * reach))
    finder = LagFinder(reach, len(x[searched]), info.is_complex)
    finder.add(x[searched], d[searched])
    if not (energy := finder.energy()[reach:]).any():
        return 0.0
    lag, window = int(energy.argmax()), min(WINDOW, (len(x) - int(energy.argmax())) // FEWEST_WINDOWS)
    starts = range(lag, len(x) - window + 1, window)
    glimpses = [glimpse(at, x[at - lag :][:window], d[at:][:window]) for at in starts]
    rough = steady_drift(glimpses, info.is_complex)
    if not HARMLESS / info.length < abs(rough) < LARGEST_DRIFT:
        return 0.0
    return _refined(opened(), info, rough, lag - round(rough * (sounding + len(x[searched]) / 2)), window)


def _refined(source: Source, info: InputInfo, drift: float, lag: int, window: int) -> float:
    """Over the whole recording, since an error of one ppm is a sample in 20 s. `lag` holds at its start."""
    points: list[tuple[float, float]] = []  # a sample of d, and the delay there
    usual: Glimpse | None = None
    x: Array = np.zeros(0)
    offset, read = float(lag), 0
    for at in _window_starts(info.length, window, lag):
        delay = offset + drift * at
        # Enough of x is kept to reach back by the delay, and enough is read ahead for the kernel.
        kept, ahead = max(0, int(delay)) + 4 * HALF + window, max(0, -int(delay)) + 4 * HALF
        d: Array = np.zeros(0)
        if read > at or at + window + ahead > info.length or at - delay < 2 * HALF:
            continue
        while read < at + window + ahead:
            more_x, more_d = source.read(min(OPENING, at + window + ahead - read))
            x, d = np.append(x, more_x)[-(kept + ahead) :], np.append(d, more_d)[-(window + ahead) :]
            read += len(more_x)
        if (first := len(x) - (read - at) - delay) <= HALF:
            continue
        seen = glimpse(at + window / 2, slid(np.nan_to_num(x), first, drift, window), d[:window])
        if usual is None or (not points[1:] and seen.heard.sum() > 10 * usual.heard.sum()):  # past a lead-in
            usual, points = seen, [(seen.at, offset + drift * seen.at)]
            continue
        later, weight = shift(usual, seen, info.is_complex)
        if weight:
            points.append((seen.at, offset + drift * seen.at + later))
        if weight and len(points) >= 4:
            drift, offset = np.polyfit(np.array(points)[:, 0], np.array(points)[:, 1], 1).tolist()
    if len(points) < 4 or points[-1][0] - points[0][0] < info.length / 4:
        return 0.0
    moments, delays = np.transpose(points)
    stray = np.std(delays - drift * moments)
    return drift if stray < min(STEADY, np.std(delays) / 5) and abs(drift) * info.length > HARMLESS else 0.0


def _window_starts(length: int, window: int, lag: int) -> list[int]:
    """Ever further apart, so that the drift known so far foretells each delay."""
    starts, widest = [max(0, lag) + 4 * HALF], length // MOST_GLIMPSES
    while starts[-1] < length:
        starts.append(starts[-1] + window + 8 * HALF + min(starts[-1] // 4, widest) * (length > OPENING))
    return starts


def drift_warning(label: str, drift: float, agent: str | None = None) -> RunWarning:
    message = (
        f"The clocks of x and d drift apart by {abs(drift) * 1e6:,.0f} ppm in {label}, so x is resampled to "
        "d's clock. The response is as it was at the start."
    )
    return RunWarning("drift-corrected", message, agent)
