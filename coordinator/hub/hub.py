"""The coordinator's loop: messages in, membership and telemetry updated, assignments out."""

import contextlib
import json
import logging
import time
from collections.abc import Callable

from msgspec.structs import replace

from dqalms.errors import InputError, RunError
from dqalms.results.outcome import Status
from dqalms.scenario.schema import FASTEST
from dqalms.scenario.settings import Settings
from dqalms.wire import BadMessage, messages
from dqalms.wire.keys import Token
from dqalms.wire.sockets import Address, own_addresses

from ..local.launcher import Launcher
from .control_port import ControlPort, Sender
from .dead_links import DeadLinks
from .member import Member, Reach
from .membership import LINKING_PATIENCE, Membership
from .overview import Overview
from .telemetry import Telemetry

log = logging.getLogger(__name__)

TICK = 0.05
GATHERING_DEADLINE = 120.0  # for agents that we started ourselves
LINK_GRACE = 2.0  # seconds beyond the timeout, so that a dead agent is missed before its links are blamed


class Hub:
    def __init__(
        self,
        membership: Membership,
        settings: Settings,
        port: ControlPort,
        token: Token,
        launcher: Launcher | None = None,
    ) -> None:
        self.membership, self.telemetry = membership, Telemetry()
        # Between agents on loopback, a silence is far more likely to be a crowded machine than a dead link.
        patience = membership.timeout * (LINKING_PATIENCE if launcher else 1) + LINK_GRACE
        self._dead_links = DeadLinks(membership, patience)
        self.overview = Overview(membership, self.telemetry, self._dead_links, port.dropped)
        self.settings = settings  # as the user gave them, without defaults
        self.launcher = launcher
        self.observers: list[Callable[[float], None]] = []  # called each tick, on this thread, with the time
        self.status: Status = "running"
        self._port, self._token = port, token
        self._routes: dict[str, bytes] = {}
        self._names: dict[bytes, str] = {}
        self._handed_out = membership.epoch
        self._assigned_at: dict[str, float] = {}

    @property
    def has_ended(self) -> bool:
        """For good, unlike a run that was interrupted."""
        return self.status in ("finished", "diverged")

    def run(self) -> None:
        """Until `status` is no longer "running"; a signal handler may set it."""
        began = next_tick = time.monotonic()
        while self.status == "running":
            self._port.wait(next_tick - time.monotonic())
            now = time.monotonic()
            for sender, message in self._port.receive(now):
                try:
                    self._handle(sender, message, now)
                except BadMessage as reason:
                    self._port.dropped[str(reason)] += 1
            if now >= next_tick:
                next_tick = now + (TICK if self.membership.phase == "running" else TICK / 5)
                self._watch_processes(overdue=now > began + GATHERING_DEADLINE)
                self.membership.tick(now)
                self._dead_links.tick(now)
                self._judge(now)
                for observer in self.observers:
                    observer(now)
            self._hand_out(now)

    def linger(self, until: Callable[[], bool]) -> None:
        """After the run: answers for it, and keeps agents that start again waiting for the next."""
        while not until():
            self._port.wait(TICK)
            now = time.monotonic()
            for sender, message in self._port.receive(now):
                if isinstance(message, messages.Query):
                    with contextlib.suppress(BadMessage):
                        self._handle(sender, message, now)
                else:
                    self._port.send(sender.route, messages.Ack())
            for observer in self.observers:
                observer(now)

    def dismiss(self) -> None:
        """Tell the agents that the run is over."""
        for route in self._routes.values():
            self._port.send(route, messages.Stop())

    def _handle(self, sender: Sender, message: messages.AnyMessage, now: float) -> None:
        if isinstance(message, messages.Hello | messages.Query) and not self._token.admits(message.secret):
            self._port.send(sender.route, messages.Refusal("wrong token: copy the coordinator's token file"))
            raise BadMessage("wrong token")
        member = self.membership.members.get(self._names.get(sender.route, ""))
        if isinstance(message, messages.Query):
            self._port.send(sender.route, messages.Answer(json.dumps(self.overview.status())))
        elif isinstance(message, messages.Hello):
            self._welcome(sender, message, now)
        elif member is None or member.state == "lost" or member.key != sender.key:
            self._port.send(sender.route, messages.Rejoin())
        elif isinstance(message, messages.Report):
            self._take_report(member, message, now)
        elif isinstance(message, messages.Failure):
            if self.launcher is not None:
                raise InputError(messages.one_line(message.reason))
            log.warning("%s gave up: %s", member.name, messages.one_line(message.reason))
            self.membership.depart(member, "left")
        else:
            raise BadMessage("unexpected")

    def _welcome(self, sender: Sender, hello: messages.Hello, now: float) -> None:
        if hello.loopback_only and not self._port.address.is_loopback:
            self._port.send(sender.route, messages.Rejoin(public=True))
            return
        host, reach = _whereabouts(hello, sender.host)
        if not 0 <= hello.input.sample_rate <= FASTEST or hello.input.length < 0:
            raise BadMessage("malformed")
        words = {
            key: messages.one_line(getattr(hello.input, key), 200) for key in ("label", "x_unit", "d_unit")
        }
        hello = replace(hello, input=replace(hello.input, **words))
        try:
            member = self.membership.hello(hello, sender.key, host, now, reach)
        except InputError as error:
            self._port.send(sender.route, messages.Refusal(str(error)))
            return
        if member is None:
            self._port.send(sender.route, messages.Rejoin())
            return
        self._forget(member.name)
        self._forget(self._names.get(sender.route, ""))
        self._routes[member.name], self._names[sender.route] = sender.route, member.name
        self._acknowledge(member)

    def _take_report(self, member: Member, report: messages.Report, now: float) -> None:
        membership = self.membership
        current = report.run == membership.run and membership.phase != "gathering"
        if current:
            self.telemetry.record(member.name, member.instance, report, membership.scenario)
            membership.heard(member, now, report.progress, report.round)
            self._dead_links.take(member, report, now)
            if report.progress == "done":
                self.overview.last_done = now
        else:
            membership.heard(member, now, "left" if report.progress == "left" and not report.run else None)
        self._acknowledge(member)
        behind = not current or report.epoch != membership.epoch
        if (
            behind
            and self._handed_out == membership.epoch
            and now > self._assigned_at.get(member.name, 0) + 1
        ):
            self._assign(member, now)

    def _acknowledge(self, member: Member) -> None:
        membership = self.membership
        ack = messages.Ack(membership.run, self.telemetry.log(member.name).saved, membership.round)
        self._port.send(self._routes[member.name], messages.Stop() if member.state == "left" else ack)

    def _hand_out(self, now: float) -> None:
        membership = self.membership
        if self._handed_out == membership.epoch:
            return
        self._handed_out = membership.epoch
        for member in membership.present():
            self._assign(member, now)

    def _assign(self, member: Member, now: float) -> None:
        if self.membership.phase != "gathering" and member.is_present and member.name in self._routes:
            assignment = self.membership.assignment(member)
            if member.state == "linking":
                assignment = replace(assignment, estimate=self._saved_estimate(member))
            self._port.send(self._routes[member.name], assignment)
            self._assigned_at[member.name] = now

    def _saved_estimate(self, member: Member) -> bytes:
        """Its own, or that of the latest before it in its place: a new container has a new name."""
        holders = [each for each in self.membership.members.values() if each.index == member.index]
        return next(filter(None, (self.telemetry.log(each.name).all_trials() for each in holders[::-1])), b"")

    def _forget(self, name: str) -> None:
        self._names.pop(self._routes.pop(name, b""), None)
        self._assigned_at.pop(name, None)

    def _watch_processes(self, overdue: bool) -> None:
        if self.launcher is None:
            return
        gathering = self.membership.phase == "gathering"
        for ending in self.launcher.endings():
            member = self.membership.members.get(ending.name)
            if ending.status == 2 and (self.membership.phase != "running" or (member and member.is_present)):
                raise InputError(ending.error)
            if gathering:
                raise RunError(f"{ending.name} ended before the run began: {ending.error or ending.status}")
            if ending.status != 0 and member is not None:
                self.membership.depart(member, "lost")
        if gathering and overdue:
            raise RunError(f"not all agents started within {GATHERING_DEADLINE:.0f} s: use fewer --nodes")

    def _judge(self, now: float) -> None:
        membership = self.membership
        for name in self.telemetry.logs.keys() - membership.members.keys():
            del self.telemetry.logs[name]
            self._forget(name)
        if membership.phase != "running" or self.status != "running":
            return
        if membership.is_regrouping:
            return
        if self.overview.started is None:
            self.overview.started = now, membership.round
        present = membership.present()
        self.overview.tend(now)
        blown = sum(self.telemetry.log(member.name).report.restarts > 0 for member in present)
        awaited = present
        if self.launcher is not None and membership.scenario.iterations == "endless":
            # Simulated agents would outlast the streams that they were started beside.
            awaited = [member for member in present if member.info.kind != "simulated"]
        # An endless run goes on, since its agents shorten their steps and someone may be watching.
        if 2 * blown > len(present) and membership.scenario.iterations != "endless":
            self.status = "diverged"
        elif awaited and all(member.state == "done" for member in awaited):
            self.status = "finished"
        elif not present and self.launcher is not None and membership.scenario.iterations != "endless":
            raise RunError("every agent was lost")


def _whereabouts(hello: messages.Hello, seen: str) -> tuple[str, Reach]:
    """The host that its neighbours are to dial. Empty: the coordinator's, as each of them knows it."""
    if hello.advertise:
        return hello.advertise, "advertised"
    # An agent beside us may come in by docker0, or another address that no other host can reach.
    if Address(seen, 0).is_loopback or seen in own_addresses():
        return "", "seen"
    return seen, "translated" if hello.addresses and seen not in hello.addresses else "seen"
