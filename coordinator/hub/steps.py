"""The step that each agent really takes. One whose estimate has blown up shortens it by itself."""

from collections.abc import Sequence

from dqalms.algorithms import ALGORITHMS
from dqalms.scenario.schema import Scenario
from dqalms.validation.findings import listed
from dqalms.wire.messages import Report

from .member import Member


def step_in_force(scenario: Scenario, agent: int, report: Report) -> float | None:
    """None for a rule that has no step size, and once an agent that is too old to say has restarted."""
    share = 1.0 if report.step_share is None and not report.restarts else report.step_share
    if share is None or not ALGORITHMS[scenario.algorithm.name].has_step_size:
        return None
    return share * float(scenario.each("algorithm.step_size", [agent])[0])


def restart_warnings(scenario: Scenario, reports: Sequence[tuple[Member, Report]]) -> list[str]:
    """One, while any agent takes shorter steps than it was asked to."""
    slowed = [(member, report) for member, report in reports if report.restarts and report.step_share != 1]
    if not slowed:
        return []
    steps = [
        step for member, report in slowed if (step := step_in_force(scenario, member.index or 0, report))
    ]
    taken = "shorter steps"
    if steps:
        taken = "a step of " + " to ".join(f"{step:.3g}" for step in sorted({min(steps), max(steps)}))
    names = listed([member.name for member, _ in slowed])
    return [f"The estimate of {names} blew up and restarted, with {taken}: lower the step size."]
