"""Test the correlation of quantized signals against the arcsine law and numerical integration."""

import numpy as np
import pytest
from scipy import stats

from dqalms import lloyd_max
from dqalms.adc.quantized_correlation import correlation_table, quantized_covariance, van_vleck_correction


def integrated(quantizer, c, first=1.0, second=1.0):
    """Return E[Q(a)·Q(b)], by Gauss-Legendre quadrature over a and a closed form for b given a."""
    edges = np.r_[-9, quantizer.thresholds / first, 9].clip(-9, 9)
    nodes, weights = np.polynomial.legendre.leggauss(2048 // len(quantizer.labels))
    half = np.diff(edges)[:, None] / 2
    u = edges[:-1, None] + half * (1 + nodes)
    above = stats.norm.cdf((c * u[..., None] - quantizer.thresholds / second) / np.sqrt(1 - c**2))
    given = quantizer.labels[0] + above @ np.diff(quantizer.labels)
    return np.sum(quantizer.labels[:, None] * given * stats.norm.pdf(u) * half * weights)


def test_one_bit_follows_the_arcsine_law():
    c, after = correlation_table(lloyd_max(1))
    assert after == pytest.approx(2 / np.pi * np.arcsin(c), abs=1e-9)
    q = np.linspace(-1, 1, 1001)
    assert q + van_vleck_correction(lloyd_max(1), q) == pytest.approx(np.sin(np.pi / 2 * q), abs=3e-5)


@pytest.mark.parametrize("bits", range(2, 9))
def test_the_correction_undoes_the_quantizer(bits):
    quantizer = lloyd_max(bits).rescaled()
    c = np.array([-0.9, -0.3, 0.0, 0.1, 0.6, 0.99])
    measured = np.array([integrated(quantizer, each) for each in c])
    restored = measured + van_vleck_correction(lloyd_max(bits), measured)
    assert restored == pytest.approx(c, abs=1e-2 * quantizer.distortion)
    assert (np.diff(correlation_table(lloyd_max(bits))[1]) > 0).all()


def test_a_correlation_past_one_is_left_alone():
    assert van_vleck_correction(lloyd_max(2), np.array([-1.3, -1.0, 1.0, 7.0])) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("bits", [1, 2, 3, 6])
@pytest.mark.parametrize(("first", "second"), [(1.0, 1.0), (0.5, 2.0), (3.0, 3.0)])
def test_the_series_holds_for_any_variances(bits, first, second):
    quantizer, c = lloyd_max(bits), np.array([-0.95, 0.2, 0.7])
    series = quantized_covariance(quantizer, c, np.array([first]), np.array([second]))
    assert series == pytest.approx([integrated(quantizer, each, first, second) for each in c], rel=1e-4)


def test_complex_signals_are_corrected_part_by_part():
    quantizer, c = lloyd_max(2).rescaled(), 0.7 - 0.5j
    a, other = np.random.default_rng(0).normal(0, np.sqrt(0.5), (2, 800_000)).view(complex)
    b = np.conj(c) * a + np.sqrt(1 - abs(c) ** 2) * other
    measured = np.array([np.mean(quantizer(a) * quantizer(b).conj())])
    assert abs(measured[0] - c) > 0.05
    assert measured + van_vleck_correction(lloyd_max(2), measured) == pytest.approx([c], abs=4e-3)
    expected = quantized_covariance(quantizer, np.array([c]), np.ones(1), np.ones(1))
    assert measured == pytest.approx(expected, abs=4e-3)
