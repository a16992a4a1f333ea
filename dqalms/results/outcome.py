"""What a run found, whether in the simulator or on sockets."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from ..network.rules import COMBINATIONS
from ..node.scoring import D_POWER, EMSE, ERROR_POWER, MSD, SCORES
from ..numeric import Array, decibels
from ..scenario.schema import Scenario
from ..signals.source import InputInfo, InputStatus
from ..validation.findings import (
    Band,
    Group,
    LeastSquares,
    Subject,
    Validation,
    Verdict,
    group_warnings,
    listed,
)
from .curve import Curve
from .details import Details
from .room import SHORTEST, Reverberation, reverberation

if TYPE_CHECKING:
    from ..validation.statistics import SufficientStatistics

Status: TypeAlias = Literal["running", "finished", "interrupted", "diverged", "failed"]

SHUTDOWN_SECONDS = 10  # within which agents that are stopped together have all gone
POOR_FIT_DB = 6.0


def agent_name(index: int) -> str:
    return f"agent-{index + 1:02d}"


def level_db(value: float) -> float | None:
    return None if math.isnan(value) else float(decibels(value))


def last_tenth(rounds: int) -> tuple[int, int]:
    return rounds - max(1, round(rounds / 10)), rounds


def agent_figures(curve: Curve, rounds: int) -> Array:
    """Each agent's MSD over the run's last tenth, and its powers over the second half of its own input.

    The curve's points have shape (agents, SCORES), and so has the answer.
    """
    heard = curve.counts()[..., D_POWER : D_POWER + 1] > 0
    ends = curve.ends()[:, None, None]
    last = np.max(heard * ends, axis=0, initial=0)[:, :1]
    first = np.min(np.where(heard, ends - 1, rounds), axis=0, initial=rounds)[:, :1]
    figures = curve.mean((first + last) // 2, last)
    figures[:, MSD] = curve.mean(*last_tenth(rounds))[:, MSD]
    return figures


def disagreement(estimates: Array) -> float:
    """The agents' mean squared distance from their average, relative to its squared norm."""
    if len(estimates) < 2 or not estimates.any():
        return math.nan
    average = estimates.mean(axis=0)
    spread = np.linalg.norm(estimates - average) ** 2 / len(estimates)
    return float(spread / max(np.linalg.norm(average) ** 2, 1e-300))


@dataclass
class AgentResult:
    name: str
    index: int
    state: str
    estimate: Array  # the last w of the first trial
    figures: Array  # see `agent_figures`
    rounds: int
    payload_bytes: int
    wire_bytes: int
    restarts: int = 0
    pid: int | None = None
    info: InputInfo = field(default_factory=InputInfo)
    input_status: InputStatus = field(default_factory=InputStatus)
    level: float = 0.0
    dropped: dict[str, int] = field(default_factory=dict)
    gone_at: int | None = None  # the iteration at which it left or was lost
    statistics: "SufficientStatistics | None" = None

    @property
    def title(self) -> str:
        """What a user knows it by."""
        return self.info.label if self.info.kind == "recording" else self.name

    @property
    def full_title(self) -> str:
        return f"{self.name} ({self.info.label})" if self.info.label else self.name

    @property
    def fit_db(self) -> float | None:
        return fit_db(self.figures[None])


