"""One agent, as the coordinator knows it. It is in one of these states:

waiting   said hello; the run is still gathering
linking   has a place; its links are coming up
running   works its rounds
done      has worked the last round
left      said goodbye, or its scheduled leave came
lost      fell silent, or its process died
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from dqalms.errors import InputError
from dqalms.plugins.enrolment import PLUGINS
from dqalms.scenario.schema import Scenario
from dqalms.signals.source import InputInfo

MAX_AGENTS = 500
CROWD = 20  # more agents than this can use up a small machine
FIRST_RELEASE_ALGORITHMS = ("dlms", "dqa-lms", "vanvleck")

State = Literal["waiting", "linking", "running", "done", "left", "lost"]
# How its neighbours come by its address: as the coordinator sees it, from --advertise, or from a NAT.
Reach = Literal["seen", "advertised", "translated"]


@dataclass
class Member:
    name: str
    instance: str
    key: bytes
    host: str  # empty: the coordinator's
    port: int
    pid: int
    info: InputInfo
    index: int | None = None
    state: State = "waiting"
    heard: float = 0.0
    ready: bool = False
    round: int = 0
    gone_at: int | None = None  # the iteration
    revision: int = 0  # see `dqalms.wire.REVISION`
    reach: Reach = "seen"
    since_epoch: int = 0  # at which it came or, if it has, went
    resumes: bool = False  # whether it goes on from a saved estimate, since nobody learned on meanwhile
    plugins: dict[str, int] = field(default_factory=dict)  # the rules that it has loaded, with their digests

    @property
    def is_present(self) -> bool:
        return self.state not in ("left", "lost")

    def check_able(self, scenario: Scenario) -> None:
        """Refuses a scenario that it could not run."""
        for name in (scenario.algorithm.name, scenario.network.weights):
            if name in PLUGINS and name not in self.plugins:
                file = Path(PLUGINS[name].plugin_file).name or "FILE.py"
                first = "" if self.revision else "upgrade it, and "  # the first release has no such option
                raise InputError(f"{self.name} lacks the rule {name!r}: {first}start it with --plugin {file}")
        newer = {
            scenario.algorithm.name: scenario.algorithm.name not in FIRST_RELEASE_ALGORITHMS,
            "different systems": scenario.systems,
            "impulses": scenario.signal.impulse_probability,
            "a random walk": scenario.system.walk_variance,
        }
        if not self.revision and (lacking := [what for what, is_used in newer.items() if is_used]):
            raise InputError(
                f"this scenario has {lacking[0]}, which the dqalms on {self.name} lacks: upgrade it"
            )
