"""Agents on this machine. They end with this process, however it ends."""

import contextlib
import json
import os
import resource
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dqalms.errors import InputError, RunError
from dqalms.plugins.enrolment import PLUGINS
from dqalms.wire.keys import Token
from dqalms.wire.sockets import Address

NICENESS = 15


@dataclass(frozen=True)
class Ending:
    name: str
    status: int  # negative: killed by that signal
    error: str


def reserve_files(agents: int, most_neighbours: int) -> None:
    """Raises the open-file limit as far as it may, and refuses a network that would still not fit."""
    needed = 64 + max(agents, 3 * most_neighbours)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    allowed = 8192 if hard == resource.RLIM_INFINITY else min(hard, 8192)
    if soft != resource.RLIM_INFINITY and soft < allowed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    if needed > allowed:
        raise InputError(
            f"{agents} agents need {needed} open files, but the limit is {hard}: raise it (ulimit -n), "
            "or use fewer --nodes"
        )


class Launcher:
    def __init__(
        self, address: Address, token: Token, preload: Sequence[str] = (), descriptors: Sequence[int] = ()
    ) -> None:
        """The agents inherit these `descriptors`, and load the plug-ins that this process has."""
        plugins = list(dict.fromkeys(rule.plugin_file for rule in PLUGINS.values() if rule.plugin_file))
        self._common = {"coordinator": str(address), "token": token.text(), "plugins": plugins}
        # -P keeps the working folder's modules out. A session of its own keeps Ctrl-C for us to handle.
        self._nursery = subprocess.Popen(
            [sys.executable, "-P", "-m", "dqalms_agent.nursery", *preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            pass_fds=descriptors,
        )
        assert self._nursery.stdin and self._nursery.stdout
        self._orders, self._news = self._nursery.stdin, self._nursery.stdout
        os.set_blocking(self._news.fileno(), False)
        self._pending = b""
        self._sources: dict[str, dict[str, Any]] = {}
        self.running: set[str] = set()

    def start(self, name: str, slot: int | None = None, source: dict[str, Any] | None = None) -> None:
        """Started again, an agent has the input that it had before."""
        self.running.add(name)
        self._sources[name] = source or self._sources.get(name, {})
        self._order({"start": self._common | {"name": name, "slot": slot} | self._sources[name]})

    def kill(self, name: str) -> None:
        self._order({"kill": name})

    def give_way(self) -> None:
        """Lowers the agents' priority: a crowd of them would otherwise starve all else on the machine."""
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PGRP, self._nursery.pid, NICENESS)
            # Linux may share the cores out by session first, and then only this counts.
            Path(f"/proc/{self._nursery.pid}/autogroup").write_text(str(NICENESS))

    def endings(self) -> list[Ending]:
        if self._nursery.poll() is not None:
            raise RunError(f"the process that starts the agents ended with status {self._nursery.returncode}")
        *lines, self._pending = (self._pending + (self._news.read() or b"")).split(b"\n")
        endings = [Ending(**json.loads(line)) for line in lines if line.startswith(b'{"name"')]
        self.running -= {ending.name for ending in endings}
        return endings

    def close(self) -> None:
        with contextlib.suppress(BrokenPipeError):
            self._orders.close()
        try:
            self._nursery.wait(timeout=10)
        except subprocess.TimeoutExpired:
            self._nursery.kill()
            self._nursery.wait()
        self._news.close()

    def _order(self, order: dict[str, Any]) -> None:
        with contextlib.suppress(BrokenPipeError):  # `endings` reports that
            self._orders.write(json.dumps(order).encode() + b"\n")
            self._orders.flush()
