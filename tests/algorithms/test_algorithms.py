"""Test the algorithms against independent answers: padasip, plain loops and the published values."""

import numpy as np
import padasip
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.echo import centred
from rigs.nodes import ArraySource, run_alone
from scipy import signal, special
from support import misalignment_db

import dqalms
from dqalms.adc.converter import Adc
from dqalms.node import Node
from dqalms.scenario.preset import published
from dqalms.signals.filters import OnePole, RunningMean
from dqalms.signals.simulated import SimulatedSource
from dqalms.signals.source import InputInfo
from dqalms.signals.true_system import TrueSystem
from dqalms.theory.closed_forms import operation_counts, theory_line
from dqalms.theory.stability import step_bounds

PLAIN = {"gain": "fixed", "algorithm.normalised": False}


def recorded(samples=3000, taps=6, seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    x, h = rng.standard_normal(samples), rng.standard_normal(taps) / np.sqrt(taps)
    return x, signal.lfilter(h, 1, x) + noise * rng.standard_normal(samples), h


def regressors(x, taps):
    return np.lib.stride_tricks.sliding_window_view(np.pad(x, (taps - 1, 0)), taps)[:, ::-1]


@pytest.mark.parametrize("every", [1, 5, 64, 200])
def test_one_agent_at_full_resolution_is_padasips_lms(every):
    x, d = centred(*recorded(1003, noise=0.3)[:2])
    theirs = padasip.filters.FilterLMS(6, mu=0.02, w="zeros")
    theirs.run(d, regressors(x, 6))
    ours = dqalms.identify(x, d, taps=6, bits="full", step_size=0.02, exchange_every=every, **PLAIN)
    assert ours.estimates[0] == pytest.approx(theirs.w, abs=1e-12)


def papers_quantizer(bits):
    """Return thresholds and labels from Lloyd's iteration, scaled by α for unit output power."""
    labels = np.linspace(-1, 1, 2**bits)
    for _ in range(2000):
        tau = np.r_[-np.inf, (labels[1:] + labels[:-1]) / 2, np.inf]
        mass = np.diff(special.ndtr(tau))
        labels = -np.diff(np.exp(-(tau**2) / 2)) / np.sqrt(2 * np.pi) / mass
    return tau, labels / np.sqrt(mass @ labels**2)


# For the line 1 - 2 - 3 - 4 with the link 2 - 4 added, worked out by hand as 1 / max(n_k, n_l).
EDGES = [[1, 2], [2, 3], [3, 4], [2, 4]]
METROPOLIS = np.array([[9, 3, 0, 0], [3, 3, 3, 3], [0, 3, 5, 4], [0, 3, 4, 5]]) / 12


def papers_recursion(scenario):
    """Run the paper's equations as printed, sample by sample. Only the signals come from dqalms."""
    n, taps, bits = scenario.network.nodes, scenario.system.taps, scenario.adc.bits
    x, d = (a[:, 0] for a in SimulatedSource(scenario, range(n)).read(scenario.iterations))
    rho, parts = np.pi * np.sqrt(3) / 2 * 2.0 ** (-2 * bits), 2 if scenario.is_complex else 1
    tau, labels = (each / np.sqrt(parts) for each in papers_quantizer(bits))

    def q(signal):
        real, imag = (labels[np.digitize(part, tau) - 1] for part in (signal.real, signal.imag))
        return real + 1j * imag if scenario.is_complex else real

    x_q, d_q = [regressors(q(row), taps) for row in x], q(d)
    w, truth, curve = np.zeros((n, taps), scenario.dtype), TrueSystem(scenario).at(0)[0], []
    for i in range(scenario.iterations):
        for k in range(n):
            variance = np.average(abs(x_q[k][: i + 1, 0]) ** 2, weights=0.99 ** np.arange(i, -1, -1)) + rho
            spread = 2 * variance / parts
            g = labels @ -np.diff(np.exp(-(tau**2) / spread)) / np.sqrt(np.pi * spread)
            beta = g * variance / (g * variance + rho)
            error = d_q[k, i] - beta * np.vdot(w[k], x_q[k][i])
            w[k] += 0.05 * beta * x_q[k][i] * np.conj(error)
        if (i + 1) % scenario.network.exchange_every == 0:
            w = METROPOLIS @ w
            curve.append(np.mean(np.sum(abs(w - truth) ** 2, axis=1)))
    return 10 * np.log10(curve), w


@pytest.mark.parametrize(
    ("kind", "bits", "every"), [("complex", 1, 1), ("real", 2, 1), ("complex", 3, 16), ("real", 3, 4)]
)
def test_the_simulator_is_the_papers_recursion(kind, bits, every):
    options = {"signal.kind": kind, "bits": bits, "exchange_every": every}
    scenario = dqalms.load_scenario(network={"edges": EDGES}, iterations=160, **options)
    curve, w = papers_recursion(scenario)
    result = dqalms.simulate(scenario)
    assert result.msd_db == pytest.approx(curve, abs=1e-9)
    assert result.estimates == pytest.approx(w, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("curve", [name for name in published()["steady_state_db"] if name != "theory"])
def test_the_published_steady_states_are_reproduced(curve):
    name, bits = curve.split()
    options = {"algorithm": name, "bits": bits if bits == "full" else int(bits), "trials": 40}
    printed = published()["steady_state_db"][curve]
    plain = dqalms.simulate(adc={"rescale_labels": False}, **options)
    assert plain.steady_state_msd_db == pytest.approx(printed, abs=1)
    # The published 1-bit curve fits labels that are not rescaled. With them the theory gives −13.0 dB.
    expected = -13.0 if curve == "dqa-lms 1" else printed
    assert dqalms.simulate(**options).steady_state_msd_db == pytest.approx(expected, abs=1)


def test_the_closed_forms_are_the_papers():
    assert 10 * np.log10(theory_line(dqalms.load_scenario())) == pytest.approx(-31.55, abs=0.01)
    counts = {"multiplications": 7 * 8 + 16 + 6, "additions": 7 * 8 + 8, "divisions": 10, "exponentials": 8}
    assert operation_counts(taps=8, neighbourhood=5, bits=3) == counts
    white = dqalms.load_scenario(bits="full", signal={"correlation": 0, "input_variance": 4})
    assert (step_bounds(white, 0).mean, step_bounds(white, 0).mean_square) == pytest.approx((0.5, 0.0625))


def test_a_declared_variance_gives_the_offline_gain():
    options = {"bits": 1, "trials": 10, "signal": {"correlation": 0, "input_variance": 1}}
    online = dqalms.simulate(**options).estimate
    # At one bit the online estimate is the constant 1 + ρ.
    same = dqalms.simulate(**options, algorithm={"variance": 1 + np.pi * np.sqrt(3) / 8}).estimate
    assert same == pytest.approx(online, abs=1e-12)
    assert np.linalg.norm(
        dqalms.simulate(**options, algorithm={"variance": 1}).estimate
    ) > 1.05 * np.linalg.norm(online)


def test_simulated_signals_follow_the_model():
    options = {"correlation": 0.8, "input_variance": 2, "noise_variance": 0.1}
    scenario = dqalms.load_scenario(
        nodes=1, signal=options, system={"response": [1, 0], "response_imag": [0, 2]}
    )
    x, d = (a[0, 0] for a in SimulatedSource(scenario, [0]).read(200_000))
    assert np.var(signal.lfilter([1, -0.8], 1, x)) == pytest.approx(2, rel=0.02)
    assert np.var(d - signal.lfilter([1, 2j], 1, x)) == pytest.approx(0.1, rel=0.02)
    assert dqalms.simulate(scenario, bits="full", step_size=0.01).impulse_response == pytest.approx(
        [1, 2j], abs=0.1
    )


@settings(max_examples=25)
@given(st.integers(1, 300), st.sampled_from([1, 3, 32]), st.sampled_from(["fixed", "auto"]), st.booleans())
def test_results_do_not_depend_on_the_size_of_a_read(chunk, every, gain, normalised):
    options = {"algorithm.normalised": normalised, "exchange_every": every, "gain": gain}
    scenario = dqalms.load_scenario(nodes=1, trials=2, iterations=400, **options)
    node = Node(scenario, [0], chunk_rounds=chunk)
    assert run_alone(node, scenario.rounds)[0, 0] == pytest.approx(
        dqalms.simulate(scenario).estimate, abs=1e-12
    )


@given(st.floats(-0.999, 0.999), st.integers(1, 99))
def test_the_one_pole_filter_is_scipys(pole, cut):
    x, ours = np.random.default_rng(0).standard_normal(100), OnePole(pole)
    assert np.r_[ours.push(x[:cut]), ours.push(x[cut:])] == pytest.approx(signal.lfilter([1], [1, -pole], x))


def test_the_running_power_is_an_exponential_average_divided_by_its_total_weight():
    x, forgetting = np.random.default_rng(0).random(300), 0.99
    average = signal.lfilter([1 - forgetting], [1, -forgetting], x)
    assert RunningMean(forgetting).push(x) == pytest.approx(average / (1 - forgetting ** np.arange(1, 301)))


@given(st.floats(0.5, 1), st.integers(1, 999))
def test_the_running_mean_skips_masked_samples(forgetting, cut):
    rng, ours = np.random.default_rng(0), RunningMean(forgetting)
    x, mask = rng.random(1000), rng.random(1000) < 0.7
    means = np.r_[ours.push(x[:cut], mask[:cut]), ours.push(x[cut:], mask[cut:])]
    total, weight = signal.lfilter([1], [1, -forgetting], [x[mask], np.ones(mask.sum())])
    assert means[mask] == pytest.approx(total / weight)


@pytest.mark.parametrize(("x_scale", "d_scale"), [(3e4, 3e4), (1e-6, 1), (1e3, 1e-3)])
def test_auto_gain_gives_the_answer_in_the_inputs_own_units(x_scale, d_scale):
    x, d, h = recorded(10_000)
    scaled = dqalms.identify(x * x_scale, d * d_scale, taps=6).estimate * x_scale / d_scale
    assert scaled == pytest.approx(dqalms.identify(x, d, taps=6).estimate, abs=1e-9)
    assert misalignment_db(scaled, h) < -18


def test_the_gain_is_one_number_a_block_and_the_samples_have_b_bits():
    x, d, _ = recorded(256)
    adc = Adc(ArraySource(x, d), InputInfo("recording"), taps=4, end=256)
    adc.configure(dqalms.lloyd_max(2), auto_gain=True)
    block, _ = adc.read(256)
    assert block.x.gain.reshape(4, 64) == pytest.approx(
        np.repeat(np.sqrt((x**2).reshape(4, 64).mean(1)), 64).reshape(4, 64)
    )
    assert np.unique(block.x.labels().round(9)) == pytest.approx(dqalms.lloyd_max(2).labels)
    assert adc.hits.sum() == 256


def test_silence_and_gaps_pause_adaptation():
    x, _, h = recorded(6400)
    # With these zeros, removing the means changes neither x nor d.
    x[6300:6400] = 0
    x[:6280] -= x.sum() / 6280
    d = signal.lfilter(h, 1, x)
    before = dqalms.identify(x, d, taps=6, bits="full", exchange_every=64).estimate
    unrelated = centred(d[:640])[0]
    quiet = dqalms.identify(
        np.r_[x, np.zeros(640)], np.r_[d, unrelated], taps=6, bits="full", exchange_every=64
    )
    assert quiet.estimate == pytest.approx(before, abs=1e-12)
    x[6380:6390], d[6320] = np.nan, np.nan
    assert dqalms.identify(x, d, taps=6, bits="full").estimate == pytest.approx(h, abs=1e-9)


@pytest.mark.parametrize("gain", ["auto", "fixed"])
@pytest.mark.parametrize("first", [1e-18, 1e-9, 1e-4])
def test_a_signal_that_begins_at_a_zero_crossing_is_not_thrown_off_by_its_first_sample(first, gain):
    x = np.sin(0.04 * np.pi * np.arange(20_000))
    x[0] = first
    d = x / 2 + 0.01 * np.random.default_rng(0).standard_normal(len(x))
    assert np.linalg.norm(dqalms.identify(x, d, bits="full", gain=gain).estimate) < 0.5


def test_at_full_resolution_the_gain_makes_no_difference_to_a_simulated_run():
    options = {
        "bits": "full",
        "trials": 50,
        "iterations": 20,
        "algorithm.normalised": True,
        "signal.kind": "real",
    }
    auto, fixed = (dqalms.simulate(gain=gain, **options) for gain in ("auto", "fixed"))
    assert auto.msd_db == pytest.approx(fixed.msd_db, abs=1e-9)


def test_the_noise_before_a_recording_begins_leaves_no_trace():
    tone = np.sin(np.arange(6400) * np.pi / 8)  # it leaves most bands unexcited
    hiss = np.random.default_rng(1).standard_normal((6400, 2)) * [1e-4, 0.1]
    np.save("late.npy", np.r_[hiss, np.c_[tone, np.roll(tone, 2) / 2]])
    np.save("prompt.npy", np.load("late.npy")[6400:])
    late, prompt = (
        dqalms.simulate(inputs=[{"recording": f"{name}.npy"}], taps=6) for name in ("late", "prompt")
    )
    assert misalignment_db(late.estimate, prompt.estimate) < -15


def test_the_fit_is_the_signal_to_noise_ratio_when_the_filter_is_right():
    x, d, h = recorded(40_000, noise=0.1)
    result = dqalms.identify(x, np.r_[np.zeros(9), d[:-9]], taps=6, delay=9, bits="full", step_size=0.01)
    assert result.fit_db == pytest.approx(10 * np.log10(1 + h @ h / 0.01), abs=0.2)
    assert result.steady_state_msd_db is None


def test_divergence_is_an_error_that_gives_the_bound():
    with pytest.raises(dqalms.DivergenceError, match=r"well below 0\.2"):
        dqalms.simulate(step_size=5)


def test_one_unstable_agent_restarts_and_does_not_spoil_the_rest():
    result = dqalms.simulate(step_size=[50] + [0.05] * 19)
    assert [agent["restarts"] > 0 for agent in result.summary["agents"]] == [True] + [False] * 19
    assert result.steady_state_msd_db < -15
    assert "agent-01 blew up" in result.warnings[-1]


@pytest.mark.parametrize(
    ("x", "d"),
    [([1, 2], [1]), ("ab", "cd"), (np.ones((99, 2)), np.ones((99, 2))), ([1.0] * 9, [1.0] * 9), ([], [])],
)
def test_unusable_arrays_are_refused(x, d):
    with pytest.raises(dqalms.InputError):
        dqalms.identify(x, d)
