"""The predicted steady state of the network as it stands, and what was predicted before."""

from collections import deque
from typing import Any

from dqalms.network.standing import as_it_stands
from dqalms.theory.prediction import prediction_for

from ..hub.membership import Membership
from .background import Background

MAX_SPANS = 100


class Forecast:
    def __init__(self, membership: Membership) -> None:
        self._membership = membership
        self._predictions = Background(prediction_for)
        self._spans: deque[list[float]] = deque(maxlen=MAX_SPANS)  # first iteration, last, dB

    def view(self, last_event: int) -> dict[str, Any]:
        """`last_event` is the iteration since which the network has been as it is."""
        membership, spans = self._membership, self._spans
        iteration = membership.scenario.iteration_at(membership.round)
        level, reason = None, ""
        if any(member.info.kind != "simulated" for member in membership.present()):
            reason = "There is no model for recordings and sound cards."
        elif membership.graph.members:
            now = as_it_stands(membership.scenario, membership.graph, iteration)
            if (prediction := self._predictions.answer(now)) is not None:
                level, reason = prediction.steady_state_msd_db, prediction.reason
        if level is not None:
            level = round(level, 2)
            if spans and spans[-1][0] >= last_event:
                spans.pop()
            spans.append([last_event, iteration, level])
        return {"msd_db": level, "reason": reason, "spans": [tuple(span) for span in spans]}
