"""The paper's network and signals in plain NumPy, so that no peer pays for importing dqalms."""

import json
from pathlib import Path

import numpy as np

PAPER = json.loads((Path(__file__).parents[2] / "dqalms" / "scenario" / "paper.json").read_bytes())
NODES, TAPS, STEP = 20, 8, 0.05


def neighbourhood(k):
    """Return agent k's Metropolis weights, by neighbour, including its own."""

    def around(node):
        return [a + b - node - 2 for a, b in PAPER["edges"] if node + 1 in (a, b)]

    weights = {other: 1 / (1 + max(len(around(k)), len(around(other)))) for other in around(k)}
    return weights | {k: 1 - sum(weights.values())}


def signals(k, samples, trial=0):
    """Return the regressors as (samples, taps), d and w_o."""

    def noise(rng, count, variance):
        return np.sqrt(variance / 2) * rng.standard_normal(2 * count).view(complex)

    truth = noise(np.random.default_rng(trial), TAPS, 1)
    truth /= np.linalg.norm(truth)
    rng = np.random.default_rng([trial, k + 1])
    drive = noise(rng, samples, PAPER["input_variance"][k])
    x = np.convolve(drive, PAPER["correlation"][k] ** np.arange(50))[:samples]
    regressors = np.lib.stride_tricks.sliding_window_view(np.pad(x, (TAPS - 1, 0)), TAPS)[:, ::-1].copy()
    return regressors, regressors @ truth.conj() + noise(rng, samples, PAPER["noise_variance"][k]), truth
