"""Test drls and dqa-rls against padasip, NumPy's least squares and the published values."""

import numpy as np
import padasip
import pytest
from rigs.echo import ECHO_PATH, echo, least_squares
from rigs.excitations import draw
from rigs.nodes import run_alone
from scipy import linalg
from support import ROOT, misalignment_db, shared

import dqalms
from dqalms.node import Node
from dqalms.signals.simulated import SimulatedSource

PUBLISHED = {
    "drls": {"full": -36.20, 1: -8.91, 2: -17.94, 3: -27.13},
    "dqa-rls": {1: -19.72, 2: -27.67, 3: -31.61},
}


@pytest.mark.parametrize("every", [1, 50])
def test_one_agent_at_full_resolution_is_padasips_rls(every):
    options = {"signal.kind": "real", "exchange_every": every, "iterations": 333}
    scenario = dqalms.load_scenario(algorithm="drls", nodes=1, bits="full", **options)
    x, d = (signal[0, 0] for signal in SimulatedSource(scenario, [0]).read(333))
    theirs = padasip.filters.FilterRLS(8, mu=0.99, eps=1.0, w="zeros")
    theirs.run(d, linalg.toeplitz(x, np.zeros(8)))
    assert dqalms.simulate(scenario).estimate == pytest.approx(theirs.w, abs=1e-10)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_the_fast_path_equals_the_printed_update(kind):
    options = {"signal.kind": kind, "exchange_every": 20, "iterations": 310, "trials": 2}
    scenario = dqalms.load_scenario(algorithm="dqa-rls", nodes=2, bits=2, **options)
    fast, printed = Node(scenario, [0, 1]), Node(scenario, [0, 1])
    assert fast.pipeline.update_rule.fast_path is not None
    printed.pipeline.update_rule.fast_path = None
    assert run_alone(fast, 16) == pytest.approx(run_alone(printed, 16), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bits"), [(name, bits) for name in PUBLISHED for bits in PUBLISHED[name]])
def test_the_published_steady_states_are_reached(name, bits):
    curve = dqalms.simulate(ROOT / "examples/rls-network.toml", algorithm=name, bits=bits, trials=40).msd_db
    ours = 10 * np.log10(np.mean(10 ** (curve[-200:] / 10)))
    assert -2 < ours - PUBLISHED[name][bits] < 1.5


def test_it_stays_stable_long_after_rounding_would_have_grown():
    result = dqalms.simulate(algorithm={"name": "dqa-rls", "forgetting": 0.9}, nodes=1, iterations=3000)
    assert result.steady_state_msd_db < -8


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_on_a_recording_it_is_least_squares_with_an_offset_in_any_units(scale):
    x = np.random.default_rng(0).standard_normal(4000)
    d = echo(x)[500:] + 0.03
    found = dqalms.identify(scale * x[500:], d, algorithm="drls", bits="full")
    assert misalignment_db(found.estimate * scale, least_squares(x[500:], d - 0.03, 64)) < -60


def test_it_keeps_the_bands_that_a_sweep_passed_early():
    case = draw("sweep up", "none", 1)
    levels = [
        case.misalignments_db(dqalms.identify(case.x, case.d, algorithm=a).estimate)[0]
        for a in ("dqa-rls", "dqa-lms")
    ]
    assert levels[0] < -20 < -10 < levels[1]


def test_empty_bands_stay_bounded():
    x = np.sin(0.3 * np.arange(200_000))
    assert np.linalg.norm(
        dqalms.identify(x, echo(x), algorithm="dqa-rls", bits="full").estimate
    ) < np.linalg.norm(ECHO_PATH)


@pytest.mark.parametrize("file", ["sweep.wav", "late_talk.wav", "square.csv"])
@pytest.mark.system
def test_it_comes_near_least_squares_on_the_known_faults(file):
    options = {"inputs": [{"recording": shared(f"faults/{file}")}], "algorithm": "dqa-rls"}
    full = dqalms.simulate(bits="full", **options)
    assert full.response_fit_db > full.least_squares.fit_db - 1
    if file.endswith("wav"):
        truth = np.pad(np.loadtxt(shared("faults/h48.txt")), (0, 16))
        assert misalignment_db(dqalms.simulate(**options).estimate, truth) <= -20
