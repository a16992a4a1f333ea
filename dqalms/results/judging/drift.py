"""Whether the response slides in time, as it does when x and d have two clocks."""

from collections.abc import Sequence

import numpy as np

from ...numeric import Array
from ...signals.clocks import Glimpse, steady_drift
from ...signals.transform import hermitian_spectrum
from .sums import Sums


def drift(stretches: Sequence[Sums], responses: Sequence[Array]) -> float:
    """Samples of delay gained for each sample, from each stretch's own response; 0 if none shows."""
    size = 1 << (2 * stretches[0].lags - 1).bit_length()
    glimpses = [
        Glimpse((sums.first + sums.stop) / 2, np.fft.fft(response, size), _x_spectrum(sums, size))
        for sums, response in zip(stretches, responses, strict=True)
    ]
    return steady_drift(glimpses, np.iscomplexobj(responses[0]))


def _x_spectrum(sums: Sums, size: int) -> Array:
    tapered = sums.auto * np.cos(np.pi / 2 * np.arange(sums.lags) / sums.lags) ** 2
    return hermitian_spectrum(tapered, size).clip(0)
