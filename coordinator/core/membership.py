"""Who is in the network, and who talks to whom. No I/O: events and the time are arguments.

The run goes from `gathering`, until enough agents have said hello, through `linking`, until all their
links are up, to `running`. `member.py` has the states of a member.

One that left or was lost may come back, and any token holder may then take its name. Every change to
the graph or the scenario raises the epoch.
"""

import bisect
import itertools
import statistics
from collections import deque
from collections.abc import Callable, Sequence
from typing import Literal

from msgspec.structs import replace

from dqalms.errors import InputError
from dqalms.loading.checks import check_input
from dqalms.network.graph import Graph, unfold
from dqalms.scenario.schema import Scenario
from dqalms.signals.source import InputInfo
from dqalms.wire import REVISION
from dqalms.wire.messages import Assignment, Hello, Peer, Progress, Stage, check_name

from .member import MAX_AGENTS, Member, Reach

FIRST_RELEASE_WEIGHTS = ("metropolis", "uniform", "relative-degree", "none")
MAX_GONE = 200  # members remembered after they went
LINKING_PATIENCE = 10  # times the timeout: loading SciPy or opening a card can be slow on a Pi


class Membership:
    def __init__(
        self, resolve: Callable[[Sequence[InputInfo], bool], Scenario], run: int, timeout: float
    ) -> None:
        """`resolve` gives the scenario for the first agents' inputs, and whether any of them is old."""
        self._resolve, self.run, self.timeout = resolve, run, timeout
        self.scenario = resolve([], False)
        self.graph = Graph.of(self.scenario)
        self.phase: Literal["gathering", "linking", "running"] = "gathering"
        self.members: dict[str, Member] = {}
        self.epoch = 0
        self.round = 0  # of the middle agent; the schedule up to here is part of `graph`
        self.events: deque[tuple[int, str]] = deque(maxlen=1000)  # (iteration, what happened)
        self.history: deque[tuple[int, Graph]] = deque(maxlen=MAX_GONE)  # unplanned graphs, by first round
        self._awaited: set[str] = set()  # members from before a restart that have not been heard since
        self._rally_ends = 0.0  # until then, a run that had lost all its agents waits for more of them
        self._claims: dict[str, float] = {}
        self._linking_since = self._ticked = 0.0
        self._plan: list[tuple[int, dict[int, dict[int, float]]]] | None = None

    def present(self) -> list[Member]:
        return [member for member in self.members.values() if member.is_present]

    def in_order(self) -> list[Member]:
        return sorted(self.members.values(), key=lambda member: (member.index or 0, member.name))

    def regroup(self, members: Sequence[Member], now: float) -> None:
        """After a restart. Each of these may have carried on, or have died too."""
        self.members, self.phase = {member.name: member for member in members}, "running"
        self._awaited = {member.name for member in self.present()}
        for member in members:
            member.heard = now + 2 * self.timeout  # time to notice that we are back

    @property
    def is_regrouping(self) -> bool:
        return bool(self._awaited)

    def hello(self, hello: Hello, key: bytes, host: str, now: float, reach: Reach = "seen") -> Member | None:
        """Admits the agent, or raises InputError. None: too early to say, so it should ask again."""
        known = self.members.get(check_name(hello.name))
        if known is not None and known.instance == hello.instance and known.key == key:
            moved = (known.host, known.port) != (host, hello.port)
            known.host, known.port, known.reach, known.heard = host, hello.port, reach, max(now, known.heard)
            known.revision = hello.revision  # which the first release's saved state lacks
            self._awaited.discard(known.name)
            if known.state == "lost":
                self._seat(known, "came back", now)
            elif moved and self.phase != "gathering":
                self._changed()
            return known
        if known is not None and known.name in self._awaited:
            if known.key != key:  # only its silence can show that the name is free
                return None
            self.depart(known, "lost")  # one process at a time can hold a key
        if known is not None and known.is_present:
            # This may be its restart, before we have missed it. Only a later sign of life settles that.
            if known.heard < self._claims.setdefault(hello.instance, now) + 0.5:
                return None
            raise InputError(f"the name {hello.name!r} belongs to a running agent: choose another --name")
        member = Member(hello.name, hello.instance, key, host, hello.port, hello.pid, hello.input, heard=now)
        member.index, member.reach = known.index if known else hello.slot, reach
        member.revision, member.plugins = hello.revision, hello.plugins
        member.check_able(self.scenario)
        if self.phase == "gathering":
            self._gather(member, now)
            return member
        if known is None and self.scenario.mode == "lockstep":
            raise InputError(
                "this lock-step run has begun: use a lost agent's --name, or serve with --mode live"
            )
        check_input(self.scenario, member.info)
        if self.is_regrouping:  # we do not know yet where the network has got to
            return None
        self._seat(member, "joined", now)
        return member

    def heard(self, member: Member, now: float, progress: Progress | None = None, round_: int = 0) -> None:
        """A heartbeat; with the agent's progress, if it has this run's assignment."""
        member.heard = now
        if progress is None or not member.is_present:
            return
        member.round, member.ready = round_, progress != "linking"
        if progress == "left":
            self.depart(member, "left")
        elif progress in ("running", "done") and self.phase == "running":
            member.state = "done" if progress == "done" else "running"

    def depart(self, member: Member, state: Literal["left", "lost"]) -> None:
        # One that is done stays in the result. But in an endless run, it must not hold its place for ever.
        is_kept = member.state == "done" and self.scenario.iterations != "endless"
        if not member.is_present or (is_kept and member.name not in self._awaited):
            return
        self._awaited.discard(member.name)
        if self.phase == "gathering":
            del self.members[member.name]
            return
        if state == "left":
            self._advance(min(member.round, self._until(member.index)))
        member.state, member.gone_at = state, self.scenario.iteration_at(member.round)
        if member.index in self.graph.members:  # else the schedule foresaw this, and all know already
            self.note(f"{member.name} {'left' if state == 'left' else 'was lost'}")
            self.regraph(self.graph.with_members(self.graph.members - {member.index}))
        member.since_epoch = self.epoch
        gone = [name for name, other in self.members.items() if not other.is_present]
        for name in gone[:-MAX_GONE]:
            del self.members[name]

    def tick(self, now: float) -> None:
        # If we were the one who stood still, the others' silence means nothing.
        stall = now - self._ticked if self._ticked and now - self._ticked > self.timeout / 2 else 0.0
        self._ticked = now
        self._claims = {instance: at for instance, at in self._claims.items() if now < at + 60 * self.timeout}
        for member in self.present():
            member.heard = min(member.heard + stall, max(now, member.heard))
            if now > member.heard + self.timeout * (
                1
                if member.ready or member.state == "waiting" or member.name in self._awaited
                else LINKING_PATIENCE
            ):
                self.depart(member, "lost")
        present = self.present()
        overdue = now > self._linking_since + LINKING_PATIENCE * self.timeout
        missing = now < self._rally_ends and any(map(self._is_missed, self.members.values()))
        if self.phase == "linking" and (overdue or (all(member.ready for member in present) and not missing)):
            self.phase = "running"
            self.epoch += 1
        running, done = (
            [each.round for each in present if each.state == state] for state in ("running", "done")
        )
        if rounds := running + done * (not running or self.scenario.iterations != "endless"):
            self._advance(statistics.median_high(rounds))

    def regraph(self, graph: Graph) -> None:
        self.history.append((self.round, graph))
        self.graph = graph
        self._changed()

    def reconfigure(self, scenario: Scenario) -> None:
        """Of a running network, with the same taps, trials, kind, mode and timing."""
        self.scenario = scenario
        self._changed()

    def note(self, what: str) -> None:
        self.events.append((self.scenario.iteration_at(self.round), what))

    def weights(self, member: Member) -> dict[int, float]:
        """Now, by agent index, its own included."""
        if self.phase == "gathering" or not member.is_present or member.index is None:
            return {}
        return self._stages()[0][1].get(member.index, {})

    def assignment(self, member: Member) -> Assignment:
        own = member.index
        assert own is not None
        stages: list[Stage] = []
        for first_round, weights in self._stages():
            row = tuple((other, weight) for other, weight in weights.get(own, {}).items() if other != own)
            if not stages or row != stages[-1].weights:
                stages.append(Stage(first_round, row))
        ever = {other for stage in stages for other, _ in stage.weights}
        ever |= {
            a + b - own for a, b in self.graph.dead if own in (a, b)
        }  # with no weight, to be tried again
        scenario = self.scenario.for_agent(own)
        if not member.revision and scenario.network.weights not in FIRST_RELEASE_WEIGHTS:
            scenario = replace(scenario, network=replace(scenario.network, weights="metropolis"))
        peers = tuple(
            Peer(peer.index, peer.key, peer.instance, peer.host, peer.port, self._until(peer.index))
            for peer in self.present()
            if peer.index in ever
        )
        return Assignment(
            run=self.run,
            epoch=self.epoch,
            index=own,
            scenario=scenario,
            peers=peers,
            stages=tuple(stages),
            first_round=self.round,
            until=self._until(own),
            started=self.phase == "running",
            timeout=self.timeout,
            resumes=member.resumes,
            revision=REVISION,
        )

    def _gather(self, member: Member, now: float) -> None:
        members = [*self.members.values(), member]
        any_old = not all(each.revision for each in members)
        if member.info.kind != "simulated":  # with the newcomer last, so that a refusal names its input
            self._resolve([each.info for each in members], any_old)
        if len(members) < self.scenario.network.nodes:
            self.members[member.name] = member
            return
        # Some defaults follow the first input. Local agents have their places, whichever came first.
        placed = sorted(members, key=lambda each: (each.index is None, each.index or 0))
        self.scenario = self._resolve([each.info for each in placed], any_old)
        self.members[member.name] = member
        # Those who asked for no place get theirs by name, so that per-agent settings are predictable.
        free = set(range(len(members)))
        for each in sorted(members, key=lambda each: (each.index is None, len(each.name), each.name)):
            each.index = each.index if each.index in free else min(free)
            free.remove(each.index)
            each.state = "linking"
        self.phase, self._linking_since = "linking", now
        self._changed()

    def _seat(self, member: Member, how: str, now: float) -> None:
        taken = {other.index for other in self.present()}
        if len(taken) >= MAX_AGENTS:
            raise InputError(f"the network is full, with {MAX_AGENTS} agents: stop one first")
        if member.index is None or member.index in taken or member.index >= MAX_AGENTS:
            member.index = next(index for index in itertools.count() if index not in taken)
        if not taken:  # else the first one back would go on alone, and in lock-step finish before the next
            patience = LINKING_PATIENCE if self.scenario.mode == "lockstep" else 1
            self.phase, self._linking_since, self._rally_ends = "linking", now, now + patience * self.timeout
        went = max(
            (each.since_epoch for each in self.members.values() if each.index == member.index), default=0
        )
        member.resumes = not any(
            each.since_epoch < went and now < each.heard + self.timeout / 2 for each in self.present()
        )
        member.state, member.ready, member.gone_at, member.since_epoch = "linking", False, None, self.epoch
        member.round = member.round or self.round
        self.members.pop(member.name, None)
        self.members[member.name] = member
        self.note(f"{member.name} {how}")
        self.regraph(self.graph.with_newcomer(member.index))

    def _is_missed(self, member: Member) -> bool:
        planned = [event.agent - 1 for event in self.scenario.schedule if event.agent is not None]
        return not member.is_present and member.index not in planned

    def _changed(self) -> None:
        self.epoch += 1
        self._plan = None

    def _events_passed(self) -> int:
        scenario = self.scenario
        return bisect.bisect_right(
            scenario.schedule, self.round, key=lambda event: scenario.round_at(event.at)
        )

    def _advance(self, round_: int) -> None:
        """The agents follow the schedule by themselves, so this needs no new epoch."""
        before = self._events_passed()
        self.round = max(self.round, round_)
        if passed := self.scenario.schedule[before : self._events_passed()]:
            self.graph, self._plan = unfold(self.scenario, self.graph, passed)[-1][1], None

    def _stages(self) -> list[tuple[int, dict[int, dict[int, float]]]]:
        if self._plan is None:
            graphs = unfold(self.scenario, self.graph, self.scenario.schedule[self._events_passed() :])
            self._plan = [(round_, graph.weights(self.scenario.network)) for round_, graph in graphs]
        return self._plan

    def _until(self, index: int | None) -> int:
        return next(
            (round_ for round_, weights in self._stages() if index not in weights), self.scenario.rounds
        )
