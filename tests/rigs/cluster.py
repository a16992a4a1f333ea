"""Start `dqalms serve` and its agents as separate commands, each on a host of its own."""

import os
import re
import subprocess
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from support import BIN, wait_until

from dqalms.errors import RunError
from dqalms.results.curve import read_curve
from dqalms.results.warning_codes import PAST_EVENT_CODES
from dqalms.wire.keys import Token
from dqalms.wire.sockets import Address
from dqalms_coordinator.cli.status import query_status

COORDINATOR = "coordinator"

across_hosts = pytest.mark.parametrize(
    "cluster", [pytest.param("namespaces", marks=pytest.mark.system)], indirect=True
)
on_loopback = pytest.mark.parametrize("cluster", ["loopback"], indirect=True)


class Cluster:
    """A coordinator and its agents, whose files and logs are in the current folder."""

    def __init__(self, hosts, save_every=0.3):
        self.hosts = hosts
        self.save_every = save_every  # None leaves it to the coordinator
        self.processes = {}
        self.port = 0
        self.releases = {}  # by label: the programs of an earlier release, to start in place of today's
        self._started = []

    @property
    def address(self):
        return Address(self.hosts.address(COORDINATOR), self.port)

    def serve(self, *options, listen=None):
        before = len(self.log(COORDINATOR))
        where = f"{listen or self.address.host}:{self.port}"
        common = ["--listen", where, "--token-file", "token", "--out", "out"]
        common += ["--save-every", self.save_every] if self.save_every else []
        process = self._start(COORDINATOR, COORDINATOR, "dqalms", "serve", "--no-figure", *common, *options)

        def listening():
            assert process.poll() is None, self.log(COORDINATOR)
            return re.search(r"Listening on \S+:(\d+)", self.log(COORDINATOR)[before:])

        self.port = int(wait_until(listening, "the coordinator")[1])
        return process

    def agent(self, name, *options, host=None, token="token", find=False, label=None, env=None):
        where = [] if find else ["--coordinator", self.address]
        return self._start(
            label or name,
            host or name,
            "dqalms-agent",
            "--name",
            name,
            "--token-file",
            token,
            *where,
            *options,
            env=env,
        )

    def live(self, names, *options):
        """Start a live network of these agents, and return its status once they have learned."""
        self.serve("--mode", "live", "--nodes", len(names), *options)
        for name in names:
            self.agent(name)
        return self.await_learned(names)

    def log(self, label):
        path = Path(f"{label}.log")
        return path.read_text(errors="replace") if path.exists() else ""

    def status(self):
        try:
            return self.hosts.call(COORDINATOR, lambda: query_status(self.address, Token.read(Path("token"))))
        except RunError:
            return {"agents": [], "msd_db": None, "iteration": 0}

    def await_status(self, condition, what, timeout=120):
        return wait_until(lambda: condition(status := self.status()) and status, what, timeout)

    def await_whole(self, names):
        return self.await_status(lambda status: is_whole(status, names), f"a whole network of {list(names)}")

    def await_learned(self, names, after=0, level=-15):
        def learned(status):
            at_work = running(status).values()
            return is_whole(status, names) and all(
                a["round"] > after and (a["msd_db"] or 0) < level for a in at_work
            )

        return self.await_status(learned, f"{list(names)} to learn")

    def curve(self):
        return read_curve(Path("out/curve.csv"))

    def power_cut(self):
        for process in self._started:
            process.kill()
        for process in self._started:
            process.wait()

    def close(self):
        self.power_cut()
        self.hosts.close()

    def _start(self, label, host, program, *arguments, env=None):
        with Path(f"{label}.log").open("a") as log:
            start = self.releases[label][program] if label in self.releases else [str(BIN / program)]
            words = [*self.hosts.prefix(host), *start, *map(str, arguments)]
            self.processes[label] = subprocess.Popen(
                words, stdout=log, stderr=log, env=os.environ | (env or {})
            )
        self._started.append(self.processes[label])
        return self.processes[label]


def running(status):
    return {agent["name"]: agent for agent in status["agents"] if agent["state"] == "running"}


def faults(status):
    """Return the warnings that hold now. On a busy machine, agents may also have skipped some samples."""
    return [each["message"] for each in status["warning_details"] if each["code"] not in PAST_EVENT_CODES]


def is_whole(status, names):
    """Return whether just these agents run, connected, with the current doubly stochastic weights."""
    agents = running(status)
    if agents.keys() != set(names) or any(agent["epoch"] != status["epoch"] for agent in agents.values()):
        return False
    weights = np.array([[agents[a]["weights"].get(b, 0) for b in names] for a in names])
    stochastic = np.allclose(weights.sum(axis=0), 1) and np.allclose(weights.sum(axis=1), 1)
    return stochastic and nx.is_connected(nx.from_numpy_array(weights))
