"""Test who may join, read and publish, on a network that the test itself has started."""

import contextlib
import os
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from rigs.cluster import COORDINATOR, on_loopback, running
from support import command, refusal, summary, wait_until

from dqalms.wire import messages
from dqalms.wire.estimates import EstimateCodec
from dqalms.wire.keys import KeyPair, Token, load_key
from dqalms.wire.sockets import Address, CoordinatorConnection, bind, make_socket
from dqalms_agent.identity import machine_id

pytestmark = pytest.mark.slow


class Guest:
    """A client that sends the protocol's messages directly, without an agent."""

    def __init__(self, cluster, token, host="guest"):
        self.keys, self.token, self.context = KeyPair.make(), token, zmq.Context()
        self.assignment = None
        self._cluster, self._host = cluster, host
        cluster.hosts.call(host, self._connect)

    def _connect(self):
        self.publisher = make_socket(self.context, zmq.XPUB, self.keys)
        self.port = bind(self.publisher, Address(self._cluster.hosts.address(self._host), 0)).port
        self.connection = CoordinatorConnection(self.context, self._cluster.address, self.token, self.keys)

    def exchange(self, message):
        self.connection.send(message)
        return self.receive()

    def receive(self):
        assert self.connection.socket.poll(30_000)
        return messages.decode(self.connection.socket.recv())

    def hello(self):
        return self.exchange(messages.Hello(self.token.secret, "guest", "1", os.getpid(), self.port))

    def join(self):
        assert isinstance(self.hello(), messages.Ack)
        self.assignment = self.receive()

    def subscribe(self, agent, key):
        socket = make_socket(self.context, zmq.SUB, self.keys, key)
        socket.subscribe(b"")
        monitor = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        socket.connect(f"tcp://{agent['host']}:{agent['port']}")
        return socket, monitor

    def close(self):
        self.context.destroy(0)


def test_a_wrong_token_cannot_join_read_or_be_heard(cluster):
    cluster.serve("--mode", "live", "--nodes", 2)
    cluster.agent("a", "--state-dir", "a")
    cluster.agent("b")
    status = cluster.await_learned("ab")
    token = Token.read(Path("token"))
    wrong = {"other key": Token.make(KeyPair.make().public), "other secret": Token.make(token.server_key)}
    for name, each in wrong.items():
        Path(name).write_text(each.text())
        Path(name).chmod(0o600)
        assert cluster.agent(name, token=name).wait(60) == 2
        assert "dqalms-agent: wrong token" in cluster.log(name).splitlines()[-1]

    with contextlib.closing(Guest(cluster, wrong["other secret"])) as guest:
        assert isinstance(guest.hello(), messages.Refusal)
        assert isinstance(guest.exchange(messages.Query(guest.token.secret)), messages.Refusal)
        assert isinstance(guest.exchange(messages.Report(estimate=bytes(128))), messages.Rejoin)
        # Even with the agent's public key, which only members are told.
        socket, refused = guest.subscribe(running(status)["a"], load_key(Path("a"), machine_id()).public)
        assert refused.poll(30_000)
        assert not socket.poll(0)
        assert not guest.publisher.poll(0)  # nobody has subscribed to it
    after = cluster.await_status(lambda status: running(status)["a"]["dropped"].get("refused"), "the count")
    assert (after["epoch"], len(after["agents"])) == (status["epoch"], 2)


@on_loopback
def test_a_members_bad_messages_are_counted_and_its_access_ends_with_its_membership(cluster):
    cluster.live("a", "--timeout", 4)
    with contextlib.closing(Guest(cluster, Token.read(Path("token")))) as guest:
        guest.join()
        run, like = guest.assignment.run, np.zeros((1, 1, 8), complex)
        socket, _ = guest.subscribe(running(cluster.status())["a"], guest.assignment.peers[0].key)
        assert socket.poll(30_000)
        assert guest.publisher.poll(30_000)
        codec = EstimateCodec(run, like)
        bad = {
            "malformed": b"\xc1",
            "oversized": bytes(5000),
            "other version": msgpack.packb([9]),
            "wrong size": msgpack.packb([1, run, 1, 64, b"1"]),
            "non-finite": codec.encode(5, like + np.nan)[0],
            "too large": codec.encode(6, like + 1e100)[0],
            "stale": codec.encode(0, like + 1)[0],
        }
        for reason, message in bad.items():
            guest.connection.send(messages.Report(run=run, estimate=bytes(128)))  # to stay a member
            guest.publisher.send(message)
            cluster.await_status(
                lambda status, reason=reason: reason in running(status)["a"]["dropped"], reason
            )
        guest.publisher.send(bytes(2 * messages.MAX_MESSAGE))
        guest.connection.socket.send(b"\xc1")
        guest.connection.send(messages.Report(run=run, estimate=np.full(8, np.nan, complex).tobytes()))
        status = cluster.await_status(lambda status: len(status["dropped"]) == 2, "the coordinator's counts")
        assert running(status)["a"]["restarts"] == 0
        assert status["dropped"] == {"malformed": 1, "non-finite": 1}

        guest.connection.send(messages.Report(run=run, progress="left", estimate=bytes(128)))
        left = cluster.await_learned("a")["iteration"]
        cluster.await_learned("a", after=left + 100)
        while socket.poll(0):
            socket.recv()
        cluster.await_learned("a", after=left + 200)
        assert not socket.poll(0)


@on_loopback
def test_the_token_stays_private_and_mistakes_are_refused_in_one_line(cluster):
    cluster.live("ab")
    where = ["--coordinator", cluster.address, "--token-file", "token"]
    assert summary("status", *where)["agents"][0]["weights"] == {"a": 0.5, "b": 0.5}
    assert "running" in command("dqalms", "status", *where).stdout
    assert cluster.agent("a", label="twin").wait(60) == 2
    assert "'a' belongs to a running agent" in cluster.log("twin")
    assert "is in use" in refusal("serve", "--listen", cluster.address, "--token-file", "token")
    assert "--token-file" in refusal(program="dqalms-agent")
    assert "whose key is not in" in refusal(
        "serve", "--listen", "127.0.0.1:0", "--token-file", "token", "--state-dir", "new"
    )

    assert Path("token").stat().st_mode & 0o777 == 0o600
    secret = Path("token").read_text().strip()
    assert not any(
        secret in " ".join(psutil.Process(p.pid).cmdline())
        for p in map(cluster.processes.get, [COORDINATOR, "a"])
    )
    cluster.processes[COORDINATOR].terminate()
    cluster.processes[COORDINATOR].wait()
    files = [path for path in Path().rglob("*") if path.is_file() and path.name != "token"]
    assert not any(secret.encode() in path.read_bytes() for path in files)

    assert "other settings" in refusal(
        "serve", "--listen", "127.0.0.1:0", "--token-file", "token", "--out", "out"
    )
    gone = command("dqalms", "status", *where)
    assert (gone.returncode, "unreachable" in gone.stderr) == (1, True)


@on_loopback
def test_an_agent_waits_for_its_coordinator_and_reads_its_options_from_the_environment(cluster, monkeypatch):
    coordinator = cluster.serve("--nodes", 1)
    coordinator.terminate()
    assert coordinator.wait() == 130
    monkeypatch.setenv("DQALMS_COORDINATOR", str(cluster.address))
    cluster.agent("a", find=True)
    wait_until(lambda: "unreachable" in cluster.log("a"), "the complaint")
    cluster.serve("--nodes", 1, "--mode", "live")
    cluster.await_learned("a", level=-10)
