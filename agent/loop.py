"""The agent's main loop: rounds, and between them the chores."""

import logging
import os
import signal
import time
from dataclasses import dataclass, field

import numpy as np
import zmq
from msgspec.structs import replace

from dqalms.algorithms import ALGORITHMS
from dqalms.errors import InputError
from dqalms.wire import REVISION, messages
from dqalms.wire.keys import KeyPair, Token
from dqalms.wire.sockets import Address, Context, own_addresses

from .health import HealthFile
from .inputs.kinds import Input
from .links.publisher import Publisher
from .links.uplink import Uplink
from .rounds import Rounds

log = logging.getLogger(__name__)

CHORES_EVERY = 0.1
REPORT_EVERY = 0.2
HURRIED_EVERY = 0.4  # both, in lock-step, where their time comes out of the rounds
HELLO_EVERY = 0.5
EVIDENCE_EVERY = 1.0
EVIDENCE_RATE = 100_000  # bytes a second, at most: that of a long filter goes less often


@dataclass(frozen=True)
class Options:
    name: str
    token: Token
    keys: KeyPair
    coordinator: Address | None
    input: Input = field(default_factory=Input)
    port: int = 0
    advertise: Address | None = None
    slot: int | None = None
    health: HealthFile | None = None


class Agent:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._instance = os.urandom(8).hex()
        self._context: Context = zmq.Context()
        alone = options.coordinator is not None and options.coordinator.is_loopback and not options.advertise
        listen = Address("127.0.0.1" if alone else "0.0.0.0", options.port)
        self._publisher = Publisher(self._context, options.keys, listen)
        self._uplink = Uplink(options.coordinator, options.token, options.keys, time.monotonic())
        self._rounds: Rounds | None = None
        self._announced: Address | None = None
        self._spoke_at = 0.0
        self._reported: messages.Report = messages.Report()
        self._evidence_due = 0.0
        self._exit_status: int | None = None

    def run(self) -> int:
        """Until the run ends or a signal comes. The exit status."""
        signal.signal(signal.SIGTERM, lambda *_: self._stop(0))
        signal.signal(signal.SIGINT, lambda *_: self._stop(130))
        np.seterr(all="ignore")  # the node notices that it blew up, and the inbox what is not finite
        try:
            while self._exit_status is None:
                self._chores(time.monotonic())
                if self._rounds is not None and self._rounds.progress == "running":
                    stint = HURRIED_EVERY if self._rounds.is_hurried else CHORES_EVERY
                    self._rounds.work(time.monotonic() + stint)
                elif self._exit_status is None:
                    self._idle()
            self._report(leaving=True)
        except InputError as error:
            self._uplink.send(messages.Failure(messages.one_line(str(error))))
            raise
        finally:
            self._close()
        return self._exit_status

    def _stop(self, status: int) -> None:
        self._exit_status = status

    def _idle(self) -> None:
        poller = zmq.Poller()
        poller.register(self._publisher.socket, zmq.POLLIN)
        poller.register(self._publisher.authenticator.socket, zmq.POLLIN)
        if self._uplink.dialer is not None:
            poller.register(self._uplink.dialer.socket, zmq.POLLIN)
        poller.poll(int(1000 * CHORES_EVERY))

    def _chores(self, now: float) -> None:
        for message in self._uplink.receive(now):
            self._obey(message)
        now = time.monotonic()
        self._uplink.tend(now)
        self._publisher.tend(now)
        if self._rounds is not None:
            self._rounds.tend(now)
        if self._options.health is not None and (self._uplink.joined or self._rounds is not None):
            self._options.health.touch(now)
        if not self._uplink.joined or self._announced != self._publisher.address:
            if now > self._spoke_at + HELLO_EVERY:
                self._hello(now)
        elif now >= self._spoke_at + REPORT_EVERY or (
            self._rounds is not None and self._rounds.progress != self._reported.progress
        ):
            self._report()
            self._spoke_at = now

    def _hello(self, now: float) -> None:
        options, listen = self._options, self._publisher.address
        advertise = options.advertise or Address("", 0)
        hello = messages.Hello(
            secret=options.token.secret,
            name=options.name,
            instance=self._instance,
            pid=os.getpid(),
            port=advertise.port or listen.port,
            advertise=advertise.host,
            loopback_only=listen.is_loopback,
            input=options.input.info,
            slot=options.slot,
            revision=REVISION,
            addresses=() if listen.is_loopback else tuple(own_addresses()[: messages.MAX_ADDRESSES]),
        )
        self._spoke_at, self._evidence_due = now, 0.0
        if self._uplink.send(hello):
            self._announced = listen
        if self._rounds is not None:
            self._rounds.report()  # moves the node's scores to the backlog, which is bounded
            self._rounds.backlog.rewind()

    def _report(self, leaving: bool = False) -> None:
        report = messages.Report() if self._rounds is None else self._rounds.report()
        if leaving and report.progress != "done":
            report = replace(report, progress="left")
        if report.restarts > self._reported.restarts:
            log.warning("The estimate blew up; restarting from the neighbours', with shorter steps.")
        if report.input_status.problem != self._reported.input_status.problem:
            log.warning(report.input_status.problem or "The input is back.")
        if report.progress != self._reported.progress:  # so that the verdict is on all of a recording
            self._evidence_due = 0.0
        self._reported, now = report, time.monotonic()
        if (
            self._rounds is not None
            and (report.rounds or report.progress == "done")
            and now >= self._evidence_due
        ):
            report = replace(
                report, evidence=self._rounds.evidence(), other_trials=self._rounds.other_trials()
            )
        if self._uplink.send(report) and self._rounds is not None:
            self._rounds.backlog.mark_sent(report.scores)
            if report.evidence or report.other_trials:
                self._evidence_due = now + max(
                    EVIDENCE_EVERY, len(report.evidence + report.other_trials) / EVIDENCE_RATE
                )

    def _obey(self, message: messages.AnyMessage) -> None:
        match message:
            case messages.Ack():
                self._uplink.joined = True
                if self._rounds is not None and message.run == self._rounds.assignment.run:
                    self._rounds.backlog.release(message.saved)
                    self._rounds.network_round = message.round
            case messages.Assignment():
                self._take(message)
            case messages.Rejoin():
                self._uplink.joined = False
                if message.public and self._publisher.address.is_loopback:
                    self._publisher.move("0.0.0.0", time.monotonic())
            case messages.Refusal():
                raise InputError(messages.one_line(message.reason))
            case messages.Stop():
                log.info("The run is over.")
                self._stop(0)

    def _take(self, assignment: messages.Assignment) -> None:
        if (algorithm := assignment.scenario.algorithm.name) not in ALGORITHMS:
            raise InputError(f"the network runs {algorithm!r}, which this dqalms lacks: upgrade it")
        if self._rounds is None or self._rounds.assignment.run != assignment.run:
            if self._rounds is not None:
                self._rounds.close()
                self._rounds = None
            options = self._options
            self._rounds = Rounds(assignment, options.input, self._publisher, self._context, options.keys)
            log.info("Joined as agent %d. Neighbours: %d.", assignment.index + 1, len(assignment.peers))
        assert self._uplink.dialer is not None
        self._rounds.follow(assignment, self._uplink.dialer.address.host, time.monotonic())

    def _close(self) -> None:
        self._uplink.close()
        if self._rounds is not None:
            self._rounds.close()
        self._publisher.socket.close(linger=500)  # a neighbour may still need the last round
        self._context.destroy()
