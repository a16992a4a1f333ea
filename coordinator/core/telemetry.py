"""What the agents have reported, in bounded memory, and what the coordinator notes of the run itself."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from dqalms.algorithms import ALGORITHMS
from dqalms.node.scoring import EMSE, SCORES
from dqalms.numeric import Array
from dqalms.results.curve import AGENT_POINTS, Curve
from dqalms.results.journal import Journal
from dqalms.results.state import Status
from dqalms.scenario.schema import Scenario
from dqalms.scenario.settings import Settings
from dqalms.warning import RunWarning
from dqalms.wire import BadMessage
from dqalms.wire.messages import Report, Scores, one_line

if TYPE_CHECKING:
    from dqalms.validation.statistics import SufficientStatistics

RECENT_ROUNDS = 64


@dataclass
class AgentLog:
    """Kept under the agent's name, so it goes on across restarts of its process."""

    curve: Curve = field(default_factory=lambda: Curve((1, SCORES), AGENT_POINTS))
    report: Report = field(default_factory=Report)  # the latest, less its scores and what comes seldom
    statistics: "SufficientStatistics | None" = None  # the latest
    evidence_parts: list[bytes] = field(default_factory=list)  # of the next
    other_trials: bytes = b""  # the latest
    recent: Array = field(default_factory=lambda: np.full(SCORES, np.nan))  # the mean of its latest scores
    instance: str = ""
    earlier: tuple[int, int, int] = (0, 0, 0)  # the totals of its former processes
    received: int = 0  # its scores below this round are in the curves
    saved: int = 0  # and below this, on disk

    def totals(self) -> tuple[int, int, int]:
        """Rounds, payload bytes and wire bytes."""
        rounds, payload, wire = self.earlier
        return rounds + self.report.rounds, payload + self.report.payload_bytes, wire + self.report.wire_bytes

    @property
    def dropped(self) -> dict[str, int]:
        return {reason: count for reason, count in self.report.dropped.items() if count}

    @property
    def is_slowed(self) -> bool:
        """Whether it takes shorter steps than it was asked to, since its estimate blew up."""
        return bool(self.report.restarts) and self.report.step_share != 1

    def step_in_force(self, scenario: Scenario, agent: int) -> float | None:
        """Return None for a rule without a step size, and once an agent too old to say has restarted."""
        report = self.report
        share = 1.0 if report.step_share is None and not report.restarts else report.step_share
        if share is None or not ALGORITHMS[scenario.algorithm.name].has_step_size:
            return None
        return share * float(scenario.each("algorithm.step_size", [agent])[0])

    def all_trials(self) -> bytes:
        """w, for another process to go on from. Empty if nothing has been learned."""
        return self.report.estimate + self.other_trials if any(self.report.estimate) else b""

    def estimate(self, scenario: Scenario) -> Array:
        if not self.report.estimate:
            return np.zeros(scenario.system.taps, scenario.dtype)
        return _estimate(self.report, scenario)


@dataclass
class RunLog:
    settings: Settings  # as the user gave them and has changed them since, without defaults
    setup_warnings: list[RunWarning]
    status: Status = "running"
    is_changed: bool = False  # by someone, while it ran
    journal: Journal | None = None  # of those changes
    started: tuple[float, int] | None = None  # when we first saw it run, and its round then
    last_done: float | None = None  # when an agent last reported its end
    fell_behind: RunWarning | None = None  # the latest such warning


class Telemetry:
    def __init__(self) -> None:
        self.curve = Curve((SCORES,))
        self.logs: dict[str, AgentLog] = {}

    def log(self, name: str) -> AgentLog:
        if name not in self.logs:
            self.logs[name] = AgentLog()
        return self.logs[name]

    def mark_saved(self) -> None:
        for log in self.logs.values():
            log.saved = log.received

    def record(self, name: str, instance: str, report: Report, scenario: Scenario) -> None:
        """Takes all of a report or, raising BadMessage, none. Scores sent twice count once."""
        log = self.log(name)
        if not report.estimate and instance == log.instance:
            report = replace(report, estimate=log.report.estimate)
        batches = _checked_scores(report, scenario)
        evidence = _evidence(log, report, scenario) if report.evidence else None
        if instance != log.instance:  # its input may be another now
            log.instance, log.earlier, log.statistics = instance, log.totals(), None
        log.statistics, log.other_trials = evidence or log.statistics, report.other_trials or log.other_trials
        for first, rows in batches:
            fresh = max(first, log.received)
            if len(rows := rows[fresh - first :]):
                self.curve.add(fresh, rows)
                log.curve.add(fresh, rows[:, None])
                log.received = fresh + len(rows)
                log.recent = _mean(rows[-RECENT_ROUNDS:])
        status = replace(report.input_status, problem=one_line(report.input_status.problem))
        if not (abs(status.emphasis) < 1 and abs(status.drift_ppm) < 1e6):
            status = replace(status, emphasis=0.0, drift_ppm=0.0)
        log.report = replace(report, scores=(), evidence=b"", other_trials=b"", input_status=status)


def _mean(rows: Array) -> Array:
    counts = np.isfinite(rows).sum(axis=0)
    mean: Array = np.nansum(rows, axis=0) / np.where(counts, counts, np.nan)
    return mean


def _estimate(report: Report, scenario: Scenario) -> Array:
    return np.frombuffer(report.estimate, "<c16" if scenario.is_complex else "<f8")


def _evidence(log: AgentLog, report: Report, scenario: Scenario) -> "SufficientStatistics | None":
    """Once its last part has come. After a part that was lost, it waits for the next whole."""
    from dqalms.validation.statistics import SufficientStatistics

    follows = report.evidence_at == sum(map(len, log.evidence_parts))
    first = [report.evidence] if report.evidence_at == 0 else []
    parts = [*log.evidence_parts, report.evidence] if follows else first
    log.evidence_parts = parts
    if not parts or sum(map(len, parts)) < report.evidence_size:
        return None
    log.evidence_parts = []
    return SufficientStatistics.unpack(b"".join(parts), scenario.system.taps, scenario.dtype)


def _rows(batch: Scores) -> Array:
    rows = np.frombuffer(batch.rows, "<f8").reshape(-1, EMSE)
    has_emse = len(batch.emse) == 8 * len(rows)
    emse = np.frombuffer(batch.emse, "<f8") if has_emse else np.full(len(rows), np.nan)
    return np.column_stack([rows, emse])


def _checked_scores(report: Report, scenario: Scenario) -> list[tuple[int, Array]]:
    if len(report.estimate) != scenario.system.taps * (16 if scenario.is_complex else 8):
        raise BadMessage("wrong size")
    if len(report.other_trials) not in (0, (scenario.trials - 1) * len(report.estimate)):
        raise BadMessage("wrong size")
    if not np.abs(np.frombuffer(report.estimate + report.other_trials, "<f8")).max() < 1e100:
        raise BadMessage("non-finite")
    if report.round > scenario.rounds or any(len(batch.rows) % (8 * EMSE) for batch in report.scores):
        raise BadMessage("wrong size")
    batches = [(b.first_round, _rows(b)) for b in report.scores]
    if any(first + len(rows) > report.round for first, rows in batches):
        raise BadMessage("wrong size")
    return [(first, np.where((rows >= 0) & (rows < 1e200), rows, np.nan)) for first, rows in batches]
