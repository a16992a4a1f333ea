"""The paper's recursion as one would first write it: trial by trial, sample by sample, node by node."""

import numpy as np

from .workload import NODES, STEP, TAPS, neighbourhood, signals


def learning_curve(quantizer, aware, iterations, trial):
    """Return the MSD curve. `quantizer` has `bits`, `thresholds` and `labels`, or is None."""
    weights = [neighbourhood(k) for k in range(NODES)]
    xs, ds, truths = zip(*(signals(k, iterations, trial) for k in range(NODES)), strict=True)
    if quantizer is not None:
        xs, ds = [quantizer(x) for x in xs], [quantizer(d) for d in ds]
        rho = np.pi * np.sqrt(3) / 2 * 4.0**-quantizer.bits
        squares = np.r_[-np.inf, quantizer.thresholds, np.inf] ** 2 / 2
        labels = quantizer.labels / np.sqrt(2)
    w, power, curve = [np.zeros(TAPS, complex)] * NODES, [1.0] * NODES, np.zeros(iterations)
    for i in range(iterations):
        h = []
        for k in range(NODES):
            x, beta = xs[k][i], 1.0
            if aware:
                power[k] = 0.99 * power[k] + 0.01 * abs(x[0]) ** 2
                variance = power[k] + rho
                tails = np.exp(-squares / variance)
                gain = labels @ (tails[:-1] - tails[1:]) / np.sqrt(np.pi * variance)
                beta = gain * variance / (gain * variance + rho)
            h.append(w[k] + STEP * beta * np.conj(ds[k][i] - beta * np.vdot(w[k], x)) * x)
        for k in range(NODES):
            w[k] = sum(weight * h[other] for other, weight in weights[k].items())
            error = w[k] - truths[k]
            curve[i] += np.vdot(error, error).real / NODES
    return curve
