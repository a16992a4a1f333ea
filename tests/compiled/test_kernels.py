"""Test the compiled kernels against the NumPy code that defines them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.nodes import ArraySource, run_alone
from scipy import signal

import dqalms
from dqalms import compiled
from dqalms.adc.converter import Adc
from dqalms.adc.quantized_correlation import van_vleck_correction
from dqalms.loading.building import build_scenario, collect_settings
from dqalms.node import Node
from dqalms.signals.filters import RunningMean, correlated, window_sums
from dqalms.signals.source import InputInfo

pytest.importorskip("numba", reason="needs the fast extra")

seeds = st.integers(0, 2**32 - 1)


def both(work):
    """Return the result of some work with NumPy alone, and then with the kernels."""
    results = []
    for is_on in (False, True):
        compiled.use(is_on)
        assert bool(compiled.kernels) == is_on
        results.append(work())
    return results


@given(seed=seeds, count=st.integers(1, 300), length=st.integers(1, 70))
def test_window_sums_stay_exact_after_a_huge_value(seed, count, length):
    values = np.random.default_rng(seed).random(count + length - 1)
    values[0] = 1e30
    for sums in both(lambda: window_sums(values, length)):
        assert sums == pytest.approx(np.convolve(values, np.ones(length), "valid"), rel=1e-13)


@given(seed=seeds, count=st.integers(1, 400), length=st.integers(1, 3000), is_shared=st.booleans())
def test_a_correlation_equals_numpys(seed, count, length, is_shared):
    rng = np.random.default_rng(seed)
    signals, templates = rng.standard_normal((2, count + length - 1)), rng.standard_normal((2, length))
    expected = [np.correlate(signals[0 if is_shared else k], templates[k]) for k in range(2)]
    for sums in both(lambda: correlated(signals[0] if is_shared else signals, templates)):
        assert sums == pytest.approx(np.array(expected), abs=1e-11)


@given(seed=seeds, forgetting=st.sampled_from([0.5, 0.99, 1 - 2.0**-17]), has_gaps=st.booleans())
def test_a_running_mean_goes_on_where_numpy_left_it(seed, forgetting, has_gaps):
    rng = np.random.default_rng(seed)
    values, counts = rng.random((3, 1, 1, 500)), rng.random((3, 1, 1, 500)) > 0.3 * has_gaps
    plain, switched = RunningMean(forgetting), RunningMean(forgetting)
    for k in range(3):
        compiled.use(False)
        expected = plain.push(values[k], counts[k] if has_gaps else None)
        compiled.use(k == 1)
        assert switched.push(values[k], counts[k] if has_gaps else None) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("bits", range(1, 9))
def test_the_quantizer_gives_the_same_samples_histogram_and_gain(bits):
    x = np.random.default_rng(bits).standard_cauchy(1024)
    x[:100], x[500] = 0, np.nan

    def convert():
        adc = Adc(ArraySource(x, x), InputInfo("recording", length=len(x)), 4, len(x))
        adc.configure(dqalms.lloyd_max(bits), auto_gain=True)
        return adc.read(len(x))[0].x.samples.tolist(), adc.hits.tolist()

    plain, fast = both(convert)
    assert plain == fast and sum(fast[1]) == len(x)
    plain, fast = both(lambda: dqalms.lloyd_max(bits).bussgang_gain(np.geomspace(1e-6, 1e6, 200)))
    assert fast == pytest.approx(plain, rel=1e-12)


@pytest.mark.parametrize("bits", [1, 3, 8])
def test_the_van_vleck_correction_agrees_also_outside_its_table(bits):
    values = np.r_[np.linspace(-1.1, 1.1, 2001), -1, 1, 1 - 1e-9, np.inf, -np.inf, np.nan]
    plain, fast = both(lambda: van_vleck_correction(dqalms.lloyd_max(bits), values))
    assert fast == pytest.approx(plain, abs=1e-14, nan_ok=True)


def awkward_signals(seed, taps, is_complex, count=12_000):
    """Return coloured noise whose level swells, with a silence, a gap and an outlier, and its echo."""
    rng = np.random.default_rng(seed)
    white = rng.standard_normal(2 * count).view(complex) if is_complex else rng.standard_normal(count)
    x = signal.lfilter([1], [1, -0.8], white) * (1.2 + np.sin(np.arange(count) / 300))
    x[3000:3500] = 0
    d = signal.lfilter(rng.standard_normal(taps) / np.sqrt(taps), 1, x) + 0.01 * rng.standard_normal(count)
    x[6000:6010], x[8000] = np.nan, 300
    return x, d


def learn(x, d, **options):
    info = InputInfo("recording", sample_rate=8000, length=len(x), is_complex=np.iscomplexobj(x))
    scenario = build_scenario(collect_settings(None, {"nodes": 1} | options), [info])
    node = Node(scenario, [0], ArraySource(x, d), info)
    with np.errstate(all="ignore"):
        run_alone(node, scenario.rounds)
    return node


@pytest.mark.parametrize("algorithm", ["dlms", "dqa-lms", "dqa-rls", "dqa-fdaf", "vanvleck"])
@settings(max_examples=8)
@given(
    seed=seeds,
    taps=st.sampled_from([1, 7, 130]),
    every=st.sampled_from([17, 64, 601]),
    bits=st.sampled_from([1, 3, 5, "full"]),
    is_complex=st.booleans(),
)
def test_a_whole_node_learns_and_scores_the_same(algorithm, seed, taps, every, bits, is_complex):
    x, d = awkward_signals(seed, taps, is_complex, count=9000)
    plain, fast = both(lambda: learn(x, d, algorithm=algorithm, taps=taps, exchange_every=every, bits=bits))
    assert plain.w.any()
    assert fast.w == pytest.approx(plain.w, abs=1e-9)
    scores = [np.concatenate([rows for _, rows in node.take_scores()]) for node in (plain, fast)]
    assert scores[1] == pytest.approx(scores[0], rel=1e-7, nan_ok=True)
    expected, found = plain.statistics(), fast.statistics()
    assert found.spectra == pytest.approx(expected.spectra, rel=1e-9)
    for theirs, ours in zip(expected.stretches, found.stretches, strict=True):
        assert np.r_[ours.auto, ours.cross] == pytest.approx(np.r_[theirs.auto, theirs.cross], abs=1e-8)


@pytest.mark.parametrize("step_size", [3.0, 1e6])  # the second overflows to NaN within a round
def test_a_divergence_is_caught_in_the_same_rounds(step_size):
    x, d = awkward_signals(0, 32, is_complex=False)
    plain, fast = both(lambda: learn(x, d, taps=32, exchange_every=512, step_size=step_size))
    assert fast.restarts.counts[0] == plain.restarts.counts[0] > 0
    assert np.isfinite(fast.w).all()


def test_several_agents_and_trials_of_a_simulation_agree(monkeypatch):
    results = []
    for choice in ("off", "on"):
        monkeypatch.setenv(compiled.SWITCH, choice)
        results.append(
            dqalms.simulate(nodes=3, trials=4, exchange_every=33, step_size=0.01, weights="adaptive")
        )
        assert bool(compiled.kernels) == (choice == "on")
    assert results[1].msd_db == pytest.approx(results[0].msd_db, abs=1e-9)
