"""Diffusion LMS with nothing but pyzmq, msgpack and NumPy: no ADC, encryption, checks or telemetry.

    python bare_zmq.py ROUNDS [curve]

runs the paper's 20 agents in lock-step over TCP, and prints one line of JSON.
"""

import json
import multiprocessing
import sys
import time

import msgpack
import numpy as np
import zmq
from workload import NODES, STEP, TAPS, neighbourhood, signals


def agent(k, rounds, ports, barrier, results, keys):
    weights = neighbourhood(k)
    own = weights.pop(k)
    x, d, truth = signals(k, rounds)
    context = zmq.Context()
    publisher = context.socket(zmq.XPUB)
    publisher.xpub_verbose = True
    subscriber = context.socket(zmq.SUB)
    subscriber.subscribe(b"")
    if keys:
        publisher.curve_secretkey, publisher.curve_server = keys[1], True
        subscriber.curve_publickey, subscriber.curve_secretkey = keys
        subscriber.curve_serverkey = keys[0]
    ports[k] = publisher.bind_to_random_port("tcp://127.0.0.1")
    barrier.wait()
    for other in weights:
        subscriber.connect(f"tcp://127.0.0.1:{ports[other]}")
    for _ in weights:
        publisher.recv()
    barrier.wait()
    began, w, early = time.time(), np.zeros(TAPS, complex), {}
    for i in range(rounds):
        h = w + STEP * x[i] * np.conj(d[i] - np.vdot(w, x[i]))
        publisher.send(msgpack.packb((k, i, h.tobytes())))
        w = own * h
        for other, weight in weights.items():
            while (other, i) not in early:
                sender, round_, data = msgpack.unpackb(subscriber.recv())
                early[sender, round_] = data
            w = w + weight * np.frombuffer(early.pop((other, i)), complex)
    results.put((began, time.time(), float(np.linalg.norm(w - truth) ** 2)))
    barrier.wait()
    context.destroy(0)


def main():
    rounds = int(sys.argv[1])
    keys = zmq.curve_keypair() if "curve" in sys.argv else None
    fork = multiprocessing.get_context("fork")
    ports, barrier, results = fork.Array("i", NODES), fork.Barrier(NODES, timeout=120), fork.Queue()
    for k in range(NODES):
        fork.Process(target=agent, args=(k, rounds, ports, barrier, results, keys), daemon=True).start()
    began, ended, errors = zip(*(results.get(timeout=300) for _ in range(NODES)), strict=True)
    for process in fork.active_children():
        process.join()
    rate = rounds / (max(ended) - min(began))
    print(json.dumps({"rounds_per_second": rate, "msd_db": 10 * np.log10(np.mean(errors))}))


if __name__ == "__main__":
    main()
