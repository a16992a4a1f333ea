"""Generate the responses of synthetic rooms, whose reverberation time is known."""

import numpy as np
from scipy import signal


def room(taps, seconds, rate, seed=0):
    """Return a direct sound plus noise that decays by 60 dB in the given time, with a norm of 1/2."""
    response = np.random.default_rng([seed, 2]).standard_normal(taps) * 1e-3 ** (
        np.arange(taps) / rate / seconds
    )
    response[:20], response[20] = 0, 8
    return response / np.linalg.norm(response) / 2


def heard_in(response, x, seed=0, noise_db=-30):
    d = signal.fftconvolve(x, response)[: len(x)]
    return d + np.random.default_rng([seed, 3]).normal(0, d.std() * 10 ** (noise_db / 20), len(d))


def noise_in(response, count, seed=0, noise_db=-30):
    x = np.random.default_rng(seed).normal(0, 0.1, count)
    return x, heard_in(response, x, seed, noise_db)
