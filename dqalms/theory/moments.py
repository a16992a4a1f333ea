"""The second moments that each agent's LMS step sees, from the scenario alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..adc.converter import adc_quantizer
from ..adc.quantized_correlation import quantized_covariance
from ..adc.quantizer import Quantizer
from ..algorithms import ALGORITHMS
from ..numeric import Array
from ..scenario.schema import Scenario
from .stability import gaussian_input


@dataclass(frozen=True)
class Moments:
    """Of u = β·x_Q and d_Q, for some agents and some systems w_o."""

    auto: Array  # (agents, taps): the first row of R = E[u·uᴴ], which is real and Toeplitz
    cross: Array  # (agents, systems, taps): p = E[u·conj(d_Q)]
    d_power: Array  # (agents, systems)


def toeplitz(row: Array) -> Array:
    """(..., M) → the symmetric (..., M, M)."""
    lags = np.arange(row.shape[-1])
    return row[..., np.abs(np.subtract.outer(lags, lags))]


def quantized_moments(scenario: Scenario, agents: Sequence[int], systems: Array) -> Moments:
    """For a rule that has a model. `systems` is (systems, taps)."""
    keys = ("adc.bits", "signal.correlation", "signal.input_variance", "signal.noise_variance")
    known: dict[tuple[object, ...], tuple[Array, Array, Array]] = {}
    rows = []
    for agent in agents:
        bits, pole, drive, noise = profile = tuple(scenario.each(key, [agent])[0] for key in keys)
        if profile not in known:
            auto = drive / (1 - pole**2) * pole ** np.arange(systems.shape[-1])
            cross = systems @ toeplitz(auto)
            known[profile] = auto, cross, np.vecdot(systems, cross).real + noise
            if (quantizer := adc_quantizer(bits, scenario.adc.rescale_labels)) is not None:
                known[profile] = _quantize(quantizer, scenario.adc.gain == "auto", *known[profile])
        auto, cross, d_power = known[profile]
        beta = ALGORITHMS[scenario.algorithm.name].steady_beta(gaussian_input(scenario, agent))
        assert beta is not None
        rows.append((beta**2 * auto, beta * cross, d_power))
    return Moments(*map(np.array, zip(*rows, strict=True)))


def _quantize(
    quantizer: Quantizer, auto_gain: bool, auto: Array, cross: Array, d_power: Array
) -> tuple[Array, Array, Array]:
    x_rms, d_rms = np.sqrt(auto[:1]), np.sqrt(d_power + 1e-100)[:, None]
    x_gain, d_gain = (x_rms, d_rms) if auto_gain else (np.ones(1), np.ones((1, 1)))
    x_seen, d_seen = x_rms / x_gain, d_rms / d_gain
    quantized_auto = np.full(len(auto), quantizer.output_power(float(x_seen[0]) ** 2))
    if len(auto) > 1:
        quantized_auto[1:] = quantized_covariance(quantizer, auto[1:] / auto[0], x_seen, x_seen)
    quantized_cross = quantized_covariance(
        quantizer, cross / (x_rms * d_rms), x_seen, d_seen[:1] if auto_gain else d_seen
    )
    powers = [quantizer.output_power(float(rms) ** 2) for rms in d_seen[: 1 if auto_gain else None, 0]]
    return x_gain**2 * quantized_auto, x_gain * d_gain * quantized_cross, d_gain[:, 0] ** 2 * np.array(powers)
