"""Generate random short measurements, as a lab takes them: logs, steps, square waves and hammer blows."""

import numpy as np
from scipy import signal

from .excitations import Case

PAST = 3000  # samples before the record, which matter if the system is not at rest


def lag(rng, settling):
    time = np.arange(int(12 * settling) + 8)
    return np.exp(-time / settling)


def two_lags(rng, settling):
    slow = lag(rng, settling)
    return np.convolve(slow, lag(rng, settling * rng.uniform(0.1, 0.8)))[: len(slow)]


def ringing(rng, settling):
    envelope = lag(rng, settling)
    period = max(2.5, settling * rng.uniform(0.3, 3))
    return envelope * np.sin(2 * np.pi * np.arange(1, len(envelope) + 1) / period)


def echoes(rng, settling):
    """Return a response that is not smooth at all, which is the worst case for the prior."""
    envelope = lag(rng, settling)
    return envelope * rng.standard_normal(len(envelope))


def lag_with_resonance(rng, settling):
    """Return a smooth response with a fast resonance, which a slow input hardly shows."""
    slow = lag(rng, settling)
    return slow * (1 + rng.uniform(0.3, 1) * np.sin(rng.uniform(0.5, 3) * np.arange(len(slow))))


def direct_with_slow_tail(rng, settling):
    """Return a response whose tail holds little of its energy, but half of its gain."""
    tail = lag(rng, 3 * settling)
    return np.r_[tail.sum(), tail]


SYSTEMS = (lag, lag, two_lags, ringing, ringing, echoes, lag_with_resonance, direct_with_slow_tail)


def noise(rng, n):
    return signal.lfilter([1], [1, -rng.choice([0, 0, 0.7])], rng.standard_normal(PAST + n))


def binary(rng, n):
    hold = rng.choice([1, 1, 3, 8])
    return np.repeat(rng.integers(2, size=PAST + n), hold)[: PAST + n].astype(float)


def after_rest(make):
    """Return a signal that is constant until the record begins, and perhaps for a few rows more."""

    def made(rng, n):
        x, first = make(rng, n), PAST + rng.choice([0, 3, 10])
        return np.where(np.arange(len(x)) < first, 0, x)

    return made


def step(rng, n):
    return 1.0 * (np.arange(PAST + n) >= PAST + rng.choice([2, n // 20, n // 4, n // 2]))


def step_while_settling(rng, n):
    return step(rng, n) + rng.choice([-1, 1]) * (np.arange(PAST + n) < PAST - rng.integers(n // 10))


def square(rng, n):
    period = n / rng.uniform(1.5, 8)
    return signal.square(2 * np.pi * (np.arange(PAST + n) / period + rng.random()))


def impact(rng, n):
    x, width = np.zeros(PAST + n), rng.integers(1, 7)
    first = PAST + rng.integers(3, n // 8)
    x[first : first + width] = np.sin(np.pi * np.arange(1, width + 1) / (width + 1))
    return x


def sweep(rng, n):
    length = int(0.8 * n)
    return np.r_[np.zeros(PAST), signal.chirp(np.arange(length), 0, length, 0.5), np.zeros(n - length)]


# Each signal has the range of its rows.
SHORT_SIGNALS = {
    "short noise, not at rest": (noise, 50, 1000),
    "short noise, from rest": (after_rest(noise), 50, 1000),
    "binary, not at rest": (binary, 50, 1000),
    "binary, from rest": (after_rest(binary), 50, 1000),
    "one step": (step, 50, 2000),
    "one step, not at rest": (step_while_settling, 50, 2000),
    "short square wave": (square, 100, 4000),
    "impact": (impact, 100, 4000),
    "short sweep": (sweep, 100, 2000),
}


def draw_short(kind, seed):
    """Return a measurement with offsets, and noise 20 to 60 dB down. Some end before the system settles."""
    rng = np.random.default_rng([seed, list(SHORT_SIGNALS).index(kind), 7])
    make, fewest, most = SHORT_SIGNALS[kind]
    n = int(fewest * (most / fewest) ** rng.random())
    shape = SYSTEMS[rng.integers(len(SYSTEMS))](rng, min(n * 10 ** rng.uniform(-2, -0.6), 200) + 0.5)
    response = np.r_[np.zeros(rng.choice([0, 1, 1, n // 30])), shape] * 10 ** rng.uniform(-2, 1)
    x = make(rng, n)
    x, clean = x[PAST:], signal.fftconvolve(x - x[0], response)[PAST : PAST + n]
    disturbance = signal.lfilter([1], [1, -rng.choice([0, 0, 0, 0.8])], rng.standard_normal(n))
    level = clean.std() * 10 ** (-rng.uniform(20, 60) / 20) / disturbance.std()
    return Case(x, clean + level * disturbance + rng.normal(0, 3 * clean.std()), response)
