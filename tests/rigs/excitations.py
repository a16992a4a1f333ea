"""Generate random measurements at 8 kHz: an excitation signal, a system, and perhaps a fault."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from .speech import PATHS, VOICES, echo_path, speech

TAPS = 64


def chords(rng, n):
    time, notes = np.arange(n // 8), []
    for _ in range(8):
        root = 110 * 2 ** (rng.integers(24) / 12)
        partials = [(root * ratio * k, 1 / k**2) for ratio in (1, 1.26, 1.5) for k in range(1, 5)]
        chord = sum(size * np.sin(2 * np.pi * hz / 8000 * time + rng.uniform(0, 7)) for hz, size in partials)
        notes.append(chord * np.exp(-3 * time / len(time)) * np.minimum(time / 80, 1))
    return np.concatenate(notes)


def sweep(rng, n, up=True):
    ends = (rng.uniform(10, 40), rng.uniform(3700, 3990))[:: 1 if up else -1]
    return signal.chirp(
        np.arange(n) / 8000, ends[0], n / 8000, ends[1], rng.choice(["linear", "logarithmic"])
    )


def steps(rng, n):
    n //= 4
    edges = np.sort(rng.choice(np.arange(100, n - 200), rng.integers(1, 6), replace=False))
    return np.repeat(rng.uniform(0, 5, len(edges) + 1), np.diff([0, *edges, n]))


def pulses(rng, n):
    period, width = rng.integers(100, 1500), rng.integers(1, 4)
    return 1.0 * ((np.arange(n) + period // 3) % period < width)


def upsampled(rng, n):
    factor = rng.choice([2, 3, 6])
    return signal.resample_poly(rng.standard_normal(n // factor), factor, 1)


def some_speech(rng, n):
    words = speech(rng.choice(VOICES))
    start = rng.integers(len(words) - 2 * n)
    return words[start : start + 2 * n]


SIGNALS = {
    "noise": lambda rng, n: signal.lfilter([1], [1, -rng.choice([0, 0, 0.5, 0.9])], rng.standard_normal(n)),
    "speech": some_speech,
    "chords": chords,
    "sweep up": sweep,
    "sweep down": lambda rng, n: sweep(rng, n, up=False),
    "steps": steps,
    "square wave": lambda rng, n: signal.square(2 * np.pi * np.arange(n // 2) / rng.uniform(30, 800)),
    "pulses": pulses,
    "tone": lambda rng, n: np.sin(2 * np.pi * rng.uniform(0.005, 0.4) * np.arange(n)),
    "upsampled": upsampled,
}
FAULTS = ("none", "late burst", "drift")


def with_clock_drift(samples, rate):
    """Resample a signal with a windowed sinc, as a clock that is fast by `rate` would record it."""
    at = np.arange(len(samples)) * (1 - rate)
    near = np.floor(at).astype(int)[:, None] + np.arange(-31, 33)
    apart = at[:, None] - near
    kernel = np.sinc(apart) * np.cos(np.pi * apart / 64) ** 2
    return np.sum(samples[near.clip(0, len(samples) - 1)] * kernel, axis=1)


@dataclass
class Case:
    x: np.ndarray
    d: np.ndarray
    response: np.ndarray
    drift: float = 0.0

    def misalignments_db(self, found, bands=((0, 0.5),)):
        """Return the misalignment within the bands: one value, or under drift one for each of 33 moments."""
        frequencies = np.fft.rfftfreq(16_384)
        inside = np.any([(low <= frequencies) & (frequencies <= high) for low, high in bands], axis=0)
        ours, truth = (np.fft.fft(each, 16_384)[:8193][inside] for each in (found, self.response))
        delays = np.linspace(0, self.drift * len(self.x), 33 if self.drift else 1)[:, None]
        errors = np.abs(ours - truth * np.exp(-2j * np.pi * frequencies[inside] * delays)) ** 2
        return 10 * np.log10(errors.sum(axis=1) / np.sum(np.abs(truth) ** 2))

    def gain_error(self, found):
        """Return the error of the gain at 0 Hz over the true gain or, for a notch, over the RMS gain."""
        gain, rms_gain = abs(self.response.sum()), np.linalg.norm(self.response)
        return abs(found.sum() - self.response.sum()) / (gain if gain > 0.4 * rms_gain else rms_gain)


def answers(result):
    """Return the network's response and any of least squares, from lag 0, each with its verdict and bands."""
    both = filter(None, (result, result.least_squares))
    delay = result.summary["delay_samples"]
    return [(np.pad(each.impulse_response, (delay, 0)), each.verdict, each.measured_bands) for each in both]


def draw(kind, fault, seed):
    rng = np.random.default_rng([seed, list(SIGNALS).index(kind), FAULTS.index(fault)])
    x = SIGNALS[kind](rng, int(rng.integers(12_000, 24_000)))
    response = echo_path(rng.choice(PATHS), rng, TAPS - 16)
    if rng.random() < 0.25:  # slow, as the systems in logs are
        response = 0.5 * np.exp(-np.arange(TAPS - 16) / rng.uniform(2, 10))
    response = np.pad(response, (8, 8)) * rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    clean, drift = np.convolve(x, response)[: len(x)], 0.0
    if fault == "drift":
        drift = rng.choice([-1, 1]) * rng.uniform(20e-6, 200e-6)
        clean = with_clock_drift(clean, drift)
    d = clean + rng.normal(0, clean.std() * 10 ** (-rng.uniform(20, 50) / 20), len(x))
    if fault == "late burst":
        length = int(len(x) * rng.uniform(0.01, 0.05))
        start = len(x) - length - rng.integers(length // 2)
        d[start : start + length] += rng.normal(0, clean.std() * 10 ** (rng.uniform(0, 15) / 20), length)
    return Case(x, d, response, drift)
