"""Test the sufficient statistics and their least-squares solution against NumPy's lstsq."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from rigs.echo import ECHO_PATH, echo, noise_and_echo
from support import misalignment_db, must_reach, reached, shared

import dqalms
from dqalms.loading.plan import prepare
from dqalms.results.state import validate_run
from dqalms.scenario.schema import MAX_TAPS
from dqalms.signals.source import InputInfo
from dqalms.simulator import Simulator
from dqalms.validation.accumulator import LONGEST_PIECE, StatisticsAccumulator
from dqalms.validation.assessment import sum_stretches
from dqalms.validation.statistics import CorrelationSums, SufficientStatistics, margins
from dqalms.wire import BadMessage
from dqalms.wire.messages import MAX_STATISTICS_BYTES


def noise(rng, count, is_complex=False):
    return rng.standard_normal(2 * count).view(complex) if is_complex else rng.standard_normal(count)


@given(st.integers(2, 12), st.integers(1, 59), st.floats(0.3, 1), st.booleans())
def test_the_sums_are_those_of_the_regressors_whatever_the_gaps_and_cuts(lags, cut, share, is_complex):
    rng = np.random.default_rng([lags, cut])
    x, d, h = (noise(rng, n, is_complex) for n in (60 + lags, 60, lags - 1))
    whole = rng.random(60) < share
    sums = CorrelationSums.of(0, x[: lags + cut], d[:cut], whole[:cut]) + CorrelationSums.of(
        cut, x[cut:], d[cut:], whole[cut:]
    )
    sums = sums.compacted().centred().within(slice(1, lags))
    rows, wanted = sliding_window_view(x, lags)[1:, ::-1][whole, 1:], d[whole]
    rows, wanted = rows - rows.mean(axis=0), wanted - wanted.mean()
    assert sums.matrix() == pytest.approx(rows.conj().T @ rows, abs=1e-9)
    assert sums.times(h) == pytest.approx(rows.conj().T @ rows @ h, abs=1e-9)
    assert sums.residual(h) == pytest.approx(np.linalg.norm(wanted - rows @ h) ** 2)


@pytest.mark.parametrize(
    ("taps", "length", "delay", "is_complex"),
    [(5, 300, 0, False), (64, 70_000, 9, False), (8, 5000, 0, True), (600, 9000, 0, False)],
)
@pytest.mark.slow
def test_it_is_numpys_lstsq_with_an_offset_for_each_input(taps, length, delay, is_complex):
    rng = np.random.default_rng(taps)
    x, h = noise(rng, 2 * length, is_complex).reshape(2, -1) + 4, noise(rng, taps, is_complex)
    d = np.array([np.convolve(row, np.r_[np.zeros(delay), h])[:length] for row in x]) + np.array([[7], [-2]])
    d += noise(rng, 2 * length, is_complex).reshape(2, -1)
    x[0, length // 2], d[1, 100:110] = np.nan, np.nan
    found = dqalms.identify(x, d, taps=taps, delay=delay)

    rows = sliding_window_view(x[:, : length - delay], taps, axis=1)[..., ::-1]
    offsets = np.broadcast_to(np.eye(2)[:, None], (*rows.shape[:2], 2))
    rows, wanted = (
        np.concatenate([rows, offsets], axis=-1).reshape(-1, taps + 2),
        d[:, delay + taps - 1 :].ravel(),
    )
    whole = np.isfinite(rows).all(axis=1) & np.isfinite(wanted)
    rows, wanted = rows[whole], wanted[whole]
    assert found.least_squares.impulse_response == pytest.approx(
        np.linalg.lstsq(rows, wanted)[0][:taps], abs=1e-7
    )

    def left_by_offsets(signal):
        return np.linalg.lstsq(rows[:, taps:], signal)[1][0]

    for response, fit in (
        (found.impulse_response, found.response_fit_db),
        (found.least_squares.impulse_response, found.least_squares.fit_db),
    ):
        expected = 10 * np.log10(
            left_by_offsets(wanted) / left_by_offsets(wanted - rows[:, :taps] @ response)
        )
        assert fit == pytest.approx(expected, abs=1e-6)


def test_it_stays_small_where_x_leaves_bands_empty():
    x = np.sin(0.3 * np.arange(4000)) + 1e-6 * np.random.default_rng(0).standard_normal(4000)
    best = dqalms.identify(x, echo(x)).least_squares
    assert np.linalg.norm(best.impulse_response) < np.linalg.norm(ECHO_PATH)
    assert best.fit_db == pytest.approx(30, abs=0.5)


@pytest.mark.system
def test_it_has_the_gain_of_a_step():
    x = np.repeat([0.0, 50.0], [100, 1900])
    d = (
        21
        + np.convolve(x, 0.06 * 0.9 ** np.arange(64))[:2000]
        + np.random.default_rng(0).normal(0, 0.05, 2000)
    )
    assert dqalms.identify(x, d).least_squares.impulse_response.sum() == pytest.approx(0.6, rel=0.02)
    best = dqalms.simulate(inputs=[{"recording": shared("faults/step.csv")}]).least_squares
    assert misalignment_db(best.impulse_response, np.loadtxt(shared("faults/hstep.txt"))) < -20


@pytest.mark.parametrize(("taps", "gap_every"), [(64, 70), (8192, 9000)])
def test_the_statistics_stay_bounded_however_long_and_broken_the_input(taps, gap_every):
    accumulator, rng = (
        StatisticsAccumulator(taps, InputInfo("recording", is_complex=True, length=10**7), 8000),
        np.random.default_rng(0),
    )
    for _ in range(6):
        accumulator.add(
            noise(rng, 30_000, True),
            noise(rng, 30_000, True),
            np.arange(30_000) % gap_every > 0,
            np.zeros(taps),
        )
        assert len(accumulator.statistics().pack()) < 3_000_000 + taps * (MAX_STATISTICS_BYTES // MAX_TAPS)
    assert accumulator.statistics().stretches


def simulated(x, d, settings):
    simulator = Simulator(prepare({"network.nodes": 1} | settings, arrays=[(x, d)]))
    list(simulator.steps())
    return simulator.state()


STATE = simulated(*noise_and_echo(600, [1.0, 0.5]), {"system.taps": 2})
PACKED = STATE.agents[0].statistics.pack()


@must_reach(refused=20, solved=20)
@settings(max_examples=150)
@given(st.data())
def test_damaged_statistics_are_refused_or_validated_but_crash_nothing(data):
    version, fields = msgspec.msgpack.decode(PACKED)
    target = data.draw(st.sampled_from([fields, fields["stretches"][0]]))
    key = data.draw(st.sampled_from(sorted(target)))
    size = len(target[key]) // 8 if isinstance(target[key], bytes) else 1
    filled = st.floats().map(lambda value: np.full(size, value).tobytes())
    target[key] = data.draw(
        filled | st.none() | st.floats() | st.integers(0, 2**63) | st.binary() | st.just([])
    )
    try:
        statistics = SufficientStatistics.unpack(msgspec.msgpack.encode([version, fields]), 2, float)
    except BadMessage:
        reached("refused")
        return
    validation = validate_run(
        replace(STATE, agents=[replace(STATE.agents[0], statistics=statistics)])
    ).validation
    assert np.isfinite([validation.response_fit_db or 0, *np.ravel(validation.measured_bands)]).all()
    if validation.least_squares is not None:
        assert np.isfinite(validation.least_squares.impulse_response).all()
        reached("solved")


@pytest.mark.slow
def test_samples_that_the_verdict_has_no_room_for_are_told_of():
    x = np.random.default_rng(0).normal(size=240_000)
    d = np.convolve(x, [1, 0.5])[: len(x)]
    assert not any("too many gaps" in each for each in dqalms.identify(x, d, taps=1024).warnings)
    d[::1500] = np.nan
    assert any("too many gaps" in each for each in dqalms.identify(x, d, taps=1024).warnings)


@pytest.mark.parametrize("read", [1000, 2**15])
def test_the_long_pieces_of_a_long_recording_give_the_sums_and_spectra_of_all_its_samples(read):
    count, taps = 400_000, 16
    x, d = noise(np.random.default_rng(0), 2 * count).reshape(2, count)
    accumulator = StatisticsAccumulator(taps, InputInfo("recording", length=count), 8000)
    for start in range(0, count, read):
        accumulator.add(x[start : start + read], d[start : start + read], None, np.zeros(taps))
    statistics, first = accumulator.statistics(), margins(taps)[0]
    sums = sum_stretches(statistics.stretches).within(slice(first, first + taps))
    rows = sliding_window_view(x, taps)[:, ::-1]
    assert sums.matrix() == pytest.approx(rows.T @ rows, abs=1e-6)
    assert sums.cross == pytest.approx(rows.T @ d[taps - 1 :], abs=1e-6)
    assert statistics.stretches[-1].count <= LONGEST_PIECE  # so that a knock at the end still stands out
    frame = statistics.spectra.shape[1]
    window = np.sin(np.pi * (np.arange(frame) + 0.5) / frame) ** 2
    xs, ds = (np.fft.fft(sliding_window_view(each, frame)[:: frame // 2] * window) for each in (x, d))
    expected = [(a.conj() * b).sum(axis=0) for a, b in ((xs, xs), (ds, ds), (xs, ds))]
    assert statistics.spectra == pytest.approx(np.array(expected), rel=1e-9)
