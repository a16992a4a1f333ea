"""Define the steps of the dashboard's guided talk.

Each has its settings, its text and a test of that text.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

LEARNED_DB = -6.0  # a quarter of the error that an agent starts with
VISIBLE_DB = 3.0  # a factor of two in the error, which an audience can see
IGNORED_WEIGHT = 0.02  # a neighbour with a smaller weight counts as ignored
# While a sensor is faulty, the talk speaks of the error of only some agents.
WHOSE_ERROR = {"msd": "without agent {faulty}", "near": "beside agent {faulty}"}


@dataclass(frozen=True)
class GuidedTalkFigures:
    """The measured and predicted figures that the talk's claims are tested against. Levels are MSDs in dB."""

    msd: float  # measured over the agents whose sensors work
    near: float  # measured over the faulty agent's neighbours
    spread: float  # the measured disagreement between the agents
    is_repaired: bool  # whether the killed agent is gone, and the others are still connected
    trust: float  # the largest weight that a neighbour gives to the faulty agent
    alone: float  # this and the next two are predicted, for dqa-lms with working sensors
    three_bits: float
    one_bit: float


@dataclass(frozen=True)
class GuidedTalkStep:
    """One step of the talk. `says` and `proof` are templates for the agents' numbers and the figures."""

    title: str
    says: str
    proof: str
    holds: Callable[[GuidedTalkFigures], bool]
    shows: Literal["network", "taps"] = "network"
    error: Literal["msd", "near"] = "msd"  # the figure that the proof gives as the error
    algorithm: str = "dqa-lms"
    bits: int = 3
    weights: str = "metropolis"
    step_share: float = 1.0  # as a fraction of the step size that the run began with
    has_new_system: bool = False
    has_death: bool = False
    has_fault: bool = False


STEPS = (
    GuidedTalkStep(
        "Learning",
        "Each agent watches what goes into and out of the same unknown filter, and learns it alone: "
        "the error falls.",
        "The error is {msd} dB; knowing nothing is 0 dB.",
        lambda figures: figures.msd < LEARNED_DB,
        shows="taps",
        weights="none",
        has_new_system=True,
    ),
    GuidedTalkStep(
        "Cooperation",
        "Now each agent averages its guess with its neighbours’, and the error falls below what they "
        "reach alone.",
        "The error is {msd} dB; alone it would be {alone} dB.",
        lambda figures: figures.msd < figures.alone - VISIBLE_DB,
    ),
    GuidedTalkStep(
        "Fewer bits",
        "With 1 bit for each sample in place of 3, the converters need a quarter of the power, but the "
        "error rises.",
        "The error is {msd} dB; with 3 bits it would be {three_bits} dB.",
        lambda figures: figures.msd > figures.three_bits + VISIBLE_DB,
        bits=1,
    ),
    GuidedTalkStep(
        "The bias",
        "Learning in smaller steps hardly helps: the agents agree with each other, but on a filter that "
        "is wrong.",
        "The error is {msd} dB, while they differ by only {spread} dB.",
        lambda figures: figures.msd > max(figures.one_bit - VISIBLE_DB, figures.spread + VISIBLE_DB),
        shows="taps",
        bits=1,
        step_share=0.5,
    ),
    GuidedTalkStep(
        "The cure",
        "Van Vleck’s rule undoes what one bit does to the signals’ statistics, and the error falls "
        "again, still with 1 bit.",
        "The error is {msd} dB; the bias held it at {one_bit} dB.",
        lambda figures: figures.msd < figures.one_bit - VISIBLE_DB,
        shows="taps",
        algorithm="vanvleck",
        bits=1,
    ),
    GuidedTalkStep(
        "A dead agent",
        "Agent {victim}, on which the most paths depend, is killed: the others stay connected, and the "
        "error stays low.",
        "The error is {msd} dB with one agent fewer.",
        lambda figures: figures.is_repaired and figures.msd < figures.one_bit - VISIBLE_DB,
        algorithm="vanvleck",
        bits=1,
        has_death=True,
    ),
    GuidedTalkStep(
        "A faulty sensor",
        "Back at 3 bits, agent {faulty}’s sensor is wired the wrong way round, and its mistake spreads "
        "to its neighbours.",
        "Their error is {near} dB in place of {three_bits} dB; the curve also counts the faulty agent’s.",
        lambda figures: figures.near > figures.three_bits + VISIBLE_DB,
        error="near",
        has_death=True,
        has_fault=True,
    ),
    GuidedTalkStep(
        "Turning away",
        "With adaptive weights each agent tests its neighbours’ guesses, and the network stops "
        "listening to agent {faulty}.",
        "The largest weight that it gets is {trust}, and the others’ error is {msd} dB.",
        lambda figures: figures.trust < IGNORED_WEIGHT and figures.msd < figures.alone - VISIBLE_DB,
        weights="adaptive",
        has_death=True,
        has_fault=True,
    ),
)
