"""Detect a sensor that has stuck at one value, and turn its samples into a gap.

Steps, square waves and silence are constant too. So a signal counts as stuck only if it used to vary, and
the response that explained d until then no longer does. That response is fitted here, when a signal first
stands still, because the rule must also serve a recording that no agent has read yet.
"""

import functools
import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numeric import Array, power
from ..warning import RunWarning
from .filters import convolved

X, D = 0, 1  # the rows of an array of samples
# A signal is constant if it does not change within this many samples. The ADC reads multiples of it.
BLOCK = 64
MIN_HISTORY, MAX_HISTORY = 2**10, 2**18  # the samples to which the response is fitted
HISTORY_PER_LAG = 64  # the history grows with the length of the response by this factor
FRAMES_PER_HISTORY = 8  # Welch's method needs about this many frames
WELCH_PASSES = 3  # each fits what the last has left, since one pass is biased for a narrow band
MIN_FIT = 10.0  # the power of d over that of the error, below which the response explains too little to tell
ERROR_RATIO = 10.0  # a block is unexplained if its error has this many times the usual power
MIN_ERROR = 1e-3  # and at least this share of the power of d
MIN_DENSITY = 0.01  # of x near 0 Hz, as a share of that of white noise, to know the gain there
SILENT_POWER = 0.01  # a constant is silence within this share of the signal's power from its mean
CONFIRMING_SAMPLES = 256  # how long a signal must be stuck before it is reported
MAX_EPISODES = 1000
HINT = "check the sensor and its wiring"


@dataclass
class Episode:
    """A stretch of samples in which "x", "d" or "x and d" were stuck."""

    signals: str
    first: int
    stop: int


