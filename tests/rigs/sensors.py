"""A 10-bit converter's readings on both sides of a known filter, each with an offset."""

import numpy as np

RESPONSE = np.array([0.1, 0.6, -0.35, 0.2, -0.1, 0.05, 0.02, -0.01])


def readings(count, seed=0):
    """(count, 2) whole numbers. The filter is circular, so that a take can be repeated."""
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 110, count)
    d = sum(tap * np.roll(x, lag) for lag, tap in enumerate(RESPONSE)) + rng.normal(0, 2, count)
    return np.column_stack([x + 512, d + 430]).round().clip(0, 1023).astype(int)


def text(rows):
    return "".join(f"{x},{d}\n" for x, d in rows.tolist())
