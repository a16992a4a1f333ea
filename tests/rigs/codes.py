"""Signals as real converters with fixed thresholds give them, with the responses behind them."""

import numpy as np
from scipy import signal

import dqalms

RESPONSE = np.array([0.1, 0.7, -0.4, 0.3, 0.2, -0.15, 0.1, 0.05])


def ladder(taps=64):
    """Return the response of the guide's RC ladder."""
    rc = 10e3 * 220e-9
    numerator, denominator, _ = signal.cont2discrete(([1], [rc**2, 3 * rc, 1]), dt=0.001)
    return signal.lfilter(numerator[0], denominator, np.eye(1, taps)[0])


def gaussian(count, seed=0, pole=0.5):
    white = np.random.default_rng(seed).standard_normal(count)
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)


def binary(count, seed=0):
    return np.random.default_rng(seed).choice([-1.0, 1.0], count)


def output(x, response=RESPONSE, seed=0, noise_db=-30):
    clean = signal.lfilter(response, 1, x)
    noise = np.random.default_rng([1, seed]).standard_normal(len(x))
    return clean + clean.std() * 10 ** (noise_db / 20) * noise


def coded(values, thresholds):
    return np.searchsorted(thresholds, values) if len(thresholds) else values


def from_codes(x, d, x_thresholds, d_thresholds, **options):
    """Pass x and d through converters, and identify the system from what comes out."""
    options = {"taps": 8, "delay": 0, "x_thresholds": x_thresholds, "d_thresholds": d_thresholds} | options
    return dqalms.identify(coded(x, x_thresholds), coded(d, d_thresholds), **options)


def warning_codes(result):
    return [each.code for each in result.warning_details]


def lines(x, d):
    return "".join(f"{a:g},{b:g}\n" for a, b in zip(x, d, strict=True))
