"""Generate signals through a telephone echo path, and the least-squares fit that tests compare with."""

import numpy as np

# ITU-T Recommendation G.168, echo path model D.2, first tap first.
_TAPS = """
-0.0060604 -0.0115231 -0.0388783 -0.0584912 -0.2497552 -0.1558885 0.641485 0.479272
-0.1449353 0.1257811 -0.0181951 -0.087848 0.005421 -0.1138549 -0.0243389 -0.0841089
-0.0527644 -0.0563645 -0.0548772 -0.0355423 -0.0468708 -0.0251312 -0.0314001 -0.01807
-0.0152622 -0.0085902 -0.004726 -0.0008479 0.0044897 0.0058241 0.0103555 0.0099524
0.0131494 0.012232 0.0140946 0.0135664 0.0143587 0.0151649 0.0146367 0.0144838
0.0110366 0.0115509 0.0124961 0.0099524 0.005421 0.0043507 0.0042256 0.0042256
0.0010147 -0.0016541 -0.0015151 -0.0024464 -0.0049901 -0.0056573 -0.0071168 -0.008062
-0.0097856 -0.0085902 -0.0095215 -0.0109949 -0.0107308 -0.011398 -0.0116621 -0.0100636
"""
ECHO_PATH = np.array(_TAPS.split(), dtype=float)


def echo(x, response=ECHO_PATH, seed=0, noise_db=-30):
    d = np.convolve(x, response)[: len(x)]
    return d + np.random.default_rng([seed, 1]).normal(0, d.std() * 10 ** (noise_db / 20), len(d))


def noise_and_echo(count, response=ECHO_PATH, seed=0, level=0.1):
    x = np.random.default_rng(seed).normal(0, level, count)
    return x, echo(x, response, seed)


def delayed(response, delay):
    return np.concatenate([np.zeros(delay), response])


def least_squares(x, d, taps):
    """Return the least-squares response, over the stretches in which no sample is missing."""
    rows = np.lib.stride_tricks.sliding_window_view(x, taps)[:, ::-1]
    whole = np.isfinite(rows).all(axis=1) & np.isfinite(d[taps - 1 :])
    return np.linalg.lstsq(rows[whole], d[taps - 1 :][whole])[0]


def centred(*signals):
    """Return the signals without their means, as dqalms adapts on them."""
    return [each - each.mean() for each in signals]
