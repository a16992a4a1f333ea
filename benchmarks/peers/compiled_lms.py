"""A bare LMS loop compiled with Numba, with no quantizer, normalisation or checks."""

import numba
import numpy as np


@numba.njit(fastmath={"reassoc", "contract"})
def lms(x, d, taps, step_size):
    """Return the impulse response that LMS has reached after these samples."""
    w = np.zeros(taps)
    for n in range(taps - 1, len(x)):
        window = x[n - taps + 1 :]
        error = d[n]
        for k in range(taps):
            error -= w[k] * window[k]
        for k in range(taps):
            w[k] += step_size * error * window[k]
    return w[::-1]
