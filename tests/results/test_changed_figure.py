"""Test the figure of a run that was changed as it went."""

import dataclasses
import itertools

import pytest
from msgspec.structs import replace

import dqalms
from dqalms.results.figures.runs import draw_run
from dqalms.results.journal import FORMAT, Journal
from dqalms.results.summary import EventSummary, StretchSummary
from dqalms_coordinator.core.talk_steps import STEPS


def changed_result(moments):
    """Return a long run in which the talk's steps came at these iterations."""
    result = dqalms.simulate(nodes=2, iterations=9000, bits=1)
    events = [EventSummary(at, step.title.lower()) for at, step in zip(moments, itertools.cycle(STEPS))]
    stretches = [StretchSummary(*ends, -10.0 - k) for k, ends in enumerate(itertools.pairwise([0, *moments]))]
    return dataclasses.replace(
        result,
        typed_summary=replace(result.typed_summary, events=events, stretches=stretches),
        journal=Journal(FORMAT, dqalms.load_scenario(nodes=3), []),
    )


@pytest.mark.parametrize("moments", [range(4000, 4400, 50), range(500, 8500, 1000), range(8900, 8960)])
def test_every_step_is_named_clear_of_the_others_and_each_stretch_has_its_prediction(moments):
    result = changed_result(moments)
    figure = draw_run(result)
    figure.draw_without_rendering()
    (axes,) = [each for each in figure.axes if each.texts]
    assert [each.get_text() for each in axes.texts] == [each.what for each in result.typed_summary.events]
    boxes = [each.get_window_extent() for each in axes.texts]
    assert all(left.x1 <= right.x0 + 1 for left, right in itertools.pairwise(boxes))
    if len(moments) == len(STEPS):  # with room to spare, each name stands over its own stretch
        starts = axes.transData.transform([(at, 0) for at in moments])[:, 0]
        assert all(
            start <= box.x0 + 1 < start + starts[1] - starts[0]
            for start, box in zip(starts, boxes, strict=True)
        )
    levels = [(*segment[:, 0], segment[0, 1]) for segment in axes.collections[0].get_segments()]
    assert levels[:2] == [(0, moments[0], -10), (moments[0], moments[1], -11)]
    assert levels[-1] == (moments[-1], 9000, result.summary["predicted_msd_db"])
    assert "start: dqa-lms, 3-bit ADCs, 3 agents" in figure.get_suptitle()
    assert "end: dqa-lms, 1-bit ADCs, 2 agents" in figure.get_suptitle()
