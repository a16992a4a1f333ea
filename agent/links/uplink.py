"""Keep an agent connected to the coordinator, reconnecting for as long as the agent runs."""

import logging
from collections.abc import Iterator

import zmq

from dqalms.wire import BadMessage
from dqalms.wire.keys import KeyPair, Token
from dqalms.wire.messages import AnyMessage, decode
from dqalms.wire.sockets import Address, Context, CoordinatorConnection, readable

log = logging.getLogger(__name__)

RECONNECT_TIMEOUT = 4.0  # seconds of silence before reconnecting; this grows up to threefold on a bad network


class Uplink:
    """An agent's connection to the coordinator."""

    def __init__(self, address: Address | None, token: Token, keys: KeyPair, now: float) -> None:
        """Prepare the connection. If `address` is None, the coordinator is found by mDNS."""
        self._address, self._token, self._keys = address, token, keys
        # The uplink has its own ZeroMQ context, because libzmq resolves names on its I/O thread, which would
        # stall the links to the neighbours.
        self._context: Context = zmq.Context()
        if address is None:
            from .discovery import CoordinatorFinder

            self._finder = CoordinatorFinder(token.fingerprint)
        self.connection: CoordinatorConnection | None = None
        self.has_joined = False  # whether the coordinator knows this connection
        self._ever_heard = self._has_warned = False
        self._heard_at = self._connected_at = now
        self._retries = 0

    def send(self, message: AnyMessage) -> bool:
        return self.connection is not None and self.connection.send(message)

    def receive(self, now: float) -> Iterator[AnyMessage]:
        while self.connection is not None and readable(self.connection.socket):
            try:
                message = decode(self.connection.socket.recv())
            except BadMessage:
                continue
            if self._has_warned or not self._ever_heard:
                log.info("Reached the coordinator at %s.", self.connection.address)
            self._heard_at, self._retries, self._ever_heard, self._has_warned = now, 0, True, False
            yield message

    def poll(self, now: float) -> None:
        """Reconnect after a silence, and log a warning if the coordinator cannot be reached.

        Raise InputError if the token is rejected, unless it has worked before.
        """
        if self.connection is not None:
            if self._ever_heard or self._address is None:
                self.connection.handshakes_fail(now)
            else:
                self.connection.check_token(now)
            if now > max(self._heard_at, self._connected_at) + RECONNECT_TIMEOUT * min(3, 1 + self._retries):
                self.connection.close()
                self.connection, self.has_joined = None, False
                self._retries += 1
        if self.connection is None and (address := self._address or self._finder.next_address()):
            self.connection, self._connected_at = (
                CoordinatorConnection(self._context, address, self._token, self._keys),
                now,
            )
        if now > self._heard_at + RECONNECT_TIMEOUT and not self._has_warned:
            self._has_warned = True
            log.warning(self._unreachable_message())

    def close(self) -> None:
        if self.connection is not None:
            self.connection.close(linger_ms=1000 if self.has_joined else 0)
        self._context.destroy()

    def _unreachable_message(self) -> str:
        if self._ever_heard:
            return "The coordinator has gone silent; carrying on without it."
        if self._address is not None:
            return (
                f"The coordinator at {self._address} is unreachable; still trying. Is `dqalms serve` running?"
            )
        return (
            "No coordinator with this token answers mDNS; still looking. Multicast does not cross subnets "
            "or Docker: there, give --coordinator HOST:PORT."
        )
