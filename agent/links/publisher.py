"""Publish an agent's estimate h_k on a socket that admits only its current neighbours."""

from collections import deque
from collections.abc import Iterable

import zmq

from dqalms.errors import InputError
from dqalms.network.inbox import RESENT_MESSAGES
from dqalms.wire.estimates import wire_size
from dqalms.wire.keys import KeyPair
from dqalms.wire.sockets import (
    MAX_QUEUED,
    Address,
    Authenticator,
    Context,
    Socket,
    bind,
    make_socket,
    queue_length,
    readable,
)

HEARTBEAT_INTERVAL = 0.5  # seconds without a message after which the last one is repeated
MAX_REPEATED_BYTES = 4096  # bytes; the heartbeat is an empty frame if the last message was larger than this
_REBIND_TIMEOUT = 2.0


class Publisher:
    """The socket on which an agent sends its estimate to its neighbours."""

    def __init__(self, context: Context, keys: KeyPair, address: Address) -> None:
        self._admitted_keys: frozenset[bytes] = frozenset()
        self.authenticator = Authenticator(context, lambda key: key in self._admitted_keys)
        self._context, self._keys = context, keys
        self.socket = self._new_socket(MAX_QUEUED)
        self.address = bind(self.socket, address)
        self._any_port = address.port == 0
        self._unbound_at: float | None = None
        self._recent_messages: deque[bytes] = deque(maxlen=RESENT_MESSAGES)
        self._sent_at = 0.0
        self.subscriber_count = 0
        self.wire_bytes = 0

    @property
    def is_listening(self) -> bool:
        return self._unbound_at is None

    def begin_run(self, message_size: int, now: float) -> None:
        # Another limit needs a new socket. A bound one ignores it for new subscribers, and libzmq 4.3.5 can
        # crash if it is set while a connection is closing.
        if (limit := queue_length(message_size)) != self.socket.sndhwm:
            self.socket.close()
            self.socket, self._unbound_at, self.subscriber_count = self._new_socket(limit), now, 0
        self._recent_messages.clear()
        self.wire_bytes = 0

    def admit(self, keys: Iterable[bytes], now: float) -> None:
        """Allow exactly these public keys to subscribe."""
        before, self._admitted_keys = self._admitted_keys, frozenset(keys)
        # ZeroMQ cannot disconnect one subscriber, so all of them must reconnect.
        if before - self._admitted_keys:
            self.move(self.address.host, now)

    def move(self, host: str, now: float) -> None:
        """Stop listening, so that the next `poll` binds the socket again on `host`."""
        if self.is_listening:
            self.socket.unbind(f"tcp://{self.address}")
            self._unbound_at = now
        self.address = Address(host, self.address.port)

    def publish(self, message: bytes, now: float) -> None:
        self._recent_messages.append(message)
        self._send(message, now)

    def poll(self, now: float) -> None:
        """Authenticate and count the subscribers, resend recent messages to new ones, and send heartbeats."""
        if self._unbound_at is not None:
            self._rebind(given_up=now > self._unbound_at + _REBIND_TIMEOUT)
        self.authenticator.serve(now)
        joined = False
        while readable(self.socket):
            subscribed = {b"\x01": 1, b"\x00": -1}.get(self.socket.recv()[:1], 0)
            self.subscriber_count = max(0, self.subscriber_count + subscribed)
            joined |= subscribed > 0
        # A new subscriber has missed everything that was published before it subscribed, so send it again.
        if joined:
            for message in self._recent_messages or [b""]:
                self._send(message, now)
        elif now > self._sent_at + HEARTBEAT_INTERVAL:
            last = self._recent_messages[-1] if self._recent_messages else b""
            self._send(last if len(last) <= MAX_REPEATED_BYTES else b"", now)

    def _new_socket(self, queued: int) -> Socket:
        socket = make_socket(self._context, zmq.XPUB, self._keys)
        socket.xpub_verboser, socket.sndhwm = True, queued
        return socket

    def _send(self, message: bytes, now: float) -> None:
        self.socket.send(message)  # never blocks: a subscriber whose queue is full loses the message
        self._sent_at = now
        if message:
            self.wire_bytes += self.subscriber_count * wire_size(len(message))

    def _rebind(self, given_up: bool) -> None:
        """Try to bind the socket again.

        The old listener closes in the background, so the first tries may fail.
        """
        port = 0 if given_up and self._any_port else self.address.port
        try:
            self.address, self._unbound_at = bind(self.socket, Address(self.address.host, port)), None
        except InputError:
            return
