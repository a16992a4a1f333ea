"""The sentences that a run has for its user."""

import math
from collections.abc import Sequence

from ..algorithms import ALGORITHMS
from ..algorithms.dqa_fdaf import FDAF_FROM
from ..network.graph import stages
from ..plugins.enrolment import PLUGINS
from ..scenario.schema import Event, Scenario
from ..signals.resampling import drift_note
from ..signals.source import FOUND_RATE_TOLERANCE, USUAL_RATES
from ..theory.stability import tightest_bounds
from ..validation.findings import listed
from .outcome import AgentResult, Outcome

ROOM_TO_SPARE = 2.0  # advice aims at half of a core, since a machine has other work too
BRISK = 100  # rounds a second, from which their overhead is much of the work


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
    if unused := sorted(scenario.rules.keys() - PLUGINS.keys()):
        warnings.append(
            f"rules.{unused[0]} has no effect, since no such rule is loaded: check its name, or add --plugin."
        )
    if late := [event.at for event in scenario.schedule if event.at >= scenario.last_iteration]:
        warnings.append(f"The schedule has an event at iteration {late[0]:,}, which the run never passes.")
    return warnings


def result_warnings(result: Outcome, known: Sequence[str] = ()) -> list[str]:
    """`known` were given before the run."""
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
    if late := [agent for agent in agents if agent.input_status.lost and not agent.info.is_live]:
        warnings.append(
            f"{_names(late)} fell behind the clock and skipped samples: lower --sample-rate, or raise "
            "--exchange-every."
        )
    rate = result.scenario.sample_rate
    found = (agent.info for agent in agents if agent.info.rate_is_found and agent.info.sample_rate)
    if other := next(
        (info for info in found if abs(info.sample_rate / rate - 1) > FOUND_RATE_TOLERANCE), None
    ):
        warnings.append(
            f"{other.label} is sampled at {other.sample_rate:g} Hz, but the network's seconds and Hz count "
            f"{rate:g} Hz: give it inputs of one rate, and that as --sample-rate."
        )
    for agent in agents:
        if agent.statistics and agent.statistics.left_out:
            warnings.append(
                f"{agent.full_title} has too many gaps for so long a filter, so the verdict and the fits "
                f"leave out {agent.statistics.left_out:,} of its later samples: lower --taps."
            )
        status = agent.input_status
        if agent.info.is_live and status.clipped:
            warnings.append(f"{agent.name} clipped {status.clipped:,} samples: turn the input level down.")
        note = drift_note(agent.info.label, status.drift_ppm / 1e6)
        if status.drift_ppm and not agent.info.is_card and note not in known:
            warnings.append(note)
        if status.lost and agent.info.is_card:
            warnings.append(f"{agent.name} lost {status.lost:,} frames of input.")
        elif status.lost and agent.info.is_live:
            warnings.append(
                f"{agent.full_title} had {status.lost:,} bad or lost sample{'s' * (status.lost > 1)}, "
                "such as a boot message or a half line. Adaptation paused at each."
            )
        if status.problem:
            warnings.append(f"{agent.name}: {status.problem}")
    return warnings


def behind_warning(scenario: Scenario, names: Sequence[str], load: float, are_streams: bool = False) -> str:
    """`load` is the time that the slowest of these agents takes for a round, over the time that it has."""
    taps, every, rule = (
        scenario.system.taps,
        scenario.network.exchange_every,
        ALGORITHMS[scenario.algorithm.name],
    )
    bearable = scenario.sample_rate / load / ROOM_TO_SPARE
    rate = next((rate for rate in USUAL_RATES[::-1] if rate <= bearable), float(f"{bearable:.2g}"))
    hint, loss = f"--sample-rate {rate:g}", "so samples will be lost if that lasts"
    if are_streams:  # whose rate is not ours to set, and whose producer may be one that can wait
        hint, loss = f"a stream of at most {rate:g} Hz", "so a producer that cannot wait will lose samples"
    if scenario.sample_rate / every > BRISK:
        hint = f"--exchange-every {1 << math.ceil(math.log2(every * load * ROOM_TO_SPARE))} or {hint}"
    if taps >= FDAF_FROM and rule.block_length(taps) == 1:
        hint = f"--algorithm dqa-fdaf or {hint}"
    return (
        f"Falling behind: {listed(names)} work{'s' * (len(names) == 1)} at {1 / load:.0%} of real time, "
        f"{loss}. To keep up, use {hint}."
    )


def divergence_message(result: Outcome) -> str:
    scenario = result.scenario
    when = scenario.iteration_at(result.curve.rounds)
    hint = "lower --step-size"
    if tightest := tightest_bounds(scenario):
        hint += f" to well below {tightest[1].mean_square:.3g}"
    return f"the estimates diverged within {when:,} iterations: {hint}"


def describe(event: Event) -> str:
    if event.link is not None:
        return f"link {event.link[0]}-{event.link[1]} {'cut' if event.action == 'cut' else 'restored'}"
    return "new system" if event.agent is None else f"agent {event.agent} left"


def scheduled_events(scenario: Scenario, rounds: int) -> list[tuple[int, str]]:
    return [(e.at, describe(e)) for e in scenario.schedule if e.at < scenario.iteration_at(rounds)]


def _names(agents: Sequence[AgentResult]) -> str:
    return listed([agent.title for agent in agents])
