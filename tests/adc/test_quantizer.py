import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from dqalms import InputError, lloyd_max

# J. Max, "Quantizing for minimum distortion", 1960: positive thresholds, positive levels, distortion.
MAX_1960 = {
    1: ([0], [np.sqrt(2 / np.pi)], 0.3634),
    2: ([0, 0.9816], [0.4528, 1.510], 0.1175),
    3: ([0, 0.5006, 1.050, 1.748], [0.2451, 0.7560, 1.344, 2.152], 0.03454),
    4: (
        [0, 0.2582, 0.5224, 0.7996, 1.099, 1.437, 1.844, 2.401],
        [0.1284, 0.3881, 0.6568, 0.9424, 1.256, 1.618, 2.069, 2.733],
        0.009497,
    ),
    5: (
        [0, 0.132, 0.2648, 0.3991, 0.5359, 0.6761, 0.821, 0.9718,
         1.13, 1.299, 1.482, 1.682, 1.908, 2.174, 2.505, 2.977],
        [0.0659, 0.1981, 0.3314, 0.4668, 0.605, 0.7473, 0.8947, 1.049,
         1.212, 1.387, 1.577, 1.788, 2.029, 2.319, 2.692, 3.263],
        0.002499,
    ),
}  # fmt: skip


def over_cells(thresholds, integrand, deviation=1.0):
    def weighted(x):
        return integrand(x) * np.exp(-0.5 * (x / deviation) ** 2) / (deviation * np.sqrt(2 * np.pi))

    edges = [-np.inf, *thresholds, np.inf]
    return np.array([integrate.quad(weighted, a, b, epsabs=1e-14)[0] for a, b in itertools.pairwise(edges)])


@pytest.mark.parametrize("bits", MAX_1960)
def test_the_design_matches_maxs_table(bits):
    thresholds, levels, distortion = MAX_1960[bits]
    quantizer, tolerance = lloyd_max(bits), 5e-4 if bits <= 3 else 3e-3
    assert quantizer.thresholds[-len(thresholds) :] == pytest.approx(thresholds, abs=tolerance)
    assert quantizer.labels[-len(levels) :] == pytest.approx(levels, abs=tolerance)
    assert quantizer.distortion == pytest.approx(distortion, rel=3e-3)


@pytest.mark.parametrize("bits", range(1, 9))
def test_labels_are_centroids_and_thresholds_lie_midway(bits):
    q = lloyd_max(bits)
    centroids = over_cells(q.thresholds, lambda x: x) / over_cells(q.thresholds, lambda x: 1)
    assert q.labels == pytest.approx(centroids, abs=1e-7)
    assert q.thresholds == pytest.approx((q.labels[1:] + q.labels[:-1]) / 2, abs=1e-10)


@pytest.mark.parametrize("bits", [1, 2, 3, 6])
@pytest.mark.parametrize("variance", [0.2, 1.0, 3.0])
def test_the_bussgang_gain_matches_integration_for_real_and_complex_signals(bits, variance):
    q = lloyd_max(bits).rescaled()
    real = q.labels @ over_cells(q.thresholds, lambda x: x, np.sqrt(variance)) / variance
    part = q.labels / np.sqrt(2) @ over_cells(q.thresholds / np.sqrt(2), lambda x: x, np.sqrt(variance / 2))
    assert q.bussgang_gain(variance) == pytest.approx(real, rel=1e-8)
    assert q.bussgang_gain(variance) == pytest.approx(2 * part / variance, rel=1e-8)


@pytest.mark.parametrize("bits", [1, 3, 8])
def test_rescaled_labels_give_unit_power(bits):
    q = lloyd_max(bits).rescaled()
    even = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    assert np.mean(q(even) ** 2) == pytest.approx(1, abs=2e-4)
    assert np.mean(abs(q((even + 1j * even[::-1]) / np.sqrt(2))) ** 2) == pytest.approx(1, abs=2e-4)


@given(st.integers(1, 8), st.integers(0, 2**32), st.sampled_from([7, 2000]))
def test_a_sample_gets_its_nearest_label(bits, seed, size):
    q, x = lloyd_max(bits), 2 * np.random.default_rng(seed).standard_normal(size)
    assert np.array_equal(q(x), q.labels[abs(x[:, None] - q.labels).argmin(axis=1)])


@pytest.mark.parametrize("bits", [0, 9, 2.5, "full"])
def test_other_depths_are_refused(bits):
    with pytest.raises(InputError, match="1 to 8"):
        lloyd_max(bits)
