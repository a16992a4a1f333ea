"""The changes that were made to a running network, so that they can be made again."""

from typing import Annotated, Any

import msgspec

from dqalms.scenario.schema import Scenario

FORMAT = 1
MAX_CHANGES = 10_000  # a talk has dozens; only a program that steers a run for days gets here


class Change(msgspec.Struct, frozen=True):
    """One request to the dashboard's API."""

    at: Annotated[int, msgspec.Meta(ge=0, le=10**15)]  # the iteration
    action: str
    request: dict[str, Any] = {}


class Journal(msgspec.Struct):
    format: int
    scenario: Scenario  # as it was before the first change
    changes: Annotated[list[Change], msgspec.Meta(max_length=MAX_CHANGES)]

    @property
    def is_full(self) -> bool:
        return len(self.changes) >= MAX_CHANGES
