"""Choose the options that would give a better response, or none if no option helps.

Advice must never be refused or lead in a circle. So it first leaves the taps and the delay to the survey, and
then moves towards least squares, to the nearest algorithm and to full resolution. It never moves back.
"""

import math
from collections.abc import Sequence

from ..adc.quantizer import lloyd_max
from ..algorithms import ALGORITHMS, most_taps
from ..scenario.schema import MAX_TAPS, MIN_AUTO_SAMPLES, Scenario
from .assessment import Assessment
from .findings import Options, ValidatedInput, Verdict, is_better
from .patterns import is_coloured, sweep_count
from .verdict import MISALIGNMENT_TOLERANCE, decide_verdict, errors_of

# The noise in d matters more than quantization if it exceeds this many times one quantizer's distortion.
QUANTIZATION_NOISE_FACTOR = 3.0
MIN_SAMPLES_PER_TAP = 4  # the fewest samples for each tap of a filter, or of a part, that is advised
# The algorithms that are only near least squares need this many samples for each tap.
SETTLING_SAMPLES_PER_TAP = 20


def as_flags(options: Options) -> str:
    return " ".join(f"--{name} {value}" for name, value in options.items())


class Adviser:
    """Knows which options are open to the user of a run, and which of them would help."""

    def __init__(self, scenario: Scenario, inputs: Sequence[ValidatedInput], assessment: Assessment) -> None:
        self._scenario, self._inputs, self._assessment = scenario, inputs, assessment
        self._rule, self._taps = ALGORITHMS[scenario.algorithm.name], scenario.system.taps
        self.bits = min((each.bits for each in inputs if each.bits), default=None)
        self._automatic = inputs[0].info.automatic  # None unless this command surveyed the recordings

    @property
    def has_searched_delay(self) -> bool:
        is_probe = all(each.info.kind == "probe" for each in self._inputs)
        return is_probe or "delay" in (self._automatic or ()) or self._scenario.system.delay == "auto"

    def automatic_window(self) -> Options:
        """Return "auto" for whichever of the taps and the delay can be searched for, and have not been."""
        options: Options = {}
        is_open = self._automatic is not None and "taps" not in self._automatic
        has_enough = min(each.info.length for each in self._inputs) >= MIN_AUTO_SAMPLES
        if is_open and has_enough and not self._scenario.system.response:
            options["taps"] = "auto"
        return options if self.has_searched_delay else options | {"delay": "auto"}

    def more_taps(self, reach: int) -> Options:
        """Return the options for a filter that reaches at least this lag."""
        if "taps" in (options := self.automatic_window()):
            return options | self._algorithm_for(2 * reach)
        if "taps" in (self._automatic or ()):  # the search was stopped by the algorithm, or by the samples
            return options | self._algorithm_for(self._taps + 1)
        wanted = min(
            1 << (2 * reach).bit_length(), MAX_TAPS, most_taps(ALGORITHMS["dqa-fdaf"], self._scenario)
        )
        lengths = [each.info.length - each.delay for each in self._inputs if each.info.length]
        if wanted <= reach or min(lengths, default=math.inf) < MIN_SAMPLES_PER_TAP * wanted:
            return {}
        return {"taps": wanted} | self._algorithm_for(wanted)

    def better_learning(self, verdict: Verdict) -> Options:
        """Return the options with which the network would get a better verdict than this one."""
        a = self._assessment
        # No algorithm has the prior, so plain least squares is the best that any of them can do.
        best = a.plain_least_squares if a.smooth_fit else a.reference[a.tap_slice]
        return self._towards_least_squares() if is_better(decide_verdict(best, a)[0], verdict) else {}

    def _towards_least_squares(self, keeps_few_bits: bool = True) -> Options:
        """Return the algorithm that comes nearest to least squares here, with enough bits for it."""
        a = self._assessment
        is_sweep = any(map(sweep_count, a.stretches))
        is_noise = not (is_coloured(a) or a.smooth_fit or a.is_prediction or is_sweep)
        if self._taps <= most_taps(ALGORITHMS["dqa-rls"], self._scenario):
            name = None if self._rule.max_matrix_taps else "dqa-rls"
        elif a.total_sums.count < SETTLING_SAMPLES_PER_TAP * self._taps or a.smooth_fit or is_sweep:
            return {}
        else:
            name = (
                "vanvleck" if self._taps <= most_taps(ALGORITHMS["vanvleck"], self._scenario) else "dqa-fdaf"
            )
        options: Options = {} if name in (None, self._scenario.algorithm.name) else {"algorithm": str(name)}
        if self.bits is None:
            return options
        # Few bits are kept only together with a new algorithm, and only where they are sure to be enough.
        bits = self.bits if self.bits >= 3 else self.bits + 3
        error = QUANTIZATION_NOISE_FACTOR * lloyd_max(bits).distortion * self._taps / a.total_sums.count
        error += errors_of(a.plain_least_squares, a).total.sum() / a.gain.sum()
        if not (keeps_few_bits and options and is_noise and error < MISALIGNMENT_TOLERANCE / 3):
            return options | {"bits": "full"}
        return options if bits == self.bits else options | {"bits": bits}

    def part(self, first: int | None, stop: float) -> Options:
        """Return the options to learn from a part of the recordings, unless it is too short or was chosen."""
        # The same command goes all the way, since a part has fewer samples to spare.
        remedy = self._towards_least_squares(keeps_few_bits=False)
        is_cut = any(entry.end for entry in self._scenario.inputs)
        # Arrays do not say that they are a part already, and under a drift a shorter part seems better.
        is_cut |= first is not None and not (remedy or self._scenario.inputs)
        length = min(stop, *(each.info.length for each in self._inputs)) - (first or 0)
        if is_cut or length < MIN_SAMPLES_PER_TAP * self._taps + self._inputs[0].delay:
            return {}
        start: Options = {"start": self._position(first)} if first else {}
        return start | {"end": self._position(stop)} | remedy

    def _algorithm_for(self, taps: int) -> Options:
        """Return another algorithm if the present one cannot have so many taps."""
        is_enough = (
            taps <= most_taps(self._rule, self._scenario) or self._scenario.algorithm.name == "dqa-fdaf"
        )
        return {} if is_enough else {"algorithm": "dqa-fdaf"}

    def _position(self, sample: float) -> int | str:
        """Return a sample's position in the file as `--start` and `--end` take it."""
        info = self._inputs[0].info
        sample += info.start
        return (
            f"{math.floor(1000 * sample / info.sample_rate) / 1000:.10g}s" if info.is_audio else int(sample)
        )
