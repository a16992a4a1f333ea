"""Keep an agent connected to the coordinator, reconnecting for as long as the agent runs."""

import logging
from collections.abc import Iterator

import zmq

from dqalms.wire import BadMessage
from dqalms.wire.keys import KeyPair, Token
from dqalms.wire.messages import AnyMessage, decode
from dqalms.wire.sockets import Address, Context, Dialer, readable

log = logging.getLogger(__name__)

PATIENCE = 4.0  # seconds of silence before reconnecting; this grows up to threefold on a bad network


class Uplink:
    def __init__(self, address: Address | None, token: Token, keys: KeyPair, now: float) -> None:
        """Prepare the connection. If `address` is None, the coordinator is found by mDNS."""
        self._address, self._token, self._keys = address, token, keys
        # The uplink has its own ZeroMQ context, because libzmq resolves names on its I/O thread, which would
        # stall the links to the neighbours.
        self._context: Context = zmq.Context()
        if address is None:
            from .discovery import Finder

            self._finder = Finder(token.fingerprint)
        self.dialer: Dialer | None = None
        self.joined = False  # whether the coordinator knows this connection
        self._ever_heard = self._complained = False
        self._heard = self._dialled = now
        self._retries = 0

    def send(self, message: AnyMessage) -> bool:
        return self.dialer is not None and self.dialer.send(message)

    def receive(self, now: float) -> Iterator[AnyMessage]:
        while self.dialer is not None and readable(self.dialer.socket):
            try:
                message = decode(self.dialer.socket.recv())
            except BadMessage:
                continue
            if self._complained or not self._ever_heard:
                log.info("Reached the coordinator at %s.", self.dialer.address)
            self._heard, self._retries, self._ever_heard, self._complained = now, 0, True, False
            yield message

    def tend(self, now: float) -> None:
        """Reconnect after a silence, and log a warning if the coordinator cannot be reached.

        Raise InputError if the token is rejected, unless it has worked before.
        """
        if self.dialer is not None:
            if self._ever_heard or self._address is None:
                self.dialer.is_rebuffed(now)
            else:
                self.dialer.check_token(now)
            if now > max(self._heard, self._dialled) + PATIENCE * min(3, 1 + self._retries):
                self.dialer.close()
                self.dialer, self.joined = None, False
                self._retries += 1
        if self.dialer is None and (address := self._address or self._finder.next_address()):
            self.dialer, self._dialled = Dialer(self._context, address, self._token, self._keys), now
        if now > self._heard + PATIENCE and not self._complained:
            self._complained = True
            log.warning(self._complaint())

    def close(self) -> None:
        if self.dialer is not None:
            self.dialer.close(linger_ms=1000 if self.joined else 0)
        self._context.destroy()

    def _complaint(self) -> str:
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
