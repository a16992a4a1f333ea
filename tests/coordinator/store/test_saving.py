"""Test how often a run is saved, and what happens when its folder goes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.page import dashboard
from support import wait_until

import dqalms
from dqalms.results.folder import ResultsFolder
from dqalms_coordinator.store.recorder import (
    HEAD_START,
    NEWS_BURST,
    STATE_INTERVALS,
    STATE_RATE,
    SaveSchedule,
)

SECONDS = 20_000


def save_times(size, has_news):
    schedule, times = SaveSchedule(STATE_RATE, STATE_INTERVALS, 0), []
    for now in range(SECONDS):
        if schedule.is_due(now, has_news(now)):
            schedule.record(now, size)
            times.append(now)
    return np.array(times)


@given(st.integers(4096, 400_000), st.booleans())
@settings(max_examples=20)
def test_saves_keep_to_the_rate_and_none_is_overdue_even_if_news_never_stops(size, has_news):
    times = save_times(size, lambda _: has_news)
    allowed = (SECONDS + HEAD_START) * STATE_RATE / size + 2
    assert len(times) <= (2 * allowed + NEWS_BURST if has_news else allowed)
    assert np.diff(times).max() <= size / STATE_RATE + 1


def test_news_and_the_first_seconds_are_saved_at_once():
    times = save_times(16_384, lambda now: now in (1001, 1002))
    assert {0, 1, 2, 3, 1001, 1002} <= set(times)


@pytest.mark.slow
@pytest.mark.parametrize("remove", [shutil.rmtree, lambda path: shutil.move(path, "moved")], ids=["rm", "mv"])
def test_a_folder_that_goes_during_a_run_is_written_again_whole(remove):
    with dashboard("run", "--mode", "live", "--nodes", 2, "--out", "runs/out", "--no-figure") as board:
        board.await_agents(2)
        board.change("settings", bits=2)
        wait_until(Path("runs/out/changes.json").exists, "a save")
        remove("runs")
        board.await_status(lambda status: "moved or deleted" in str(status["warnings"]), "the warning")
        wait_until(Path("runs/out/changes.json").exists, "the next save")
        assert board.stop() == 130
    result = dqalms.load_result("runs/out")
    assert result.iterations.tolist() == list(range(1, result.summary["iterations"] + 1))
    assert "folder-recreated" in [each.code for each in result.warning_details]


def test_results_that_have_taken_the_place_of_a_moved_folder_are_not_replaced():
    folder = ResultsFolder.claim(Path("out"))
    Path("out").rename("moved")
    other = dqalms.simulate(nodes=2, iterations=10)
    other.save("out")
    with pytest.raises(dqalms.RunError, match="has gone, and out already holds results"):
        folder.write("summary.json", "{}")
    assert dqalms.load_result("out") == other
