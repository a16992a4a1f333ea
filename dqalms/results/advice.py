"""The sentences that a run has for its user."""

from collections.abc import Sequence

from ..algorithms import ALGORITHMS
from ..network.graph import stages
from ..scenario.schema import Event, Scenario
from ..theory.stability import tightest_bounds
from .groups.group import listed
from .result import AgentResult, Result


def scenario_warnings(scenario: Scenario) -> list[str]:
    warnings = []
    if tightest := tightest_bounds(scenario):
        step, bounds = tightest
        if ALGORITHMS[scenario.algorithm.name].shortens_steps:
            if step >= bounds.mean and not scenario.inputs:
                warnings.append(
                    f"The step size {step:g} is past the stability bound of {bounds.mean:.3g}, so "
                    f"{scenario.algorithm.name} shortens its steps; a lower one lets the agents average more."
                )
        elif step >= bounds.mean_square:
            warnings.append(
                f"The step size {step:g} is past the stability bound of {bounds.mean_square:.3g} for a lone "
                f"agent (the mean alone is stable up to {bounds.mean:.3g}), so the run may diverge."
            )
    if any(event.action == "cut" for event in scenario.schedule):
        warnings += [
            f"The schedule splits the network after {scenario.iteration_at(round_):,} iterations."
            for round_, graph in stages(scenario)[1:]
            if not graph.is_connected()
        ][:1]
    if late := [event.at for event in scenario.schedule if event.at >= scenario.last_iteration]:
        warnings.append(f"The schedule has an event at iteration {late[0]:,}, which the run never passes.")
    return warnings


def result_warnings(result: Result) -> list[str]:
    agents = result.agents
    warnings = [
        f"{agent.name} was lost at iteration {agent.gone_at:,}." for agent in agents if agent.state == "lost"
    ]
    if result.status == "diverged":
        warnings.append(f"{divergence_message(result).capitalize()}.")
    elif blown := [agent for agent in agents if agent.restarts]:
        warnings.append(
            f"The estimate of {_names(blown)} blew up and restarted from the neighbours', with shorter "
            "steps; lower that step size."
        )
    measured = [agent for agent in agents if agent.info.is_measured and agent.rounds]
    if measured and not result.scenario.system.response and len(measured) < len(agents):
        warnings.append(
            "Simulated agents learn a random system while real ones measure another: give --reference."
        )
    if heard := [agent for agent in agents if agent.info.kind == "microphone"]:
        warnings.append(f"One microphone on {_names(heard)}: x is real sound, but d is simulated from it.")
    if late := [agent for agent in agents if agent.input_status.lost and not agent.info.is_card]:
        warnings.append(
            f"{_names(late)} fell behind the clock and skipped samples: lower --sample-rate, or raise "
            "--exchange-every."
        )
    for agent in agents:
        status = agent.input_status
        if agent.info.is_card and status.clipped:
            warnings.append(f"{agent.name} clipped {status.clipped:,} samples: turn the input level down.")
        if status.lost and agent.info.is_card:
            warnings.append(f"{agent.name} lost {status.lost:,} frames of input.")
        if status.problem:
            warnings.append(f"{agent.name}: {status.problem}")
    return warnings


def divergence_message(result: Result) -> str:
    scenario = result.scenario
    when = scenario.iteration_at(result.curve.rounds)
    mend = "lower --step-size"
    if tightest := tightest_bounds(scenario):
        mend += f" to well below {tightest[1].mean_square:.3g}"
    return f"the estimates diverged within {when:,} iterations: {mend}"


def describe(event: Event) -> str:
    if event.link is not None:
        return f"link {event.link[0]}-{event.link[1]} {'cut' if event.action == 'cut' else 'restored'}"
    return "new system" if event.agent is None else f"agent {event.agent} left"


def scheduled_events(scenario: Scenario, rounds: int) -> list[tuple[int, str]]:
    return [(e.at, describe(e)) for e in scenario.schedule if e.at < scenario.iteration_at(rounds)]


def _names(agents: Sequence[AgentResult]) -> str:
    return listed([agent.title for agent in agents])
