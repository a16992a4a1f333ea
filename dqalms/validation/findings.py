"""Define the types that validation returns. A simulated run imports no other module of this package."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..numeric import Array
from ..signals.source import InputInfo
from ..warning import RunWarning, format_names, sole_agent

Verdict: TypeAlias = Literal["good", "partial", "poor"]
Band: TypeAlias = tuple[float, float]  # in cycles per sample
Options: TypeAlias = dict[str, int | str]  # the options that a warning advises, by name
# Returns the user's command or call with these options, or None if it cannot take them.
Invocation: TypeAlias = Callable[[Options], str | None]

COMMAND_INTRO = " The whole command is:\n"  # stands between a warning and its command
_MEANINGS = {
    "good": "the response can be used",
    "partial": "the response holds only within the measured bands",
    "poor": "the response cannot be used",
}

DifferenceKind: TypeAlias = Literal["inverted", "gain", "delay", "silent", "another system"]

MAX_GROUP_WARNINGS = 5


@dataclass(frozen=True)
class ValidatedInput:
    """What the messages of a validation need to know about one measured input."""

    name: str
    info: InputInfo
    bits: int | None  # None at full resolution
    delay: int
    d_values: int = 0  # the distinct values of d, if it looks like codes that were not declared


@dataclass(frozen=True)
class LeastSquares:
    """The best response that the unquantized samples allow, with the same taps and delay as the network's."""

    impulse_response: Array
    fit_db: float | None
    measured_bands: Sequence[Band] = ()
    verdict: Verdict | None = None  # None in results that were saved before it had one


@dataclass(frozen=True)
class Validation:
    """The verdict on a response, with its fit, its usable bands and the least-squares solution."""

    verdict: Verdict
    measured_bands: list[Band] = field(default_factory=list)
    response_fit_db: float | None = None
    least_squares: LeastSquares | None = None
    warnings: list[RunWarning] = field(default_factory=list)
    coherence: Array = field(default_factory=lambda: np.full(1, np.nan))  # in the FFT's order
    is_shape_only: bool = False  # whether it is partial because the codes leave the gain unknown


def verdict_meaning(verdict: Verdict, is_shape_only: bool | None) -> str:
    return "only the response's shape can be used, and not its gain" if is_shape_only else _MEANINGS[verdict]


def is_better(verdict: Verdict | None, other: Verdict | None) -> bool:
    order = (None, "poor", "partial", "good")
    return order.index(verdict) > order.index(other)


def describe_bands(bands: Sequence[Sequence[float]], sample_rate: float | None, most: int) -> str:
    """Describe the widest `most` bands in words, in Hz if the sample rate is known."""

    def text(frequency: float) -> str:
        return f"{float(f'{frequency * (sample_rate or 1):.3g}'):,.10g}"

    shown = sorted(sorted(map(tuple, bands), key=lambda band: band[0] - band[1])[:most])
    spans = ", ".join(f"{text(low)} to {text(high)}" for low, high in shown)
    return f"{spans} {'Hz' if sample_rate else 'cycles a sample'}" + (
        " and elsewhere" if len(bands) > most else ""
    )


class Difference(NamedTuple):
    """How a group's system differs from that of the largest group, in words and with advice."""

    kind: DifferenceKind
    words: str  # the words that follow the agent's name in a sentence
    hint: str


@dataclass(frozen=True)
class Group:
    """Agents that see the same system, and their mean impulse response."""

    agents: list[str]
    impulse_response: Array  # the mean of these agents' responses
    difference: Difference | None = None  # how it differs from the first group
    outliers: tuple[str, ...] = ()  # the agents whose estimates are left out of the mean

    @property
    def differs(self) -> DifferenceKind | None:
        return None if self.difference is None else self.difference.kind

    @property
    def how(self) -> str | None:
        return None if self.difference is None else self.difference.words


def group_warnings(groups: Sequence[Group], titles: dict[str, str], are_mixed: bool) -> Iterator[RunWarning]:
    """Yield a warning for each group that differs from the first.

    `are_mixed` means that the agents combine with fixed weights, which cannot keep the groups apart.
    """
    first, *others = groups
    for number, group in enumerate(others[:MAX_GROUP_WARNINGS], 2):
        assert group.difference is not None
        _, words, hint = group.difference
        rest = f"the {len(first.agents):,} of group 1"
        if len(group.agents) >= len(first.agents):  # nothing says which of the two is right
            rest = format_names([titles[name] for name in first.agents])
        subject = format_names([titles[name] for name in group.agents])
        subject = subject if len(group.agents) == 1 else f"Each of {subject}"
        message = f"{subject} {words}, unlike {rest}, and is kept apart as group {number}: {hint}."
        yield RunWarning("group-differs", message, sole_agent(group.agents))
    if len(others) > MAX_GROUP_WARNINGS:
        message = f"The agents fall into {len(groups):,} groups in all: the summary lists them."
        yield RunWarning("group-differs", message)
    if first.outliers:
        message = (
            f"The estimate of {format_names([titles[name] for name in first.outliers])} is far from the "
            "others', and "
            "is left out of the response: check the last samples of that input."
        )
        yield RunWarning("group-stray", message, sole_agent(first.outliers))
    if others and are_mixed:
        message = "Fixed weights mix the groups, which spoils every response: use --weights adaptive."
        yield RunWarning("group-mixing", message)
