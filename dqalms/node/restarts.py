"""Starting from the neighbours' estimates: as a newcomer, or after one's own has blown up. Or from zero."""

from collections.abc import Sequence

import numpy as np

from ..network.combination import Heard
from ..network.link_model import KEYFRAME_EVERY
from ..numeric import Array
from ..scenario.schema import Event, OtherSystem, Scenario, SystemSettings
from ..signals.source import InputInfo

BLOWN_UP = 1e4  # ‖w‖², in units of the largest that the scenario makes plausible
DAMPING = 0.25  # each restart shortens an agent's steps by this factor
DISCARD_ROUNDS = 8  # at w = 0, so that neighbours who start over together do not hand the noise back
DISCARD_SAMPLES = 16_384  # or fewer long ones


class Restarts:
    def __init__(self, agents: int) -> None:
        self.counts = np.zeros(agents, int)
        self.listening: Array | None = None  # rounds for which an agent still only listens; None: nobody does
        self.energy_limit = np.inf
        self._damping: Array | None = None
        self._discarding = 0
        self._meanwhile: Array | float = 0.0  # the w of those who listen, and have heard nobody

    def listen_first(self, rounds: int, meanwhile: Array | float = 0.0) -> None:
        """As a newcomer: publish nothing until a neighbour is heard, or these rounds have passed."""
        self.listening, self._meanwhile = np.full(len(self.counts), rounds), meanwhile

    def start_over(self, exchange_every: int) -> None:
        """All that was learned came from noise."""
        self._discarding = min(DISCARD_ROUNDS, -(-DISCARD_SAMPLES // exchange_every))

    def step_share(self, row: int) -> float:
        """How much of its step size this agent still takes."""
        return 1.0 if self._damping is None else float(self._damping[row, 0, 0])

    def restore_steps(self) -> None:
        self._damping = None

    def guard(self, w: Array, h: Array) -> Array:
        """h with its step from w shortened as due, and zero for those who listen."""
        if self._discarding:
            self._discarding -= 1
            return np.zeros_like(h)
        if self._damping is not None:
            h = w + self._damping * (h - w)
        if not np.vdot(h, h).real <= self.energy_limit:
            self._restart(h)
        if self.listening is not None:
            h[self.listening > 0] = 0
        return h

    def adopt(self, w: Array, heard: Heard) -> None:
        """In place: those who listen take their neighbours' weighted mean, if they heard any."""
        assert self.listening is not None
        weights = np.broadcast_to(heard.weight, (len(w), 1, 1))
        adopting = (self.listening > 0) & (weights[:, 0, 0] > 0)
        np.copyto(w, self._meanwhile, where=self.listening[:, None, None] > 0)
        w[adopting] = heard.pulled[adopting] / weights[adopting]
        left = np.where(adopting, 0, np.maximum(self.listening - 1, 0))
        self.listening = left if left.any() else None

    def _restart(self, h: Array) -> None:
        flat = h.reshape(len(h), -1)
        blown = ~(np.vecdot(flat, flat).real <= self.energy_limit)
        if not blown.any():
            return
        self.counts += blown
        self._meanwhile = 0.0
        damping = np.ones((len(h), 1, 1)) if self._damping is None else self._damping
        self._damping = np.where(blown[:, None, None], DAMPING * damping, damping)
        # Long enough for a neighbour's next whole frame, should the links carry differences.
        self.listening = np.where(blown, 2 * KEYFRAME_EVERY, 0 if self.listening is None else self.listening)


def plausible_energy(scenario: Scenario, agents: Sequence[int], info: InputInfo) -> float:
    """The ‖w‖² past which an estimate has blown up. A measured system can have any gain."""
    if info.is_measured:
        return 1e30
    given: list[SystemSettings | Event | OtherSystem] = [
        scenario.system,
        *scenario.schedule,
        *scenario.systems,
    ]
    systems = [sum(tap**2 for tap in (*each.response, *each.response_imag)) for each in given]
    noise, drive = (scenario.each(f"signal.{key}_variance", agents) for key in ("noise", "input"))
    gain = max([1.0, *(abs(each.gain or 0) for each in scenario.systems)])
    impulses = scenario.signal.impulse_variance if scenario.signal.impulse_probability else 0.0
    walked = scenario.system.walk_variance * scenario.system.taps * scenario.last_iteration
    return BLOWN_UP * gain**2 * float(max(1, walked, *systems, *np.divide(np.add(noise, impulses), drive)))
