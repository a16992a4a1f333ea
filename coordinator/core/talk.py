"""Run the guided talk of `talk_steps.py` on a live network.

Each step sets every setting, so it works whichever step came before it.
"""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
from msgspec.structs import replace

from dqalms.errors import InputError
from dqalms.network.current_scenario import sensor_of, with_per_agent_values
from dqalms.network.graph import Graph
from dqalms.network.topology import edge
from dqalms.node.scoring import MSD
from dqalms.numeric import decibels
from dqalms.results.state import disagreement
from dqalms.scenario.schema import Scenario, agent_name
from dqalms.theory.prediction import why_no_model

from .background import BackgroundTask
from .controls import Controls
from .forecast import baseline_scenario, predicted_msd_db_with
from .member import Member
from .membership import Membership
from .status import NetworkStatus
from .talk_steps import STEPS, WHOSE_ERROR, GuidedTalkFigures, GuidedTalkStep

MIN_TALK_AGENTS = 5  # one is killed and one is faulty, and the rest must still form a network
MAX_TALK_AGENTS = 100  # with more, an audience can see neither the graph nor one agent's fault


def choose_roles(graph: Graph) -> tuple[int, int]:
    """Return the agent to kill and the agent to make faulty.

    The first has the highest betweenness centrality. The second has the most links among the agents that the
    rest do not need in order to stay connected.
    """
    import networkx as nx

    between = nx.betweenness_centrality(nx.Graph(sorted(graph.links)))
    victim = max(sorted(graph.members), key=lambda agent: round(between.get(agent, 0), 9))
    rest = graph.with_members(graph.members - {victim})
    needed, degrees = set(nx.articulation_points(nx.Graph(sorted(rest.links)))), rest.degrees()
    return victim, max(sorted(rest.members - needed), key=lambda agent: degrees[agent])


def _predicted_levels(baseline: Scenario) -> tuple[float | None, ...]:
    return (
        predicted_msd_db_with(baseline, 3, "none"),
        predicted_msd_db_with(baseline, 3),
        predicted_msd_db_with(baseline, 1),
    )


