"""Agents on this machine. They end with this process, however it ends."""

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dqalms.errors import InputError
from dqalms.host.descriptors import raise_file_limit
from dqalms.plugins.enrolment import PLUGINS
from dqalms.wire.keys import Token
from dqalms.wire.sockets import Address

from .starters import Ending, Forking, Spawning, can_fork

NICENESS = 15
SPARE_FILES = 64


def reserve_files(agents: int, most_neighbours: int) -> None:
    """Raises the open-file limit as far as it may, and refuses a network that would still not fit."""
    # Off Linux, each agent has two pipes beside its connection, and a ZeroMQ socket takes one file more.
    per_agent, per_neighbour = (1, 3) if can_fork() else (3, 4)
    needed = SPARE_FILES + max(per_agent * agents, per_neighbour * most_neighbours)
    if needed > (allowed := raise_file_limit()):
        raise InputError(
            f"{agents} agents need {needed} open files, but the limit is {allowed}: raise it (ulimit -n), "
            "or use fewer --nodes"
        )


class Launcher:
    def __init__(
        self, address: Address, token: Token, preload: Sequence[str] = (), lent: Sequence[int] = ()
    ) -> None:
        """The agents inherit the files that are `lent`, and load the plug-ins that this process has."""
        plugins = list(dict.fromkeys(rule.plugin_file for rule in PLUGINS.values() if rule.plugin_file))
        self._common = {"coordinator": str(address), "token": token.text(), "plugins": plugins}
        self._starter = Forking(preload, lent) if can_fork() else Spawning(preload, lent)
        self._sources: dict[str, dict[str, Any]] = {}
        self.running: set[str] = set()

    def start(self, name: str, slot: int | None = None, source: dict[str, Any] | None = None) -> None:
        """Started again, an agent has the input that it had before."""
        self._sources[name] = source or self._sources.get(name, {})
        self._starter.start(self._common | {"name": name, "slot": slot} | self._sources[name])
        self.running.add(name)

    def kill(self, name: str) -> None:
        self._starter.kill(name)

    def give_way(self) -> None:
        """Lowers the agents' priority: a crowd of them would otherwise starve all else on the machine."""
        if sys.platform != "win32":  # which favours the window in front by itself
            for group in self._starter.groups():
                with contextlib.suppress(OSError, AttributeError):
                    os.setpriority(os.PRIO_PGRP, group, NICENESS)
                    # Linux may share the cores out by session first, and then only this counts.
                    Path(f"/proc/{group}/autogroup").write_bytes(b"%d" % NICENESS)

    def endings(self) -> list[Ending]:
        endings = self._starter.endings()
        self.running -= {ending.name for ending in endings}
        return endings

    def close(self) -> None:
        self._starter.close()
