"""Generate measurements in which a sensor sticks, and healthy ones that only look like it."""

import numpy as np

from dqalms.signals.stuck import StuckSensorGate

from .excitations import SIGNALS
from .speech import PATHS, echo_path

LENGTH = 16_384
HEALTHY = ("silence", "pause", "held", "step", "zero-padded", "other gain")
STUCK = ("x", "d", "x and d")


def _system(kind, rng):
    """Return x, the response, and a function that measures any x: with noise or not, in counts or not."""
    x = SIGNALS[kind](rng, LENGTH)
    x, response = 100 * x / x.std(), echo_path(rng.choice(PATHS), rng)
    noise = np.convolve(x, response).std() * 10 ** (-rng.choice([25, 40, 300]) / 20)
    is_counts = rng.random() < 0.5 and np.convolve(x, response).std() > 10

    def measure(x, gain=1.0):
        d = gain * np.convolve(x, response)[: len(x)] + rng.normal(0, noise, len(x))
        return np.round([x, d]) if is_counts else np.array([x, d])

    return x, response, measure


def healthy(kind, ending, seed):
    """Return x and d, with an ending in which at least one of them is constant."""
    rng = np.random.default_rng([seed, list(SIGNALS).index(kind), HEALTHY.index(ending)])
    x, _, measure = _system(kind, rng)
    if ending == "zero-padded":
        return np.pad(measure(x) - measure(x).mean(axis=1, keepdims=True), ((0, 0), (0, 4000)))
    if ending == "other gain":
        return measure(np.tile(x, 2), np.repeat([1.0, 2.0], len(x)))
    level = {"silence": 0, "pause": 0, "held": x[-1], "step": rng.uniform(-400, 400)}[ending]
    return measure(np.concatenate([x, np.full(4000, level), x if ending == "pause" else []]))


def stuck(kind, signals, seed):
    """Return x and d with an offset each, the sample from which these signals stick, and the response."""
    rng = np.random.default_rng([seed, list(SIGNALS).index(kind), STUCK.index(signals), 1])
    x, response, measure = _system(kind, rng)
    samples, first = measure(x) + np.array([[512], [430]]), int(len(x) * rng.uniform(0.5, 0.7))
    rows = [row for row, name in enumerate("xd") if name in signals.split()]
    samples[rows, first:] = (0, 1023, samples[rows, first, None])[rng.integers(3)]
    return samples, first, response


def gated(samples, read=64, lags=64):
    """Pass x and d through a gate in reads of this size. Return the gate, and what it lets through."""
    left = [np.pad(samples, ((0, 0), (0, read + 64)), constant_values=np.nan)]

    def take(count):
        taken, left[0] = left[0][:, :count], left[0][:, count:]
        return taken

    gate = StuckSensorGate(take, lags)
    passed = np.hstack([gate.read(read) for _ in range(0, samples.shape[1], read)])
    return gate, passed[:, : samples.shape[1]]
