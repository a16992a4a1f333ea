"""The two ways to start agents: forked from one process, or each afresh."""

import json
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dqalms.errors import RunError
from dqalms.host.children import Child

PATIENCE = 10.0  # seconds for a process to end once it is told to


@dataclass(frozen=True)
class Ending:
    name: str
    status: int  # negative: killed by that signal
    error: str


def can_fork() -> bool:
    """macOS has fork, but its system libraries, which NumPy loads, may crash in the copy."""
    return sys.platform == "linux" and hasattr(os, "fork")


class Forking:
    """Quick and small: NumPy loads once, in `dqalms_agent.nursery`, and the agents share its pages."""

    def __init__(self, preload: Sequence[str], lent: Sequence[int]) -> None:
        self._nursery = Child(["-m", "dqalms_agent.nursery", *preload], lent)
        self._pending = b""

    def start(self, order: dict[str, Any]) -> None:
        self._nursery.tell({"start": order})

    def kill(self, name: str) -> None:
        self._nursery.tell({"kill": name})

    def groups(self) -> list[int]:
        """The process groups that hold the agents."""
        return [self._nursery.pid]

    def endings(self) -> list[Ending]:
        if (status := self._nursery.status) is not None:
            raise RunError(f"the process that starts the agents ended with status {status}")
        whole, _, self._pending = (self._pending + self._nursery.read()).rpartition(b"\n")
        return _endings_in(whole)

    def close(self) -> None:
        self._nursery.stop(PATIENCE)


class Spawning:
    """On any system: each agent is a Python of its own, which runs `dqalms_agent.local_agent`."""

    def __init__(self, preload: Sequence[str], lent: Sequence[int]) -> None:
        self._arguments, self._lent = ["-m", "dqalms_agent.local_agent", *preload], lent
        self._agents: dict[str, Child] = {}
        self._last_words: dict[str, bytes] = {}

    def start(self, order: dict[str, Any]) -> None:
        name = order["name"]
        try:
            self._agents[name] = Child(self._arguments, self._lent)
        except OSError as error:
            raise RunError(
                f"cannot start a process for {name} ({error.strerror}): use fewer --nodes"
            ) from None
        self._agents[name].tell(order)

    def kill(self, name: str) -> None:
        if name in self._agents:
            self._agents[name].kill()

    def groups(self) -> list[int]:
        return [agent.pid for agent in self._agents.values()]

    def endings(self) -> list[Ending]:
        found = []
        for name, agent in list(self._agents.items()):
            # Only the end counts: before it there is at most what a user's C code has printed.
            self._last_words[name] = (self._last_words.get(name, b"") + agent.read())[-(2**14) :]
            if agent.has_said_all and (status := agent.status) is not None:
                found += _endings_in(self._last_words.pop(name)) or [Ending(name, status, "")]
                self._agents.pop(name).dismiss()
        return found

    def close(self) -> None:
        for agent in self._agents.values():
            agent.kill()
        for agent in self._agents.values():
            agent.stop(PATIENCE)


def _endings_in(output: bytes) -> list[Ending]:
    return [Ending(**json.loads(line)) for line in output.splitlines() if line.startswith(b'{"name"')]