def has_constant_block(signal: Array) -> bool:
    blocks = signal[: len(signal) // BLOCK * BLOCK].reshape(-1, BLOCK)
    return bool((blocks == blocks[:, :1]).all(axis=1).any())


class _FittedSystem:
    """A response and two means, fitted to the samples before a signal stood still."""

    def __init__(self, history: Array) -> None:
        self.means = np.nanmean(history, axis=1)
        x, d = centred = np.nan_to_num(history - self.means[:, None])
        self.powers = power(centred).mean(axis=1)
        frames = [2**k for k in range(7, 16, 2) if FRAMES_PER_HISTORY * 2**k <= len(x)]
        fits = [_welch_fit(x, d, frame) for frame in frames]
        fits.append((*_least_squares_fit(x, d), fits[0][2]))
        error, self.response, self._x_density_at_0 = min(fits, key=lambda fit: fit[0])
        self.is_usable = MIN_FIT * error < self.powers[D]
        # With a modest fit, the limit lies halfway in dB between the usual error and d itself.
        self._limit = max(
            min(ERROR_RATIO * error, np.sqrt(error * self.powers[D])), MIN_ERROR * self.powers[D]
        )
        self._d_variation = d.reshape(-1, BLOCK).var(axis=1).mean()
        # The power of d that a plain gain, with no memory, leaves unexplained.
        self._memory_power = self.powers[D] - abs(np.vdot(x, d) / len(x)) ** 2 / max(self.powers[X], 1e-300)

    def explains(self, x: Array, d: Array, is_d_constant: bool) -> bool:
        """Return whether the response explains d. x ends where d does, and begins a response earlier."""
        x, d = np.nan_to_num(x - self.means[X]), d - self.means[D]
        error = d - np.convolve(x, self.response, "valid")
        error = error[np.isfinite(error)]
        if not is_d_constant:  # after a step, a slow tail or a saturation may leave another level unexplained
            return bool(error.var() < max(self._limit, self._d_variation / ERROR_RATIO))
        gain_uncertainty = 0.0
        if (x[-BLOCK:] == x[-1]).all():
            if self._x_density_at_0 < MIN_DENSITY * self.powers[X]:  # the gain at 0 Hz is unknown
                return True
            # The further x rests from its mean, the more the error of that gain matters.
            gain_uncertainty = abs(x[-1]) ** 2 / self._x_density_at_0
        return bool(power(error).mean() < self._limit * (1 + gain_uncertainty))

    def explains_instant_jump(self, jump: complex) -> bool:
        """Return whether d can jump so far together with x and then stay there, as behind a plain gain."""
        return bool(min(self._memory_power, abs(jump) ** 2) < self._limit)

    def is_silence(self, levels: Array) -> bool:
        return bool((power(levels - self.means) < SILENT_POWER * self.powers).all())


def _welch_fit(x: Array, d: Array, frame: int) -> tuple[float, Array, float]:
    """Estimate the response from cross-spectra. Return its error power, its taps, and x's density at 0 Hz."""
    window = np.hanning(frame) / np.linalg.norm(np.hanning(frame))

    def spectra(signal: Array) -> Array:
        return np.fft.fft(np.lib.stride_tricks.sliding_window_view(signal, frame)[:: frame // 2] * window)

    xs = spectra(x)
    density = power(xs).mean(axis=0)
    density += 1e-6 * density.mean() + 1e-300
    response, error = np.zeros(frame // 2, x.dtype), d
    for _ in range(WELCH_PASSES):
        correction = np.fft.ifft((xs.conj() * spectra(error)).mean(axis=0) / density)[: len(response)]
        response += correction if np.iscomplexobj(x) else correction.real
        error = d - convolved(x, response)[: len(d)]
    return float(power(error[len(response) :]).mean()), response, float(density[:2].min())


def _least_squares_fit(x: Array, d: Array) -> tuple[float, Array]:
    """Fit a short response, which suits a tone better than Welch's. Return its error power and its taps."""
    regressors = np.lib.stride_tricks.sliding_window_view(x[-4 * MIN_HISTORY :], BLOCK)[:, ::-1]
    response = np.linalg.lstsq(regressors, d[-len(regressors) :], rcond=1e-3)[0]
    return float(power((d - convolved(x, response)[: len(d)])[BLOCK:]).mean()), response


def _has_faded(d: Array, level: complex) -> bool:
    """Return whether d flickered by only one count before it came to this level, as a weak signal does."""
    steps = np.abs(np.diff(d))
    count = steps.min(where=steps > 0, initial=np.inf)
    return bool(np.count_nonzero(steps == count) > 1 and not (np.abs(d - level) > 2.5 * count).any())


@dataclass
class _ConstantRun:
    """The samples since x or d stood still, with the evidence on whether it is stuck."""

    signal: int  # X or D
    level: complex
    first: int
    model: Callable[[], _FittedSystem]  # fits it when it is first needed
    explained: int = 0  # samples
    unexplained: int = 0
    is_confirmed: bool = False


class StuckSensorGate:
    """Reads x and d, and puts NaN where either is stuck. Give it the samples with their offsets still in.

    It reads one block ahead, so that not even the first stuck sample gets through.
    """

    def __init__(self, read: Callable[[int], tuple[Array, Array]], lags: int) -> None:
        """Read through `read`. The response is taken to lie within `lags` samples."""
        self._read = read
        length = int(np.clip(HISTORY_PER_LAG * lags, 8 * MIN_HISTORY, MAX_HISTORY))
        self._history: deque[Array] = deque(maxlen=length // BLOCK + 2)  # blocks of shape (2, BLOCK)
        self._ahead: Array | None = None
        self._were_suspect = [False]  # for the last block that was passed on, and the one that was read ahead
        self._position = 0
        self._varied_for = np.zeros(2, int)  # the blocks since x, and since d, were last constant
        self._healthy_levels = np.full(2, np.nan)  # levels of x and d that have proved to be healthy
        self._run: _ConstantRun | None = None
        self._last_stuck_run: _ConstantRun | None = None
        self.episodes: deque[Episode] = deque(maxlen=MAX_EPISODES)

    def samples_needed(self, count: int) -> int:
        return count + BLOCK * (self._ahead is None)

    def read(self, count: int) -> tuple[Array, Array]:
        """Return the next samples. `count` must be a multiple of BLOCK."""
        fresh = np.stack(self._read(self.samples_needed(count)))
        samples = fresh.copy() if self._ahead is None else np.concatenate([self._ahead, fresh], axis=1)
        self._ahead, samples = fresh[:, -BLOCK:], samples[:, :count]
        suspect = self._were_suspect + self._inspect(fresh.reshape(2, -1, BLOCK).swapaxes(0, 1))
        self._were_suspect = suspect[-2:]
        if any(suspect):  # a sensor sticks and recovers within the blocks on either side
            samples[:, (np.convolve(suspect, [1, 1, 1], "valid") > 0).repeat(BLOCK)] = np.nan
        return samples[0], samples[1]

    def warnings(self, label: str, first_sample: int = 0) -> list[RunWarning]:
        """Return a warning about the latest episode, if there has been one."""
        if not self.episodes:
            return []
        last = self.episodes[-1]
        what = f"In {label}, {last.signals} stuck at one value near sample {first_sample + last.first:,}"
        if self._run and self._run.is_confirmed:
            message = f"{what}, so adaptation stops there and the response is kept: {HINT}."
            return [RunWarning("sensor-stuck", message)]
        length = last.stop - last.first
        return [RunWarning("sensor-was-stuck", f"{what} for {length:,} samples, which are left out: {HINT}.")]

    def _inspect(self, blocks: Array) -> list[bool]:
        """Return which of these blocks, of shape (blocks, 2, BLOCK), may hold a stuck signal."""
        if self._run is None and not (blocks[..., 0] == blocks[..., 1]).any():
            self._history.extend(blocks)
            self._varied_for += len(blocks)
            self._position += BLOCK * len(blocks)
            return [False] * len(blocks)
        values, missing = np.fmax.reduce(blocks, axis=2), np.isnan(blocks)
        levels = np.where(((blocks == values[..., None]) | missing).all(axis=2), values, np.nan)
        suspect = []
        for k, is_gap in enumerate(missing.any(axis=1).sum(axis=1) > BLOCK // 2):
            self._history.append(blocks[k])
            self._position += BLOCK
            if not is_gap:
                self._follow_runs(levels[k])
            run = self._run
            suspect.append(
                run is not None and (run.is_confirmed if is_gap else self._add_evidence(run, levels[k]))
            )
        return suspect

    def _follow_runs(self, levels: Array) -> None:
        """End or begin a constant run. `levels` has the values of x and d, or NaN for one that varies."""
        run, is_constant = self._run, ~np.isnan(levels)
        if run is not None and levels[run.signal] != run.level:
            if run.is_confirmed:
                self._last_stuck_run, self._varied_for[:] = run, 0
            run = self._run = None
        if is_constant[D] and (run is None or (run.signal == X and not run.is_confirmed)):
            self._run = self._new_run(D, levels[D]) or run
        if is_constant[X] and self._run is None and levels[X] != self._healthy_levels[X]:
            self._run = self._new_run(X, levels[X])
        self._varied_for = np.where(is_constant, 0, self._varied_for + 1)

    def _new_run(self, signal: int, level: complex) -> _ConstantRun | None:
        """Return a run that begins now, or None if the signal was hardly varying, as in a square wave."""
        first, varied_for = self._position - BLOCK, int(self._varied_for[signal])
        if BLOCK * (varied_for - 1) >= MIN_HISTORY:
            if signal == D and _has_faded(np.append(self._history[-3][D], self._history[-2][D]), level):
                return None
            before = list(self._history)[-varied_for - 1 : -2]  # the run began within the last block but one
            return _ConstantRun(
                signal, level, first, functools.cache(lambda: _FittedSystem(np.hstack(before)))
            )
        if self._last_stuck_run and first < self.episodes[-1].stop + 2 * MIN_HISTORY:  # a loose contact
            return _ConstantRun(signal, level, first, self._last_stuck_run.model)
        return None

    def _add_evidence(self, run: _ConstantRun, levels: Array) -> bool:
        """Add the latest block to the evidence on a run, and return whether that block is suspect."""
        if run.is_confirmed:
            self.episodes[-1].stop = self._position
            return True
        if (levels == self._healthy_levels).all():
            return False
        model = run.model()
        # While x is stuck, d may happen to pass through its predicted value. A stuck d never recovers so.
        is_suspect = (run.signal == D and run.unexplained > 0) or not self._is_explained(run, levels)
        run.unexplained += BLOCK * is_suspect
        run.explained += BLOCK * (not is_suspect)
        decisive = CONFIRMING_SAMPLES + len(model.response)
        if run.unexplained >= (CONFIRMING_SAMPLES if run.signal == D else decisive):
            run.is_confirmed = True
            signals = " and ".join(
                name for name, level in zip("xd", levels, strict=True) if not np.isnan(level)
            )
            self.episodes.append(Episode(signals, run.first, self._position))
        elif run.explained >= decisive and not is_suspect and not np.isnan(levels[X]):
            self._healthy_levels = levels
            self._run = run if run.signal == D else None
        return is_suspect

    def _is_explained(self, run: _ConstantRun, levels: Array) -> bool:
        model = run.model()
        if not model.is_usable or model.is_silence(levels):
            return True
        newest_first = itertools.islice(reversed(self._history), len(model.response) // BLOCK + 3)
        x, d = np.hstack(list(newest_first)[::-1])
        # A real system's output takes time to settle, so the first samples of a constant d tell the most.
        count = BLOCK
        if run.signal == D and not run.explained:
            earlier = np.stack([x, d])[:, -BLOCK - 1 : -2 * BLOCK - 1 : -1]
            x_count, count = BLOCK + np.cumprod(earlier == levels[:, None], axis=1).sum(axis=1)
            is_together = x_count == count and not np.isnan(levels[X])
            if is_together and not model.explains_instant_jump(d[-count - 1] - run.level):
                return False
        return model.explains(x[-count - len(model.response) + 1 :], d[-count:], run.signal == D)
