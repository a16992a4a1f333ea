"""Describe one agent as the coordinator knows it.

An agent is in one of these states:

waiting   It has said hello, and the run is still waiting for other agents.
linking   It has a number, and is connecting to its neighbours.
running   It is running rounds.
done      It has finished the last round.
left      It has said goodbye, or the schedule has removed it.
lost      It has fallen silent, or its process has died.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from dqalms.algorithms import learns_from_codes
from dqalms.errors import InputError
from dqalms.plugins.registry import PLUGINS
from dqalms.scenario.schema import Scenario
from dqalms.scenario.settings import features_newer_than
from dqalms.signals.source import InputInfo
from dqalms.wire import CODES_REVISION

MAX_AGENTS = 500
MANY_AGENTS = 20  # more agents than this can overload a small machine
FIRST_RELEASE_ALGORITHMS = ("dlms", "dqa-lms", "vanvleck")

State = Literal["waiting", "linking", "running", "done", "left", "lost"]
# This says where an agent's address comes from: the connection that the coordinator sees, --advertise, or a
# NAT that has translated it.
Reach = Literal["seen", "advertised", "translated"]


@dataclass
class Member:
    """The coordinator's record of one agent: its identity, its address and its state."""

    name: str
    instance: str
    key: bytes
    host: str  # empty for the coordinator's host
    port: int
    pid: int
    info: InputInfo
    index: int | None = None
    state: State = "waiting"
    heard: float = 0.0
    ready: bool = False
    round: int = 0
    gone_at: int | None = None  # the iteration at which it left or was lost
    revision: int = 0  # see `dqalms.wire.REVISION`
    reach: Reach = "seen"
    since_epoch: int = 0  # the epoch at which it joined or, if it has gone, departed
    resumes: bool = False  # whether it resumes from a saved estimate, because no other agent kept learning
    # The plug-in rules that it has loaded, with their digests.
    plugins: dict[str, int] = field(default_factory=dict)

    @property
    def is_present(self) -> bool:
        return self.state not in ("left", "lost")

    def check_supports(self, scenario: Scenario) -> None:
        """Raise InputError if this agent's software cannot run the scenario."""
        for name in (scenario.algorithm.name, scenario.network.weights):
            if name in PLUGINS and name not in self.plugins:
                file = Path(PLUGINS[name].plugin_file).name or "FILE.py"
                first = "" if self.revision else "upgrade it, and "  # the first release has no --plugin
                raise InputError(f"{self.name} lacks the rule {name!r}: {first}start it with --plugin {file}")
        # A newer default never refuses an agent, which then works in its old way.
        newer = features_newer_than(self.revision, scenario)
        lacking = [feature for key, feature in newer.items() if key not in scenario.derived]
        if not self.revision and scenario.algorithm.name not in FIRST_RELEASE_ALGORITHMS:
            lacking.insert(0, scenario.algorithm.name)
        if learns_from_codes(scenario) and self.revision < CODES_REVISION:
            lacking.insert(0, "learning from codes alone")
        if lacking:
            raise InputError(
                f"this scenario has {lacking[0]}, which the dqalms on {self.name} lacks: upgrade it"
            )
