"""The array type and the two measures that every folder uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# float64 or complex128, unless its name says that it is a mask or an index.
Array: TypeAlias = NDArray[Any]


def power(signal: Array) -> Array:
    """|signal|², without the square root that `abs` would take."""
    squared: Array = signal.real**2 + signal.imag**2 if np.iscomplexobj(signal) else signal**2
    return squared


def decibels(value: float | Array) -> Array:
    """Floored at −300 dB, so that a perfect result stays a number."""
    level: Array = 10 * np.log10(np.maximum(value, 1e-30))
    return level
