"""Test the smooth prior against the formulas of Gaussian process regression, written out in full."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal
from support import misalignment_db

from dqalms.validation.smooth_prior import BEFORE_ONSET, Prior, SmoothModel
from dqalms.validation.statistics import CorrelationSums

priors = st.builds(Prior, st.floats(0.01, 10), st.floats(2, 30), st.floats(0.2, 100), st.integers(0, 5))


def kernel(prior, lags):
    """Return the prior covariance over the noise's power."""
    since = np.arange(lags) - prior.onset
    envelope = np.where(since < 0, BEFORE_ONSET, np.exp(-since / prior.decay))
    correlation = np.exp(-np.abs(since[:, None] - since) / prior.smoothness) * np.outer(
        since >= 0, since >= 0
    )
    np.fill_diagonal(correlation, 1)
    return np.outer(envelope, envelope) * correlation / prior.ridge


def measured(rng, rows, response, noise):
    """Return the model of a measurement with noise, its regressors and its d, both without their means."""
    lags, draw = len(response), lambda n: rng.standard_normal(n * response.itemsize // 8).view(response.dtype)
    x = draw(rows + lags)
    regressors = sliding_window_view(x, lags)[1:, ::-1]
    d = regressors @ response + noise * draw(rows) + 3
    model = SmoothModel(CorrelationSums.of(0, x, d, np.ones(rows, bool)).centred(), rows)
    return model, regressors - regressors.mean(axis=0), d - d.mean()


@settings(max_examples=40)
@given(priors, priors, st.integers(8, 60), st.sampled_from([0.8, 0.8j]))
def test_the_fit_its_variance_and_its_likelihood_are_those_of_the_formulas(prior, other, rows, pole):
    model, regressors, d = measured(np.random.default_rng(rows), rows, pole ** np.arange(20.0), 0.1)

    def outputs(prior):
        return regressors @ kernel(prior, 20) @ regressors.conj().T + np.eye(rows)

    def cost(prior):
        left = np.vdot(d, np.linalg.solve(outputs(prior), d)).real
        return (rows - 1) * np.log(left) + np.linalg.slogdet(outputs(prior))[1]

    fit, gain = model.fit(prior), kernel(prior, 20) @ regressors.conj().T @ np.linalg.inv(outputs(prior))
    assert fit.response == pytest.approx(gain @ d, abs=1e-8)
    assert fit.parameters == pytest.approx(np.trace(regressors @ gain).real, abs=1e-6)
    covariance = fit.noise * (np.eye(20) - gain @ regressors) @ kernel(prior, 20)
    fourier = np.fft.fft(np.eye(20), 64)
    assert fit.variance(64) == pytest.approx(np.diag(fourier.T @ covariance @ fourier.conj()).real, rel=1e-5)
    assert model._cost(prior) - model._cost(other) == pytest.approx(cost(prior) - cost(other), abs=1e-5)


@pytest.mark.parametrize("lags", [100, 2000])
def test_it_finds_the_decay_and_the_dead_time_from_fewer_samples_than_lags(lags):
    decay, onset = lags / 8, lags // 20
    response = signal.lfilter([1], [1, -np.exp(-1 / decay)], 1.0 * (np.arange(lags) == onset))
    model, _, _ = measured(np.random.default_rng(0), int(0.8 * lags), response, 0.1)
    fit = model.fit(model.best_prior())
    assert fit.prior.decay == pytest.approx(decay, rel=0.3)
    assert fit.prior.onset == pytest.approx(onset, abs=lags / 500)
    assert misalignment_db(fit.response, response) < -20
