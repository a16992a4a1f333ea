"""Detect links that carry no messages, from the silences that the agents report.

A link is dead once one end has heard nothing from the other for `link_timeout`, while both were in contact
with the coordinator. It is then used in neither direction, so that the weights stay doubly stochastic. Its
ends keep reconnecting, and it is used again when each hears the other.

This module does no I/O. The caller passes in the time.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from dqalms.network.rules import COMBINATIONS
from dqalms.network.topology import Edge, edge
from dqalms.warning import RunWarning, format_names, sole_agent
from dqalms.wire.messages import Report, Silence

from .member import Member
from .membership import Membership

MAX_REPORT_GAP = 2.0  # seconds; after a longer gap between its reports, the agent itself may have stalled
MAX_WARNINGS = 8


@dataclass
class _LinkReport:
    """What one agent process last reported about its links."""

    endpoint: tuple[str, str, int]
    steady_since: float
    reported: float = 0.0
    epoch: int = -1
    silences: dict[int, Silence] = field(default_factory=dict)


class DeadLinks:
    """Tracks which links between agents work, and which have been silent for too long."""

    def __init__(self, membership: Membership, link_timeout: float) -> None:
        self._membership, self.link_timeout = membership, link_timeout
        self._reports: dict[int, _LinkReport] = {}  # by agent index
        self._first_epoch: dict[Edge, int] = {}  # the epoch since which each link has been assigned
        self._epoch = -1

    def record_report(self, member: Member, report: Report, now: float) -> None:
        # After its last round an agent disconnects, so it has no silences to report.
        if member.index is None or not member.is_present or report.round >= self._membership.scenario.rounds:
            return
        endpoint, link_report = (member.instance, member.host, member.port), self._reports.get(member.index)
        if (
            link_report is None
            or link_report.endpoint != endpoint
            or now > link_report.reported + MAX_REPORT_GAP
        ):
            link_report = self._reports[member.index] = _LinkReport(endpoint, now)
        link_report.reported, link_report.epoch = now, report.epoch
        link_report.silences = {silence.sender: silence for silence in report.silences}

    def tick(self, now: float) -> None:
        membership, graph = self._membership, self._membership.graph
        self._record_link_epochs()
        failed = {
            edge(sender, receiver)
            for receiver, link_report in self._reports.items()
            for sender in link_report.silences
            if edge(sender, receiver) in graph.links and self._has_failed(sender, receiver, now)
        }
        revived = {link for link in graph.dead if self.works(link)}
        dead = set(filter(graph.members.issuperset, graph.dead - revived)) | failed
        if dead and not failed and self._can_forget(dead):
            dead = set()
        if dead == graph.dead:
            return
        for links, what in ((failed, "found dead"), (revived, "working again")):
            if links:
                noun = "links" if len(links) > 1 else "link"
                membership.record_event(
                    f"{noun} {format_names(self._link_names(links))} {what}", links is failed
                )
        membership.set_graph(graph.with_dead(dead))

    def works(self, link: Edge) -> bool:
        """Return whether both ends hear each other.

        An agent of the first release cannot tell, and is assumed to.
        """
        since = self._first_epoch.get(link, self._membership.epoch)
        return all(
            (link_report := self._reports.get(receiver)) is not None
            and link_report.epoch >= since
            and sender not in link_report.silences
            for sender, receiver in (link, link[::-1])
        )

    def dead_neighbours(self, member: Member) -> list[int]:
        """Return the indices of the neighbours to which this agent's links are dead."""
        own = member.index if member.is_present else None
        return sorted(
            a + b - own for a, b in self._membership.graph.dead if own is not None and own in (a, b)
        )

    def warnings(self) -> Iterator[RunWarning]:
        graph, members = self._membership.graph, self._present()
        # For each sender, the receivers that do not hear it.
        unheard: dict[int, list[int]] = defaultdict(list)
        for link in sorted(filter(set(members).issuperset, graph.dead)):
            for sender, receiver in (link, link[::-1]):
                if receiver in self._reports and sender in self._reports[receiver].silences:
                    unheard[sender].append(receiver)
        for sender, receivers in sorted(unheard.items())[:MAX_WARNINGS]:
            member, names = members[sender], format_names([members[k].name for k in receivers], 8)
            message = f"Nothing from {member.name} at {_address(member)} reaches {names}."
            yield RunWarning("dead-link", f"{message} {self._likely_cause(member, receivers)}", member.name)
        if len(unheard) > MAX_WARNINGS:
            message = f"{len(graph.dead):,} links are dead in all: `dqalms status --json` lists them."
            yield RunWarning("dead-link", message)
        if unheard and len(parts := graph.parts()) > 1:
            apart = [
                members[k].name for part in parts[len(parts[0]) > 1 :] for k in sorted(part) if k in members
            ]
            message = (
                f"Dead links cut {format_names(apart)} off from the rest, so each part learns by itself."
            )
            yield RunWarning("dead-link", message, sole_agent(apart))

    def _record_link_epochs(self) -> None:
        """Record the epoch in which each link was assigned, since earlier reports say nothing about it."""
        membership = self._membership
        if membership.epoch == self._epoch:
            return
        graph, members = membership.graph, self._present()
        self._reports = {
            k: link_report
            for k, link_report in self._reports.items()
            if k in members and link_report.endpoint[0] == members[k].instance
        }
        earlier, self._epoch = self._first_epoch, membership.epoch
        self._first_epoch = {link: earlier.get(link, self._epoch) for link in graph.links | graph.dead}

    def _can_forget(self, dead: set[Edge]) -> bool:
        """Return whether the dead links can be forgotten.

        That is so if nothing is exchanged, or if they were only repair links and the graph no longer needs
        any.
        """
        graph, weights = self._membership.graph, self._membership.scenario.network.weights
        if not COMBINATIONS[weights].exchanges:
            return True
        return not dead & graph.design and not graph.patches and graph.is_connected()

    def _has_failed(self, sender: int, receiver: int, now: float) -> bool:
        link_reports = [self._reports.get(k) for k in (sender, receiver)]
        since = self._first_epoch.get(edge(sender, receiver), self._epoch)
        return self._reports[receiver].silences[sender].seconds > self.link_timeout and all(
            link_report
            and link_report.epoch >= since
            and link_report.steady_since + self.link_timeout < now < link_report.reported + MAX_REPORT_GAP
            for link_report in link_reports
        )

    def _likely_cause(self, sender: Member, receivers: list[int]) -> str:
        """Return a sentence with the likely reason why the receivers do not hear the sender, and
        the remedy.
        """
        assert sender.index is not None
        graph, own = self._membership.graph, sender.index
        if any(self._reports[k].silences[own].is_unresolved for k in receivers):
            return "That name does not resolve: give a working one, or an IPv4 address."
        if sender.reach == "translated":
            return "It is behind NAT: forward a port to it, and give it --port and --advertise HOST:PORT."
        if any(own in link and self.works(link) for link in graph.links):
            return "Others reach it, so a firewall or a missing route lies between them: open that port."
        if sender.reach == "advertised":
            return "Its --advertise may be wrong, or a firewall is in the way: check both."
        if any(k not in self._reports[own].silences for k in receivers if own in self._reports):
            return (
                "It hears them, so its host's firewall is the likely cause: give it a --port, and open that."
            )
        return (
            "It reaches the coordinator, so the likely cause is client isolation on the Wi-Fi, or a firewall "
            "on each host: turn isolation off, or give each agent a --port and open that."
        )

    def _present(self) -> dict[int, Member]:
        return {member.index: member for member in self._membership.present() if member.index is not None}

    def _link_names(self, links: set[Edge]) -> list[str]:
        names = {k: member.name for k, member in self._present().items()}
        return [f"{names.get(a, a + 1)}–{names.get(b, b + 1)}" for a, b in sorted(links)]


def _address(member: Member) -> str:
    return f"{member.host}:{member.port}" if member.host else f"port {member.port} of the coordinator's host"
