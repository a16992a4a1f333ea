"""Define the array type, and the power and decibel functions that every package uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# An array holds float64 or complex128, unless its name says that it is a mask or an index.
Array: TypeAlias = NDArray[Any]


def power(signal: Array) -> Array:
    """Return |signal|² for each element, without the square root that `abs` would take."""
    squared: Array = signal.real**2 + signal.imag**2 if np.iscomplexobj(signal) else signal**2
    return squared


def decibels(value: float | Array) -> Array:
    """Return a power in decibels, with a floor of −300 dB so that a perfect result stays finite."""
    level: Array = 10 * np.log10(np.maximum(value, 1e-30))
    return level
