"""One agent, as the coordinator knows it. It is in one of these states:

waiting   said hello; the run is still gathering
linking   has a place; its links are coming up
running   works its rounds
done      has worked the last round
left      said goodbye, or its scheduled leave came
lost      fell silent, or its process died
"""

from dataclasses import dataclass
from typing import Literal

from dqalms.signals.source import InputInfo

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

    @property
    def is_present(self) -> bool:
        return self.state not in ("left", "lost")