class GuidedTalk:
    """The progress of the guided talk: its current step, and whether that step's claim holds yet."""

    def __init__(self, membership: Membership, status: NetworkStatus, controls: Controls) -> None:
        self._membership, self._status, self._controls = membership, status, controls
        self._prediction_task = BackgroundTask(_predicted_levels)
        self._step_number = 0  # the current step, from 1; 0 while there is no talk
        self._agent_to_kill = self._faulty_agent = 0
        self._first_scenario = membership.scenario
        self._step_size = membership.scenario.each("algorithm.step_size", [0])[0]
        # Whether the agent to kill has been killed or restarted, as the step requires.
        self._is_kill_applied = True
        self._effective_from = 0  # the iteration from which the agents' reports reflect this step

    def go_to_step(self, step: object = None, *, at: int) -> str:
        """Go to a step, as if it was requested at round `at`.

        Step 0 ends the talk without changing the network.
        """
        if type(step) is not int or not 0 <= step <= len(STEPS):
            raise InputError(f'the talk has steps 1 to {len(STEPS)}, and 0 ends it: write {{"step": 1}}')
        if not step:
            self.end()
            return "the talk has ended"
        if not self._step_number:
            if obstacle := self._why_unavailable():
                raise InputError(obstacle)
            self._agent_to_kill, self._faulty_agent = choose_roles(self._undo_faults(at))
        self._apply_step(STEPS[step - 1], at)
        self._step_number, self._is_kill_applied = step, False
        self._effective_from = self._membership.scenario.iteration_at(at + 2 * self._controls.lead_rounds())
        self._membership.record_event(STEPS[step - 1].title.lower())
        return f"step {step} of the talk"

    def end(self) -> None:
        self._step_number, self._is_kill_applied = 0, True

    def poll(self) -> None:
        """Kill or restart the chosen agent as the step requires, once it has joined or exited."""
        launcher, name = self._controls.launcher, agent_name(self._agent_to_kill)
        if self._is_kill_applied or launcher is None:
            return
        wants_death, member = STEPS[self._step_number - 1].has_death, self._member(self._agent_to_kill)
        if wants_death and member is not None:
            launcher.kill(name)
            self._is_kill_applied = True
        elif not wants_death and name not in launcher.running_names:
            launcher.start(name, self._agent_to_kill)
            self._is_kill_applied = True

    def status(self) -> dict[str, Any]:
        if not self._step_number:
            return {"step": 0, "steps": len(STEPS), "obstacle": self._why_unavailable()}
        step, talk_figures = STEPS[self._step_number - 1], self._figures()
        error = math.nan if talk_figures is None else getattr(talk_figures, step.error)
        figures = (
            {}
            if talk_figures is None
            else {key: _format_figure(key, value) for key, value in asdict(talk_figures).items()}
        )
        return {
            "step": self._step_number,
            "steps": len(STEPS),
            "title": step.title,
            "says": step.says.format(victim=self._agent_to_kill + 1, faulty=self._faulty_agent + 1),
            "shows": step.shows,
            # The error that the step's sentence speaks of, and whose it is.
            "msd_db": None if math.isnan(error) else error,
            "whose": WHOSE_ERROR[step.error].format(faulty=self._faulty_agent + 1) if step.has_fault else "",
            "holds": talk_figures is not None and bool(step.holds(talk_figures)),
            "proof": "" if talk_figures is None else step.proof.format(**figures),
        }

    def _why_unavailable(self) -> str:
        """Return the reason why this network cannot run the talk, or "" if it can."""
        membership, present = self._membership, self._membership.present()
        if self._controls.launcher is None or membership.scenario.iterations != "endless":
            return "the talk needs an endless run that starts its own agents: use dqalms demo"
        if any(member.info.kind != "simulated" for member in present):
            return "the talk needs simulated signals: use dqalms demo without an input"
        if membership.phase == "gathering" or not MIN_TALK_AGENTS <= len(present) <= MAX_TALK_AGENTS:
            return (
                f"the talk needs {MIN_TALK_AGENTS} to {MAX_TALK_AGENTS} agents: add some, or change --nodes"
            )
        if reason := why_no_model(baseline_scenario(self._status)):
            return f"the talk rests on predictions, and t{reason[1:-1]}: use dqalms demo without that"
        return ""

    def _undo_faults(self, at: int) -> Graph:
        """Restore the topology, faulty sensors and killed agents, and return the graph that will result.

        Changes left over from a rehearsal would make the talk's claims false.
        """
        self._controls.restore_topology(self._first_scenario)
        launcher, agents = self._controls.launcher, set(self._membership.graph.members)
        for member in self._membership.members.values():
            if launcher and member.index is not None and member.name not in launcher.running_names:
                launcher.start(member.name, member.index)
                agents.add(member.index)
        scenario = self._membership.scenario
        for agent in sorted(agents):
            if sensor_of(scenario, agent, scenario.last_iteration) != "working":
                self._controls.set_sensor(agent, "working", at)
        return self._membership.graph.with_members(agents)

    def _apply_step(self, step: GuidedTalkStep, at: int) -> None:
        settings = {
            "algorithm": step.algorithm,
            "bits": step.bits,
            "weights": step.weights,
            "step_size": step.step_share * self._step_size,
            "link_bits": "full",
        }
        self._controls.apply_unmarked("settings", settings, at)
        if step.has_new_system:
            self._controls.apply_unmarked("new-system", {}, at)
        scenario, sensor = self._membership.scenario, "inverted" if step.has_fault else "working"
        if sensor_of(scenario, self._faulty_agent, scenario.last_iteration) != sensor:
            self._controls.set_sensor(self._faulty_agent, sensor, at)

    def _member(self, index: int) -> Member | None:
        return next((member for member in self._membership.present() if member.index == index), None)

    def _figures(self) -> GuidedTalkFigures | None:
        """Return the current figures, or None until the step has taken effect."""
        membership = self._membership
        if not membership.graph.members:
            return None
        alone, three_bits, one_bit = self._prediction_task.result_if_ready(self._baseline()) or (
            None,
            None,
            None,
        )
        if alone is None or three_bits is None or one_bit is None:
            return None
        has_fault = STEPS[self._step_number - 1].has_fault
        running = [member for member in membership.present() if member.state == "running"]
        healthy = [member for member in running if not has_fault or member.index != self._faulty_agent]
        if not healthy or membership.scenario.iteration_at(membership.round) < self._effective_from:
            return None
        near = [
            each for each in healthy if edge(each.index or 0, self._faulty_agent) in membership.graph.links
        ]
        return GuidedTalkFigures(
            msd=self._error_db(healthy),
            near=self._error_db(near or healthy),
            spread=float(decibels(disagreement(self._status.estimates()))),
            is_repaired=self._member(self._agent_to_kill) is None and membership.graph.is_connected(),
            trust=max(
                self._status.weights_in_force(member).get(self._faulty_agent, 0.0) for member in healthy
            ),
            alone=alone,
            three_bits=three_bits,
            one_bit=one_bit,
        )

    def _error_db(self, members: list[Member]) -> float:
        """Return the mean MSD of these agents in dB. It is NaN, which fails every claim, until all have a
        score.
        """
        return float(decibels(np.mean([self._status.log(each).recent[MSD] for each in members])))

    def _baseline(self) -> Scenario:
        """Return the baseline without the settings that steps change, so that its predictions stay cached."""
        scenario = with_per_agent_values(
            replace(baseline_scenario(self._status), derived={}), "adc.bits", [3]
        )
        return with_per_agent_values(scenario, "algorithm.step_size", [self._step_size])


def _format_figure(key: str, value: float) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:.0%}" if key == "trust" else f"{value:.0f}".replace("-", "−")
