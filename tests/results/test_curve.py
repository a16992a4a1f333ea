from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dqalms import load_scenario
from dqalms.node.scoring import SCORES_PER_ROUND
from dqalms.results.curve import Curve, CurveFile, read_curve, restore_curve
from dqalms.results.formats import as_csv
from dqalms_agent.reporting import ScoreBacklog


@given(st.integers(2, 3000), st.randoms())
def test_thinned_points_are_the_means_of_their_rounds_in_any_order(rounds, random):
    scores, curve = np.random.default_rng(rounds).random((rounds, 1)), Curve((1,), capacity=32)
    cuts = sorted({0, *random.choices(range(rounds), k=9)})
    for first, part in random.sample(list(zip(cuts, np.split(scores, cuts[1:]), strict=True)), len(cuts)):
        curve.add(first, part)
    ends = curve.ends()
    assert len(ends) <= 32
    assert ends[-8:].tolist() == list(range(rounds + 1))[1:][-8:]
    assert curve.means()[:, 0] == pytest.approx([part.mean() for part in np.split(scores, ends[:-1])])
    assert curve.mean(0, rounds)[0] == pytest.approx(scores.mean())


@pytest.mark.parametrize("capacity", [2**9, 2**15])
def test_a_file_kept_up_to_date_has_the_true_means_and_is_not_written_again(capacity):
    scenario, curve = load_scenario(mode="live"), Curve((SCORES_PER_ROUND,), capacity)
    scores, live, written = (
        np.random.default_rng(0).random((2, 40_000, SCORES_PER_ROUND)),
        CurveFile(Path("live.csv")),
        0,
    )
    for first in range(0, 40_000, 200):
        curve.add(first, scores[0, first : first + 200])
        late = slice(max(0, first - 15), first + (185 if first < 39_800 else 200))  # a slower agent
        curve.add(late.start, scores[1, late])
        written += live.update(curve, scenario)
    table = read_curve(Path("live.csv"))
    ends = table["iteration"].astype(int)
    means = [part.mean() for part in np.split(scores[..., 0], ends[:-1], axis=1)]
    assert table["msd_db"] == pytest.approx(10 * np.log10(means)) and set(table["agents"]) == {2}
    assert ends[-1] == 40_000 and len(ends) < 2200
    assert written < 1.5 * Path("live.csv").stat().st_size and live.update(curve, scenario) == 0

    restored = Curve((SCORES_PER_ROUND,), capacity)
    restore_curve(Path("live.csv"), restored, scenario)
    assert restored.counts() == pytest.approx(curve.counts())
    assert restored.mean(0, 40_000) == pytest.approx(curve.mean(0, 40_000))
    # After a crash between two files' writes, the state may end within a row.
    restore_curve(Path("live.csv"), behind := Curve((SCORES_PER_ROUND,), capacity), scenario, rounds=39_901)
    assert behind.rounds == 39_901


def test_a_file_torn_by_a_crash_is_read_as_far_as_it_is_whole():
    Path("curve.csv").write_text("iteration,msd_db,fit_db,d_power_db,agents\n1,-1,,,2\n2,-2,,,2\n3,-")
    assert read_curve(Path("curve.csv"))["msd_db"].tolist() == [-1, -2]


def test_a_name_never_becomes_a_formula():
    assert as_csv(["@"], [("=1+1", "a,b", -1.5)]) == b"'@\n'=1+1,\"a,b\",-1.5\n"


def test_the_backlog_is_bounded_and_resends_what_is_not_saved():
    backlog = ScoreBacklog(max_rows=10_000)
    for first in range(0, 50_000, 100):
        backlog.add(first, np.ones((100, SCORES_PER_ROUND)))
    batches, complete = backlog.unsent()
    assert complete
    assert 40_000 <= batches[0].first_round <= 45_000
    backlog.mark_sent(batches)
    assert backlog.unsent() == ((), True)
    backlog.release(49_000)
    backlog.rewind()
    assert [batch.first_round for batch in backlog.unsent()[0]] == [48_000]
