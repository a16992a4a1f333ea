"""Simulate the faults of a sensor, such as an inverted or an unplugged one."""

import numpy as np

from .echo import delayed, echo


def _hiss(like, level):
    return level * np.random.default_rng(99).standard_normal(len(like))


def _later(d, samples):
    return delayed(d, samples)[: len(d)]


# Each: what becomes of x and d, how the agent then differs, and the words that say so.
FAULTS = {
    "inverted": (lambda x, d: (x, -d), "inverted", "is inverted"),
    "louder": (lambda x, d: (x, 2 * d), "gain", "(+6.0 dB)"),
    "quieter": (lambda x, d: (x, 0.7 * d), "gain", "(-3.1 dB)"),
    "delayed": (lambda x, d: (x, _later(d, 3)), "delay", "a delay of 3 samples"),
    "far delayed": (lambda x, d: (x, _later(d, 300)), "delay", "a delay of 300 samples"),
    "swapped": (lambda x, d: (d, x), "another system", "not swapped"),
    "another system": (lambda x, d: (x, echo(x, _hiss(range(64), 0.1))), "another system", "another system"),
    "pure noise": (lambda x, d: (x, _hiss(d, d.std())), "silent", "only noise"),
    "d unplugged": (lambda x, d: (x, _hiss(d, 1e-4)), "silent", "silent d"),
    "x unplugged": (lambda x, d: (_hiss(x, 1e-4), d), "silent", "silent x"),
    "d unplugged halfway": (
        lambda x, d: (x, np.where(np.arange(len(d)) < len(d) / 2, d, _hiss(d, 1e-4))),
        "silent",
        "silent d",
    ),
}


def spoiled(fault, pair):
    return np.array(FAULTS[fault][0](*pair))
