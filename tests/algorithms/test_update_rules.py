"""Test the interface for update rules, and the fast paths against the equations as printed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.nodes import ArraySource, run_alone

import dqalms
from dqalms import compiled
from dqalms.algorithms import ALGORITHMS, Algorithm, UpdateRule
from dqalms.algorithms.dlms import Dlms
from dqalms.algorithms.lms_family import BlockLms, PrecomputedLms
from dqalms.loading.building import build_scenario, collect_settings
from dqalms.node import Node
from dqalms.signals.source import InputInfo


@pytest.mark.parametrize("name", ["dlms", "dqa-lms"])
@pytest.mark.parametrize(
    ("trials", "every", "path"),
    [(1, 1, PrecomputedLms), (40, 1, PrecomputedLms), (2, 5, PrecomputedLms), (2, 70, BlockLms)],
)
@settings(max_examples=8)
@given(
    bits=st.sampled_from([1, 3, "full"]), kind=st.sampled_from(["real", "complex"]), normalised=st.booleans()
)
def test_each_fast_path_equals_the_printed_update(name, trials, every, path, bits, kind, normalised):
    options = {"signal.kind": kind, "algorithm.normalised": normalised, "exchange_every": every}
    scenario = dqalms.load_scenario(
        algorithm=name, nodes=1, trials=trials, bits=bits, iterations=200, **options
    )
    compiled.use(False)
    fast, printed = Node(scenario, [0]), Node(scenario, [0])
    assert isinstance(fast.pipeline.update_rule.fast_path, path)
    printed.pipeline.update_rule.fast_path = None
    expected = run_alone(printed, scenario.rounds)
    assert np.linalg.norm(expected) > 0.1
    assert run_alone(fast, scenario.rounds) == pytest.approx(expected, abs=1e-12)


@settings(max_examples=12)
@given(
    taps=st.sampled_from([96, 300]),
    every=st.sampled_from([701, 4200]),
    is_complex=st.booleans(),
    outlier=st.sampled_from([1.0, 1e12]),
)
def test_the_running_sums_equal_the_printed_update_even_after_an_outlier(taps, every, is_complex, outlier):
    compiled.use(False)
    x = np.random.default_rng(taps).standard_normal(2 * 8400)
    x = x.view(complex) if is_complex else x[:8400]
    d = np.convolve(x, [0.5, 0.3j if is_complex else 0.3])[: len(x)]
    x[3000:3010], x[3100] = (
        np.nan,
        outlier,
    )  # the step's floor ignores samples just after a gap
    info = InputInfo("recording", length=len(x), is_complex=is_complex)
    options = {"nodes": 1, "taps": taps, "exchange_every": every, "bits": "full", "algorithm": "dlms"}
    scenario = build_scenario(collect_settings(None, options), [info])
    fast, printed = (Node(scenario, [0], ArraySource(x, d), info) for _ in range(2))
    printed.pipeline.update_rule.fast_path = None
    expected = run_alone(printed, scenario.rounds)
    assert abs(expected[0, 0, 0]) > 0.25
    assert run_alone(fast, scenario.rounds) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("name", ["dlms", "dqa-lms"])
def test_the_default_simulation_runs_the_printed_update(name, monkeypatch):
    monkeypatch.setattr(ALGORITHMS[name], "update", lambda self, w, x, d: w.copy())
    assert not dqalms.simulate(algorithm=name, iterations=20).estimate.any()


def test_a_variant_of_lms_is_not_bypassed_by_the_fast_paths(monkeypatch):
    class Idle(Dlms):
        def update(self, w, x, d):
            return w.copy()

    monkeypatch.setitem(ALGORITHMS, "idle", Idle)
    assert not dqalms.simulate(algorithm="idle", nodes=1, iterations=20).estimate.any()


def test_a_new_rule_learns_and_gets_neither_the_bounds_nor_the_model_of_lms(monkeypatch):
    class SignError(UpdateRule):
        def update(self, w, x, d):
            e = d - np.vecdot(w, x)
            return w + self.step_size * x * np.sign(e).conj()[..., None]

    monkeypatch.setitem(ALGORITHMS, "sign-error", SignError)
    assert dqalms.simulate(algorithm="sign-error", bits="full", step_size=0.01).steady_state_msd_db < -25
    assert dqalms.simulate(algorithm="sign-error", step_size=0.5, iterations=10).warnings == []
    assert "stability bound" in dqalms.simulate(step_size=0.5, iterations=10).warnings[0]
    prediction = dqalms.predict(algorithm="sign-error")
    assert (prediction.step_bound_mean, prediction.reason) == (None, "There is no model for sign-error.")
    assert issubclass(SignError, Algorithm)
