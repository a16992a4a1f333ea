"""Receive the agents' messages on the coordinator's socket, each with its sender's key and address."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import zmq

from dqalms.wire import VERSION, BadMessage
from dqalms.wire.keys import KeyPair
from dqalms.wire.messages import MAX_MESSAGE, AnyMessage, Refusal, decode, encode
from dqalms.wire.sockets import Address, Authenticator, Context, bind, make_socket, queue_length, readable

_MAX_BURST = 2000  # the most messages to receive before the caller gets a turn


@dataclass(frozen=True)
class Sender:
    """Who sent a message: the ZeroMQ route for a reply, the public key and the host."""

    route: bytes  # ZeroMQ's identity of the connection
    key: bytes  # the public key that the CURVE handshake has proved
    host: str


class ControlPort:
    """The coordinator's socket, on which agents send their messages and get their replies."""

    def __init__(self, keys: KeyPair, address: Address) -> None:
        self._context: Context = zmq.Context()
        # A new agent's key is unknown, so any key may connect. The coordinator tells it nothing until it
        # shows the token's secret. The authenticator marks each message with its sender's key.
        self._authenticator = Authenticator(self._context, lambda key: True)
        self._socket = make_socket(self._context, zmq.ROUTER, keys)
        self._socket.backlog, self._socket.rcvhwm = 1024, queue_length(MAX_MESSAGE)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._authenticator.socket, zmq.POLLIN)
        self.dropped: Counter[str] = Counter()
        try:
            self.address = bind(self._socket, address)
        except BaseException:
            self.close()
            raise

    def wait(self, seconds: float) -> None:
        self._poller.poll(max(0, round(1000 * seconds)))

    def receive(self, now: float) -> Iterator[tuple[Sender, AnyMessage]]:
        self._authenticator.serve(now)
        for _ in range(_MAX_BURST):
            if not readable(self._socket):
                return
            route, body, *rest = self._socket.recv_multipart(copy=False)
            key, host = (str(body.get(name)) for name in ("User-Id", "Peer-Address"))
            sender = Sender(route.bytes, bytes.fromhex(key), host)
            try:
                if rest:
                    raise BadMessage("malformed")
                message = decode(body.bytes)
            except BadMessage as reason:
                self.dropped[str(reason)] += 1
                if str(reason) == "other version":
                    hint = "install the same dqalms on both"
                    self.send(
                        sender.route, Refusal(f"the coordinator speaks protocol {VERSION} only: {hint}")
                    )
                continue
            yield sender, message

    def send(self, route: bytes, message: AnyMessage) -> None:
        """Send a message without blocking.

        If it is lost, the agent's next report causes it to be sent again.
        """
        self._socket.send_multipart([route, encode(message)])

    def close(self) -> None:
        self._socket.close(linger=1000)
        self._context.destroy()
