"""What stands before the ADC: a stream of analog x and d."""

from typing import Literal, Protocol

import msgspec

from ..numeric import Array
from ..scenario.schema import Wiring

USUAL_RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 192000)  # of sound cards
FOUND_RATE_TOLERANCE = 0.05  # a logger's mean rate varies by this much from run to run
SLOWEST_JUDGED = 2048  # samples a second
UNMEASURED_KINDS = ("simulated", "microphone")  # of input, whose d is simulated


class Source(Protocol):
    def read(self, count: int) -> tuple[Array, Array]:
        """The next `count` samples of x and d, time last, without their offset and bulk delay.

        A real input gives shape (count,). NaN stands for a sample that is missing: a gap, an
        unplugged card, or anything past the end of a recording. The ADC pauses adaptation there.
        """


class InputInfo(msgspec.Struct, frozen=True):
    """What the rest of the network needs to know about one agent's input."""

    kind: Literal["simulated", "recording", "stream"] | Wiring = "simulated"
    label: str = ""  # the file's or the card's or the stream's name
    sample_rate: float = 0.0  # 0 where the input does not say
    is_complex: bool = False
    is_audio: bool = False
    length: int = 0  # samples; 0 where it has no end
    power: float = 0.0  # of x over a whole recording; 0 where it is not known
    is_pair: bool = False  # whether x and d come from two files
    start: int = 0  # the sample of the file at which a chosen stretch begins
    rates: tuple[int, ...] = ()  # of the usual ones, all that a card takes; empty if `sample_rate` was chosen
    rate_is_found: bool = False  # from a time column or a header's interval, and so not exact
    x_unit: str = ""
    d_unit: str = ""

    @property
    def is_card(self) -> bool:
        return self.kind not in ("simulated", "recording", "stream")

    @property
    def is_live(self) -> bool:
        """Whether its samples come when they come, and only once: a card or a stream."""
        return self.kind not in ("simulated", "recording")

    def judged_rate(self, sample_rate: float) -> float:
        """Turns the seconds over which a live input is judged into samples. A slow sensor gets longer."""
        return max(sample_rate, SLOWEST_JUDGED) if self.kind == "stream" else sample_rate

    @property
    def is_measured(self) -> bool:
        """Whether d comes from the world, so that nobody knows w_o."""
        return self.kind not in UNMEASURED_KINDS


class InputStatus(msgspec.Struct, frozen=True):
    """How a real input is doing. Counts are totals since the start."""

    problem: str = ""  # one sentence while something is wrong, such as an unplugged card
    clipped: int = 0  # samples at full scale
    lost: int = 0  # frames that never arrived or were dropped
    delay: int = 0  # samples between x and the first tap
    emphasis: float = 0.0  # the a in force before the ADC
    drift_ppm: float = 0.0  # by which d's clock is faster than x's, where x is resampled to make up for it
