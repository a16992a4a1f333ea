"""Test the mathematics of codes against SciPy, and the uniform quantizer against Max's table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dqalms.adc.code_correlation import GaussianSignal, correlation_of, covariance_table
from dqalms.adc.quantizer import uniform
from dqalms.algorithms.interval_lms import cell_moments
from dqalms.signals.codes import CodeCounts, Converter


def described(converter, mean, deviation):
    shares = np.diff(stats.norm(mean, deviation).cdf([-np.inf, *converter.thresholds, np.inf]))
    return GaussianSignal.of(converter, 1e9 * shares)


@pytest.mark.parametrize("correlation", [-0.9, -0.3, 0.05, 0.6, 0.95])
@pytest.mark.parametrize(
    ("first", "second"), [((0.0,), (0.0,)), ((0.6,), (0.2,)), ((-1.0, 0.1, 0.7), (-0.5, 0.0, 0.2, 1.5))]
)
def test_the_covariance_of_labels_gives_back_the_correlation(first, second, correlation):
    a, b, joint = (
        Converter(first),
        Converter(second),
        stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]),
    )
    covariance = sum(
        step_a * step_b * (joint.cdf([u, v]) - stats.norm.cdf(u) * stats.norm.cdf(v))
        for u, step_a in zip(first, np.diff(a.labels), strict=True)
        for v, step_b in zip(second, np.diff(b.labels), strict=True)
    )
    table = covariance_table(described(a, 0, 1), described(b, 0, 1))
    assert correlation_of(np.array([covariance]), table) == pytest.approx([correlation], abs=1e-3)


@given(mean=st.floats(-1, 1), deviation=st.floats(0.4, 3))
def test_two_thresholds_give_the_level_whatever_the_offset(mean, deviation):
    assert described(Converter((-0.3, 0.8)), mean, deviation).deviation == pytest.approx(
        [deviation], rel=1e-6
    )


def test_one_threshold_gives_the_level_only_away_from_zero():
    assert described(Converter((0.6,)), 0, 2).deviation == pytest.approx([2])
    assert described(Converter((0.6,), rms=3), 0.5, 2).deviation == [3]
    assert np.isnan(described(Converter((0.0,)), 0.3, 2).deviation)
    assert np.isnan(described(Converter((2.5,)), 2.6, 1).deviation)


@given(a=st.floats(-4, 4) | st.just(-np.inf), width=st.floats(1e-3, 9))
def test_the_moments_of_a_cell_are_those_of_a_truncated_gaussian(a, width):
    b = max(a, -4) + width
    for low, high in ((a, b), (-b, -a)):
        mean, variance = stats.truncnorm.stats(low, high)
        assert cell_moments(low, high) == pytest.approx((mean, variance + mean**2 - 1), abs=1e-5)


def test_a_cell_far_from_the_prediction_counts_as_four_deviations_away():
    assert cell_moments(1e6, np.inf) == cell_moments(4, np.inf)
    assert cell_moments(-np.inf, -1e6)[0] == pytest.approx(-4.2256, abs=1e-4)


# J. Max, "Quantizing for minimum distortion", 1960, table II.
@pytest.mark.parametrize(
    ("bits", "step", "distortion"),
    [(1, 1.596, 0.3634), (2, 0.9957, 0.1188), (3, 0.5860, 0.03744), (4, 0.3352, 0.01154)],
)
def test_the_uniform_quantizer_is_the_published_one(bits, step, distortion):
    assert np.diff(uniform(bits).labels) == pytest.approx(step, rel=1e-3)
    assert uniform(bits).distortion == pytest.approx(distortion, rel=1e-3)


@pytest.mark.parametrize(
    "codes",
    [
        [0, 1],
        [-1, 1],
        [-1, 0],
        [0, 1, 2],
        [-1, 0, 1],
        [0, 1, 2, 3],
        [-2, -1, 0, 1],
        [-3, -1, 1, 3],
        range(-4, 4),
    ],
)
def test_unsigned_signed_and_odd_codes_name_the_cells_in_order(codes):
    converter, samples = Converter(tuple(range(len(codes) - 1))), np.array([*codes, *codes, 99.0])
    counts = CodeCounts(converter)
    counts.add(samples)
    labels = counts.numbering().labels(samples, converter)
    assert converter.cells(labels[: len(codes)]).tolist() == list(range(len(codes)))
    assert np.isnan(labels[-1])
