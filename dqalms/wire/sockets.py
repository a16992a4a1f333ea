"""Create ZeroMQ sockets as this protocol uses them, always with CURVE encryption and an authenticator."""

import ipaddress
import re
import socket as tcp
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import zmq
from zmq.utils.monitor import parse_monitor_message

from ..errors import InputError
from .keys import KeyPair, Token
from .messages import MAX_MESSAGE, AnyMessage, encode

Context: TypeAlias = "zmq.Context[zmq.Socket[bytes]]"
Socket: TypeAlias = "zmq.Socket[bytes]"

DEFAULT_PORT = 7700
MDNS_TYPE = "_dqalms._tcp.local."
# ZeroMQ limits a queue by its number of messages. These bounds keep its bytes in check too.
QUEUE_BYTES, MIN_QUEUED, MAX_QUEUED = 2**25, 8, 256


class Address(NamedTuple):
    """A host and a TCP port."""

    host: str
    port: int

    @staticmethod
    def parse(text: str, default_port: int = DEFAULT_PORT) -> "Address":
        match = re.fullmatch(
            r"(?:tcp://)?([A-Za-z0-9][A-Za-z0-9._-]{0,252}|\*|)(?::(\d{1,5}))?", text.strip()
        )
        if not match or not text.strip() or int(match[2] or 0) > 65535:
            raise InputError(f"{text!r} is not an address: write HOST:PORT, with a name or an IPv4 address")
        return Address("0.0.0.0" if match[1] in ("", "*") else match[1], int(match[2] or default_port))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def connect_address(self) -> "Address":
        """The address to connect to.

        `serve` prints 0.0.0.0, which Linux takes for this host and Windows refuses.
        """
        return Address("127.0.0.1", self.port) if self.host == "0.0.0.0" else self

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def own_addresses() -> list[str]:
    """Return this host's IPv4 addresses, except those of loopback."""
    import ifaddr

    own = {ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips if isinstance(ip.ip, str)}
    return sorted(host for host in own if not Address(host, 0).is_loopback)


def queue_length(message_bytes: int) -> int:
    """Return the high-water mark for a socket whose messages have up to this size."""
    return max(MIN_QUEUED, min(QUEUE_BYTES // message_bytes, MAX_QUEUED))


def make_socket(context: Context, kind: int, keys: KeyPair, server_key: bytes | None = None) -> Socket:
    """Return a socket that is a CURVE client of `server_key` or, without that key, a CURVE server."""
    socket = context.socket(kind)
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = MAX_QUEUED
    socket.maxmsgsize = MAX_MESSAGE
    socket.connect_timeout = 3000
    socket.handshake_ivl = 20_000
    socket.reconnect_ivl, socket.reconnect_ivl_max = 50, 500
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 30, 10
    # ZeroMQ's heartbeats are off on sockets that receive in bulk, because libzmq may abort if one falls due
    # on a broken connection whose queue is full. Those sockets rely on the protocol's own heartbeats.
    if kind in (zmq.XPUB, zmq.DEALER):
        socket.heartbeat_ivl, socket.heartbeat_timeout = 5000, 30_000
    socket.curve_secretkey, socket.curve_publickey = keys.secret, keys.public
    if server_key is None:
        socket.curve_server, socket.zap_domain = True, b"dqalms"
    else:
        socket.curve_serverkey = server_key
    return socket


def bind(socket: Socket, address: Address) -> Address:
    """Bind a socket and return its real address. Port 0 lets the system choose one."""
    try:
        host = tcp.gethostbyname(address.host)
        socket.bind(f"tcp://{host}:{address.port or '*'}")
    except (zmq.ZMQError, OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == zmq.EADDRINUSE:
            raise InputError(
                f"port {address.port} is in use: stop what holds it, or choose another"
            ) from None
        raise InputError(f"cannot listen on {address} ({error}): use an address of this machine") from None
    return Address(host, int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2]))


def readable(socket: Socket) -> bool:
    return bool(int(socket.getsockopt(zmq.EVENTS)) & int(zmq.POLLIN))


class Authenticator:
    """Answers libzmq's requests whether a key may connect (ZAP). Create it before the context's first bind.

    pyzmq's own authenticator needs asyncio and a thread, while this one runs in the caller's loop. An unknown
    key is kept waiting briefly, since a neighbour may get its assignment before this agent does.
    """

    GRACE = 2.0
    MAX_WAITING = 1024

    def __init__(self, context: Context, admits: Callable[[bytes], bool]) -> None:
        self.socket = context.socket(zmq.ROUTER)
        self.socket.linger = 0
        self.socket.bind("inproc://zeromq.zap.01")
        self._admits = admits
        self._pending_requests: list[tuple[float, list[bytes]]] = []
        self.refusal_count = 0

    def serve(self, now: float) -> None:
        requests, self._pending_requests = self._pending_requests, []
        while readable(self.socket):
            requests.append((now, self.socket.recv_multipart()))
        for asked, request in requests:
            route, _, version, number, _domain, _address, _identity, mechanism, *credentials = request
            key = credentials[0] if mechanism == b"CURVE" else b""
            admitted = bool(key) and self._admits(key)
            if not admitted and now < asked + self.GRACE and len(self._pending_requests) < self.MAX_WAITING:
                self._pending_requests.append((asked, request))
                continue
            self.refusal_count += not admitted
            verdict = [b"200", b"OK", key.hex().encode()] if admitted else [b"400", b"not a member", b""]
            self.socket.send_multipart([route, b"", version, number, *verdict, b""])


class CoordinatorConnection:
    """A connection to the coordinator, which can tell a wrong token from silence."""

    def __init__(self, context: Context, address: Address, token: Token, keys: KeyPair) -> None:
        self.address = address
        self.socket = make_socket(context, zmq.DEALER, keys, token.server_key)
        self.socket.sndhwm = queue_length(MAX_MESSAGE)
        failed = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        self._monitor = self.socket.get_monitor_socket(failed | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._failure_times: deque[float] = deque(maxlen=3)
        self.socket.connect(f"tcp://{address}")

    def send(self, message: AnyMessage) -> bool:
        try:
            self.socket.send(encode(message), zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def handshakes_fail(self, now: float) -> bool:
        """Return whether handshakes keep failing at once.

        Call this often, since it drains the socket's monitor.
        """
        while readable(self._monitor):
            if (
                parse_monitor_message(self._monitor.recv_multipart())["event"]
                == zmq.EVENT_HANDSHAKE_SUCCEEDED
            ):
                self._failure_times.clear()
            else:
                self._failure_times.append(now)
        return len(self._failure_times) == 3 and now - self._failure_times[0] < 3

    def check_token(self, now: float) -> None:
        """Raise InputError if the token is wrong.

        A port forwarder with nothing behind it also hangs up, so this first checks for a CURVE server.
        """
        if not self.handshakes_fail(now):
            return
        self._failure_times.clear()
        try:
            with tcp.create_connection(self.address, timeout=1) as probe, probe.makefile("rb") as stream:
                probe.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
                greeting = stream.read(17)
        except OSError:
            return
        if greeting.endswith(b"CURVE"):
            raise InputError(
                f"wrong token: the coordinator at {self.address} has another key; copy its token file"
            )

    def close(self, linger_ms: int = 0) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(linger_ms)
