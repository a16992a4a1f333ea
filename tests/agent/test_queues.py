"""Test that a neighbour who has stalled cannot make an agent's queues hold many long estimates."""

import time

import zmq
from support import wait_until

from dqalms.wire.keys import KeyPair
from dqalms.wire.sockets import MAX_QUEUED, QUEUE_BYTES, Address, make_socket, queue_length, readable
from dqalms_agent.links.publisher import Publisher


def test_a_stalled_link_holds_a_bounded_number_of_bytes():
    size, keys, theirs = 2**20, KeyPair.make(), KeyPair.make()
    with zmq.Context() as context:
        publisher = Publisher(context, keys, Address("127.0.0.1", 0))  # it is bound before the size is known
        publisher.begin_run(size, time.perf_counter())
        publisher.admit([theirs.public], time.perf_counter())
        # A handshake with the closing socket would fail, and only an agent's `Subscriptions` dials again.
        wait_until(lambda: publisher.poll(time.perf_counter()) or publisher.is_listening, "the new socket")
        subscriber = make_socket(context, zmq.SUB, theirs, keys.public)
        subscriber.rcvhwm = queue_length(size)
        subscriber.subscribe(b"")
        subscriber.connect(f"tcp://{publisher.address}")
        wait_until(lambda: publisher.poll(time.perf_counter()) or publisher.subscriber_count, "the link")
        for _ in range(MAX_QUEUED):
            publisher.publish(bytes(size), time.perf_counter())
        received = []

        def has_emptied():
            publisher.socket.send(b"end")
            while readable(subscriber):
                received.append(len(subscriber.recv()))
            return len(b"end") in received

        wait_until(has_emptied, "the queues to empty")
        context.destroy(0)
    assert len(received) >= QUEUE_BYTES // size  # an empty heartbeat takes a place in the queue too
    assert sum(received) < 3 * QUEUE_BYTES  # both queues, and TCP's buffers
