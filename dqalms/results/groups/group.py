"""A group, and the sentences about it. Only this file loads in a run whose agents cannot differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from ...numeric import Array

Kind: TypeAlias = Literal["inverted", "gain", "delay", "silent", "another system"]

MOST_SENTENCES = 5


class Difference(NamedTuple):
    kind: Kind
    words: str  # what follows the agent's name
    mend: str


@dataclass(frozen=True)
class Group:
    agents: list[str]
    impulse_response: Array  # the mean of these agents' own
    difference: Difference | None = None  # from the first group
    strays: tuple[str, ...] = ()  # those of its agents whose estimates are left out of the mean

    @property
    def differs(self) -> Kind | None:
        return None if self.difference is None else self.difference.kind


def listed(names: Sequence[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def group_warnings(groups: Sequence[Group], titles: dict[str, str], are_mixed: bool) -> list[str]:
    """`are_mixed` if the agents combine with weights that cannot keep the groups apart."""
    first, *others = groups
    warnings = []
    for number, group in enumerate(others[:MOST_SENTENCES], 2):
        assert group.difference is not None
        _, words, mend = group.difference
        rest = f"the {len(first.agents):,} of group 1"
        if len(group.agents) >= len(first.agents):  # nothing says which of the two is right
            rest = listed([titles[name] for name in first.agents])
        subject = listed([titles[name] for name in group.agents])
        subject = subject if len(group.agents) == 1 else f"Each of {subject}"
        warnings.append(f"{subject} {words}, unlike {rest}, and is kept apart as group {number}: {mend}.")
    if len(others) > MOST_SENTENCES:
        warnings.append(f"The agents fall into {len(groups):,} groups in all: the summary lists them.")
    if first.strays:
        warnings.append(
            f"The estimate of {listed([titles[name] for name in first.strays])} is far from the others', and "
            "is left out of the response: check what last came in there."
        )
    if others and are_mixed:
        warnings.append("Fixed weights mix the groups, which spoils every response: use --weights adaptive.")
    return warnings
