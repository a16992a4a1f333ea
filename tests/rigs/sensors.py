"""Generate a 10-bit converter's readings of a known filter's input and output, each with an offset."""

import numpy as np

RESPONSE = np.array([0.1, 0.6, -0.35, 0.2, -0.1, 0.05, 0.02, -0.01])


def readings(count, seed=0):
    """Return (count, 2) whole numbers. The convolution is circular, so they can be played in a loop."""
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 110, count)
    d = sum(tap * np.roll(x, lag) for lag, tap in enumerate(RESPONSE)) + rng.normal(0, 2, count)
    return np.column_stack([x + 512, d + 430]).round().clip(0, 1023).astype(int)


def text(rows):
    return "".join(f"{x},{d}\n" for x, d in rows.tolist())
