"""The socket on which an agent publishes h_k, to its current neighbours and nobody else."""

from collections import deque
from collections.abc import Iterable

import zmq

from dqalms.errors import InputError
from dqalms.network.inbox import RESENT
from dqalms.wire.estimates import wire_size
from dqalms.wire.keys import KeyPair
from dqalms.wire.sockets import Address, Authenticator, Context, bind, make_socket, readable

SIGN_OF_LIFE = 0.5  # seconds without a message, after which the last is repeated
REPEATED = 4096  # bytes, at most. In place of a larger message, an empty frame is the sign of life.
_REBIND_PATIENCE = 2.0


class Publisher:
    def __init__(self, context: Context, keys: KeyPair, address: Address) -> None:
        self._admitted: frozenset[bytes] = frozenset()
        self.authenticator = Authenticator(context, lambda key: key in self._admitted)
        self.socket = make_socket(context, zmq.XPUB, keys)
        self.socket.xpub_verboser = True
        self.address = bind(self.socket, address)
        self._any_port = address.port == 0
        self._unbound_at: float | None = None
        self._recent: deque[bytes] = deque(maxlen=RESENT)
        self._sent_at = 0.0
        self.subscribers = 0
        self.wire_bytes = 0

    def begin_run(self) -> None:
        self._recent.clear()
        self.wire_bytes = 0

    def admit(self, keys: Iterable[bytes], now: float) -> None:
        before, self._admitted = self._admitted, frozenset(keys)
        if before - self._admitted:  # ZeroMQ cannot hang up on one subscriber, so all must connect again
            self.move(self.address.host, now)

    def move(self, host: str, now: float) -> None:
        if self._unbound_at is None:
            self.socket.unbind(f"tcp://{self.address}")
            self._unbound_at = now
        self.address = Address(host, self.address.port)

    def publish(self, message: bytes, now: float) -> None:
        self._recent.append(message)
        self._send(message, now)

    def tend(self, now: float) -> None:
        if self._unbound_at is not None:
            self._rebind(given_up=now > self._unbound_at + _REBIND_PATIENCE)
        self.authenticator.serve(now)
        joined = False
        while readable(self.socket):
            subscribed = {b"\x01": 1, b"\x00": -1}.get(self.socket.recv()[:1], 0)
            self.subscribers = max(0, self.subscribers + subscribed)
            joined |= subscribed > 0
        # Whatever was published before a subscription arrived is lost to that subscriber.
        if joined:
            for message in self._recent or [b""]:
                self._send(message, now)
        elif now > self._sent_at + SIGN_OF_LIFE:
            last = self._recent[-1] if self._recent else b""
            self._send(last if len(last) <= REPEATED else b"", now)

    def _send(self, message: bytes, now: float) -> None:
        self.socket.send(message)  # never blocks: a subscriber whose queue is full loses it
        self._sent_at = now
        if message:
            self.wire_bytes += self.subscribers * wire_size(len(message))

    def _rebind(self, given_up: bool) -> None:
        """The old listener closes in the background, so the first tries may fail."""
        port = 0 if given_up and self._any_port else self.address.port
        try:
            self.address, self._unbound_at = bind(self.socket, Address(self.address.host, port)), None
        except InputError:
            return
