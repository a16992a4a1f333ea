"""Subscribe to the neighbours' estimates.

Each neighbour has its own SUB socket, so the key of the connection identifies the sender.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import zmq

from dqalms.network.inbox import Inbox
from dqalms.wire.keys import KeyPair
from dqalms.wire.messages import MAX_MESSAGE, Peer, Silence
from dqalms.wire.sockets import Context, Socket, make_socket, queue_length

from .publisher import HEARTBEAT_INTERVAL
from .resolver import HostResolver

WAIT_MS = 25
SILENCE_THRESHOLD = 3 * HEARTBEAT_INTERVAL  # seconds; a longer silence is reported to the coordinator
# The most messages to read from one neighbour at a time, so that a flood cannot stall the rounds.
_DRAIN_LIMIT = 2000


@dataclass
class _Link:
    """The subscription to one neighbour, with the history of the attempts to connect."""

    peer: Peer
    host: str
    socket: Socket
    opened: float
    retries: int
    first_opened: float  # when the first connection to this address was opened
    ip_address: str = ""  # the address that the socket connects to; empty until the host's name is resolved


class Subscriptions:
    """The sockets on which an agent receives estimates, one for each neighbour."""

    def __init__(
        self, context: Context, keys: KeyPair, inbox: Inbox, message_size: int, timeout: float
    ) -> None:
        self._context, self._keys, self._inbox, self._timeout = context, keys, inbox, timeout
        self._size_limit = max(MAX_MESSAGE, 2 * message_size)
        self._queue_length = queue_length(message_size)
        self._links: dict[int, _Link] = {}
        self._poller = zmq.Poller()
        self._sender_by_socket: dict[Socket, int] = {}
        self._resolver = HostResolver()

    def __contains__(self, sender: int) -> bool:
        return sender in self._links

    def set_peers(
        self, peers: Iterable[Peer], own_index: int, coordinator_host: str, now: float
    ) -> list[int]:
        """Connect to exactly these neighbours. Return the indices of those that have left or restarted."""
        wanted, gone = {peer.index: peer for peer in peers}, []
        for index, link in list(self._links.items()):
            if index not in wanted or wanted[index].instance != link.peer.instance:
                self._close(index)
                self._inbox.remove(index)
                gone.append(index)
        for index, peer in wanted.items():
            host, known = peer.host or coordinator_host, self._links.get(index)
            if known is None:
                self._inbox.add(index, own_index, now)
                self._open(peer, host, now)
            elif (known.host, known.peer.port) != (host, peer.port):
                self._close(index)
                self._open(peer, host, now)
            else:
                known.peer = peer
                if self._silence(known, now) > 4 * HEARTBEAT_INTERVAL:
                    self._reconnect(known, now, 0)
        return gone

    def await_each(self, senders: list[int], now: float) -> None:
        """Receive one message from each sender in turn, stopping at the first that is late.

        Blocking on each socket costs far less than polling them all.
        """
        links, messages = self._links, []
        try:
            for sender in senders:
                messages.append(links[sender].socket.recv())
        except zmq.Again:
            pass
        # The messages are decoded together afterwards, because the processor's caches are cold after each
        # wait.
        for sender, message in zip(senders, messages, strict=False):
            self._inbox.receive(sender, message, now)

    def drain(self, now: float) -> None:
        """Receive every waiting message. TCP's buffers hold old messages whatever the high-water mark is."""
        for _ in range(_DRAIN_LIMIT):
            ready = self._poller.poll(0)
            if not ready:
                return
            for socket, _ in ready:
                self._inbox.receive(self._sender_by_socket[socket], socket.recv(), now)

    def poll(self, round_: int, now: float) -> None:
        """Receive waiting messages, close expired links, and reconnect silent ones.

        ZeroMQ does not reconnect by itself after a refused handshake or an oversized message.
        """
        self.drain(now)
        for index, link in list(self._links.items()):
            if self._inbox.heard(index) > link.opened:
                link.retries = 0
            if round_ >= link.peer.until:
                self._close(index)
            elif self._silence(link, now) > self._timeout * min(4, 1 + link.retries):
                self._reconnect(link, now, link.retries + 1)
                self._inbox.dropped["link redialled"] += 1
            else:
                self._connect(link)

    def silences(self, now: float) -> tuple[Silence, ...]:
        """Return the neighbours that have never been heard, or not recently, with the length of
        each silence.
        """
        found = []
        for index, link in self._links.items():
            heard = self._inbox.heard(index)
            if heard <= link.first_opened or now > heard + SILENCE_THRESHOLD:
                found.append(
                    Silence(index, max(0.0, now - max(heard, link.first_opened)), not link.ip_address)
                )
        return tuple(found)

    def close(self) -> None:
        for index in list(self._links):
            self._close(index)

    def _silence(self, link: _Link, now: float) -> float:
        return now - max(link.opened, self._inbox.heard(link.peer.index))

    def _open(self, peer: Peer, host: str, now: float) -> _Link:
        socket = make_socket(self._context, zmq.SUB, self._keys, peer.key)
        socket.maxmsgsize, socket.rcvtimeo = self._size_limit, WAIT_MS
        socket.rcvhwm = self._queue_length
        socket.subscribe(b"")
        link = self._links[peer.index] = _Link(peer, host, socket, now, 0, now)
        self._sender_by_socket[socket] = peer.index
        self._poller.register(socket, zmq.POLLIN)
        self._resolver.look_up(host)
        self._connect(link)
        return link

    def _reconnect(self, link: _Link, now: float, retries: int) -> None:
        self._close(link.peer.index)
        fresh = self._open(link.peer, link.host, now)
        fresh.retries, fresh.first_opened = retries, link.first_opened

    def _connect(self, link: _Link) -> None:
        """Connect once the host's IP address is known, and again whenever that changes."""
        if (
            link.ip_address != link.host
            and (ip_address := self._resolver.ip_address(link.host)) != link.ip_address
        ):
            if link.ip_address:
                link.socket.disconnect(f"tcp://{link.ip_address}:{link.peer.port}")
            link.socket.connect(f"tcp://{ip_address}:{link.peer.port}")
            link.ip_address = ip_address

    def _close(self, index: int) -> None:
        socket = self._links.pop(index).socket
        self._poller.unregister(socket)
        del self._sender_by_socket[socket]
        socket.close()