@dataclass
class Outcome:
    scenario: Scenario
    status: Status
    curve: Curve = field(repr=False)
    agents: list[AgentResult] = field(repr=False)
    rounds_per_second: float | None = None
    started_at: float | None = None  # the first round, in seconds since 1970
    warnings: list[str] = field(default_factory=list)
    events: list[tuple[int, str]] = field(default_factory=list)  # (iteration, what happened)
    judgement: Validation | None = field(default=None, repr=False)  # of measured inputs, after `judge`
    sorted_groups: list[Group] = field(default_factory=list, repr=False)  # after `judge`
    group_warnings: list[str] = field(default_factory=list, repr=False)
    as_it_stood: Scenario | None = field(default=None, repr=False)  # if agents or links came or went
    details: Details | None = field(default=None, repr=False)

    @property
    def iterations(self) -> Array:
        """The samples done at each point of `msd_db`."""
        every = self.scenario.network.exchange_every
        done: Array = np.minimum(self.curve.ends() * every, self.scenario.last_iteration)
        return done

    @property
    def msd_db(self) -> Array:
        """The learning curve: the mean over agents and trials of ‖w_o − w_k‖². NaN if w_o is unknown."""
        return decibels(self.curve.means()[:, MSD])

    @property
    def steady_state_msd_db(self) -> float | None:
        """Over the last tenth of the iterations."""
        return level_db(self.curve.mean(*last_tenth(self.curve.rounds))[MSD])

    @property
    def emse_db(self) -> Array:
        """The same of the excess mean-square error, |(w_o − w_k)ᴴx|²."""
        return decibels(self.curve.means()[:, EMSE])

    @property
    def steady_state_emse_db(self) -> float | None:
        return level_db(self.curve.mean(*last_tenth(self.curve.rounds))[EMSE])

    @property
    def estimates(self) -> Array:
        """(agents, taps): the final w of the first trial, for each agent still there at the end."""
        rows = [agent.estimate for agent in self.present()]
        return np.array(rows, self.scenario.dtype).reshape(-1, self.scenario.system.taps)

    @property
    def estimate(self) -> Array:
        """The average of the first group's `estimates`."""
        return self.impulse_response.conj()

    @property
    def impulse_response(self) -> Array:
        """conj(w), first tap first."""
        return self.groups[0].impulse_response

    @property
    def groups(self) -> list[Group]:
        """The agents that see one system, the largest group first."""
        if self.sorted_groups:
            return self.sorted_groups
        present = self.present()
        return [
            Group([agent.name for agent in present], self.estimates.sum(axis=0).conj() / max(1, len(present)))
        ]

    @property
    def fit_db(self) -> float | None:
        """The power of d over that of d − wᴴx, unquantized, over the second half of each input."""
        return fit_db(np.array([agent.figures for agent in self.agents]).reshape(-1, SCORES))

    @property
    def disagreement_db(self) -> float | None:
        return level_db(disagreement(self.estimates))

    @property
    def verdict(self) -> Verdict | None:
        """Whether `impulse_response` can be used. This and the next three are None for simulated signals."""
        return self.judgement.verdict if self.judgement else None

    @property
    def measured_bands(self) -> list[Band] | None:
        return self.judgement.measured_bands if self.judgement else None

    @property
    def response_fit_db(self) -> float | None:
        """The fit of `impulse_response`, held still."""
        return self.judgement.response_fit_db if self.judgement else None

    @property
    def least_squares(self) -> LeastSquares | None:
        return self.judgement.least_squares if self.judgement else None

    @property
    def reverberation(self) -> list[Reverberation] | None:
        """By octave, for sound whose taps can hold a room; else None."""
        rate = self.scenario.sample_rate
        is_sound = any(agent.info.is_audio and agent.info.is_measured for agent in self.agents)
        if self.judgement is None or not is_sound or self.scenario.system.taps < SHORTEST * rate:
            return None
        return reverberation(
            self.impulse_response, rate, () if self.verdict == "poor" else self.judgement.measured_bands
        )

    def judge(self) -> None:
        """Sets the groups and the verdict, and adds their warnings. For long filters it takes seconds."""
        if self.sorted_groups:
            return
        present = self.present()
        measured = [agent for agent in present if agent.info.is_measured]
        may_differ = len(present) > 1 and (measured or self.scenario.systems)
        self.sorted_groups = self._sorted(present) if may_differ else self.groups
        rule = COMBINATIONS[self.scenario.network.weights]
        titles = {agent.name: agent.full_title for agent in present}
        self.group_warnings = group_warnings(self.groups, titles, rule.exchanges and rule.is_fixed)
        self.warnings += self.group_warnings
        if measured:
            from ..validation.validate import validate

            # Where another group is as large as the first, nothing says which of them is right.
            most = len(self.groups[0].agents)
            rivals = [each for each in self.groups if len(each.agents) == most and each.differs != "silent"]
            names = {name for group in rivals for name in group.agents}
            judged = [agent for agent in measured if agent.name in names] or measured
            self.warnings += _poor_fits([agent for agent in judged if agent.name in self.groups[0].agents])
            inputs = [(self._subject(agent), agent.statistics) for agent in judged]
            self.judgement = validate(self.scenario, self.impulse_response, inputs)
            self.warnings += self.judgement.warnings

    def _sorted(self, agents: list[AgentResult]) -> list[Group]:
        from ..validation.groups import Candidate, sort_into_groups

        candidates = [Candidate(a.name, a.index, a.estimate, a.info, a.statistics) for a in agents]
        return sort_into_groups(self.scenario, candidates, self.scenario.iteration_at(self.curve.rounds))

    def _subject(self, agent: AgentResult) -> Subject:
        bits, delay = self.scenario.each("adc.bits", [agent.index])[0], self.scenario.system.delay
        delay = max(agent.input_status.delay, 0 if delay == "auto" else delay)
        return Subject(agent.title, agent.info, None if bits == "full" else bits, delay)

    def group_of(self, name: str) -> Group:
        """The first, for an agent that has gone."""
        return next((group for group in self.groups if name in group.agents), self.groups[0])

    def present(self) -> list[AgentResult]:
        """Those there at the end or, if none was, those that went last."""
        if there := [agent for agent in self.agents if agent.gone_at is None]:
            return there
        last = max((agent.gone_at or 0 for agent in self.agents), default=0)
        since = last - SHUTDOWN_SECONDS * self.scenario.sample_rate if self.scenario.mode == "live" else 0
        return [agent for agent in self.agents if (agent.gone_at or 0) >= since]


def rows_of(outcome: Outcome) -> dict[int, int]:
    """Where each agent that is still there stands among all, by its index."""
    present = {agent.name for agent in outcome.present()}
    return {agent.index: row for row, agent in enumerate(outcome.agents) if agent.name in present}


def fit_db(figures: Array) -> float | None:
    d_power, error_power = np.nansum(figures[:, [D_POWER, ERROR_POWER]], axis=0)
    return level_db(d_power / max(error_power, 1e-30 * d_power)) if d_power > 0 else None


def _poor_fits(agents: list[AgentResult]) -> list[str]:
    """The verdict speaks of all inputs together. This points at those that fit far worse than another."""
    fitted = [(agent.title, fit) for agent in agents if agent.rounds and (fit := agent.fit_db) is not None]
    best = max((fit for _, fit in fitted), default=0.0)
    poor = [title for title, fit in fitted if fit < min(POOR_FIT_DB, best - POOR_FIT_DB)]
    return (
        [f"The fit is poor for {listed(poor)}, unlike the others': check the wiring there."] if poor else []
    )
