"""Diagnose why a response is not good, and say what to try."""

import math
from collections.abc import Iterator, Sequence
from operator import itemgetter

import numpy as np

from ..adc.quantizer import lloyd_max
from ..algorithms import ALGORITHMS
from ..errors import plural
from ..numeric import Array, decibels, power
from ..scenario.schema import MAX_TAPS, Scenario
from ..warning import RunWarning
from .assessment import Assessment
from .findings import Band, ValidatedInput, describe_bands
from .statistics import CorrelationSums
from .verdict import MISALIGNMENT_TOLERANCE, Errors, errors_of, is_known, runs_of, smoothed

# Time constants for LMS to come within 20 dB; on white input, one is taps/μ samples.
SETTLING_TIME_CONSTANTS = 5.0
# The noise in d matters more than quantization if it exceeds this many times one quantizer's distortion.
QUANTIZATION_NOISE_FACTOR = 3.0
FDAF_ERROR_FACTOR = 6.0  # after four times its taps, dqa-fdaf has this many times the error of least squares
# A disturbance that seems to explain this fraction of the error is named as the cause.
MAIN_CAUSE_FRACTION = 0.25
MUCH_UNEXPLAINED = 0.25  # a fraction of d's power; if it were all noise in x, the error would be −12 dB
HARMLESS_SLIDE = 0.2  # samples of total slip, which cause a misalignment of −20 dB in a white response

# A band with less than this fraction of x's mean power is unknown because of x.
UNEXCITED_POWER_FRACTION = 0.02
DISTURBED_RATIO = 4.0  # a stretch with this many times the usual noise is disturbed
# x's mean power over its harmonic mean, above which LMS is slow in the weak bands.
COLOURED_POWER_RATIO = 10.0
# This fraction of the energy in the last eighth of the taps means that the response is cut off.
LAST_TAPS = 0.4
SWEEP_MONOTONY = 0.75  # in a sweep, this fraction of the changes in pitch between stretches go the same way
MIN_SWEEP_RANGE = 0.5  # the least range of a sweep, in radians per sample


def _nearest_to_least_squares(taps: int) -> str:
    rules = ((name, ALGORITHMS[name]) for name in ("dqa-rls", "vanvleck"))
    return next((name for name, rule in rules if taps <= (rule.max_matrix_taps or rule.max_taps)), "dqa-fdaf")


class Causes:
    """Explains why a response is not good. Each private method returns the message for one cause."""

    def __init__(self, scenario: Scenario, inputs: Sequence[ValidatedInput], assessment: Assessment) -> None:
        self._scenario, self._inputs, self._assessment = scenario, inputs, assessment
        self._sample_rate = scenario.sample_rate if any(each.info.sample_rate for each in inputs) else 0.0
        self._are_files = not any(each.info.is_live for each in inputs)
        self._is_probe = all(each.info.kind == "probe" for each in inputs)
        self._taps, self._is_coloured = scenario.system.taps, is_coloured(assessment)
        self._step_size = scenario.each("algorithm.step_size", [0])[0]
        bits = self._bits = min((each.bits for each in inputs if each.bits), default=None)
        self._bits_option = ""  # the option that would give enough bits
        if bits is not None:
            self._bits_option = " --bits full" if self._is_coloured or bits > 5 else f" --bits {bits + 3}"
        self._rule = ALGORITHMS[scenario.algorithm.name]
        self._best_algorithm = _nearest_to_least_squares(self._taps)

    def of(self, response: Array) -> list[RunWarning]:
        """Return the largest cause of the error, and a second one if that would spoil the response
        by itself.
        """
        a = self._assessment
        errors, total = errors_of(response, a), float(a.gain.sum()) + 1e-300
        far_echo = RunWarning("response-outside-taps", self._far_echo_message())
        too_short = RunWarning("response-outside-taps", self._too_few_taps_message(self._taps))
        too_late = RunWarning("response-outside-taps", self._starts_before_taps_message())
        if not a.is_related and a.variation < 1:
            return [
                far_echo if a.far_share > 0.5 else RunWarning("response-unrelated", self._unrelated_message())
            ]
        # A drift is tested first, since it would look like any of the other causes.
        if any(a.drifts) and errors.unsteady.sum() > MISALIGNMENT_TOLERANCE * total / 2:
            return [RunWarning("response-drift", self._drift_message())]
        if is_slower_than_taps(a):
            return [too_short]
        causes = [
            (a.far_share, far_echo),
            (sum(a.input_mismatches), RunWarning("response-inputs-differ", self._inputs_differ_message())),
            (a.energy_outside_taps, too_short if a.after > a.before else too_late),
            (a.variation, RunWarning("response-changes", self._system_changes_message())),
            (a.nonlinearity, RunWarning("response-nonlinear", self._nonlinearity_message())),
        ]
        share, largest = max(causes, key=itemgetter(0))
        # A fault of the set-up is reported alone, since it spoils the rest of the diagnosis.
        if share > MISALIGNMENT_TOLERANCE:
            return [largest]
        # Where the true response is unknown, the distance from the reference is not the algorithm's fault.
        missed = float((errors.distance - errors.unknown).clip(0).sum()) / total - a.energy_outside_taps
        causes += [
            (
                errors.unknown.sum() / total,
                RunWarning("response-too-little-data", self._too_little_data_message(errors)),
            ),
            (missed, RunWarning("response-not-learned", self._not_learned_message(response, missed))),
        ]
        (_, first), (lesser, second), *_ = sorted(causes, key=itemgetter(0), reverse=True)
        return [first, second] if lesser > MISALIGNMENT_TOLERANCE else [first]

    def blind_spots(self) -> Iterator[RunWarning]:
        """Yield warnings about errors that the statistics cannot reveal."""
        a = self._assessment
        if (unexplained := a.total_sums.count / (a.total_sums.count + a.explained)) > MUCH_UNEXPLAINED:
            message = (
                f"x leaves {unexplained:.0%} of d unexplained. Noise in d does no harm, but noise in x "
                "makes the response too small by up to that share: check that x is recorded cleanly."
            )
            yield RunWarning("response-noisy-x", message)
        pairs = zip(self._inputs, self._assessment.stretches, strict=True)
        if names := [
            each.name for each, stretches in pairs if each.info.is_pair and sweep_count(stretches) == 1
        ]:
            message = (
                f"In {names[0]}, x is one sweep, which cannot show a drift between two clocks. If x and "
                "d come from two devices, the phase may be wrong: play the sweep twice, or use noise."
            )
            yield RunWarning("response-one-sweep", message)

    def bands(self, bands: Sequence[Band], most: int = 3) -> str:
        return describe_bands(bands, self._sample_rate, most)

    def _unrelated_message(self) -> str:
        if self._is_probe:
            return "d shows no trace of the probe: check the loop, and raise --probe-level."
        return (
            f"d shows no trace of x within the {self._taps:,} taps: check that x is what drives the system, "
            "and try --delay auto."
        )

    def _drift_message(self) -> str:
        a = self._assessment
        k = int(np.argmax(np.abs(a.drifts)))
        rate, stretches = a.drifts[k], a.stretches[k]
        slide = abs(rate) * (stretches[-1].stop - stretches[0].first)
        hint = "play and record on one card" if self._is_probe else "record x and d with one device"
        if self._are_files and (short := HARMLESS_SLIDE / abs(rate)) > 10 * self._taps:
            usual = np.median([sums.x_energy / sums.count for sums in stretches])
            first = next(sums.first for sums in stretches if sums.x_energy / sums.count >= usual / 2)
            stretch = f"--start {self._format_position(first)} --end {self._format_position(first + short)}"
            hint += f", or take a short part, as with {stretch} --algorithm {self._best_algorithm}"
        return (
            f"The clocks of x and d drift apart by {abs(rate) * 1e6:,.0f} ppm in {self._inputs[k].name}, "
            f"so the response slides by {slide:,.1f} samples and no fixed one fits: {hint}."
        )

    def _far_echo_message(self) -> str:
        a = self._assessment
        if a.far_lag < 0:
            return self._starts_before_taps_message()
        if a.far_share < 0.9 or self._is_probe:
            return self._too_few_taps_message(a.far_lag)
        return f"The true response lies {a.far_lag:,} samples after the first tap: use --delay auto."

    def _too_few_taps_message(self, reach: int) -> str:
        wanted = 1 << (2 * reach).bit_length()
        hint = f"try --taps {min(wanted, MAX_TAPS)}"
        if reach >= MAX_TAPS:
            hint = "lower --sample-rate" if not self._are_files else "resample to a lower rate"
        elif self._are_files and self._assessment.total_sums.count < 4 * wanted:
            hint = f"record until d has settled after each change of x, and then {hint}"
        elif wanted > (self._rule.max_matrix_taps or self._rule.max_taps):
            hint += f" --algorithm {_nearest_to_least_squares(wanted)}"
        return f"The true response is longer than the {self._taps:,} taps: {hint}."

    def _starts_before_taps_message(self) -> str:
        hint = "check that x and d are not swapped, and that d was not recorded ahead of x"
        if self._is_probe:
            hint = "raise --taps, which leaves more of them before the onset"
        elif any(each.delay for each in self._inputs):
            hint = "lower --delay"
        return f"The true response begins before the first tap: {hint}."

    def _inputs_differ_message(self) -> str:
        names = ", ".join(each.name for each in self._inputs[:3]) + (", …" if len(self._inputs) > 3 else "")
        return f"The inputs ({names}) do not all show one system: identify each by itself."

    def _system_changes_message(self) -> str:
        hint = "choose a steady part with --start and --end" if self._are_files else "hold it still for 10 s"
        carrier = ", as it does under a carrier offset" if self._scenario.is_complex else ""
        return f"The system changes during the measurement{carrier}, so no fixed response fits: {hint}."

    def _nonlinearity_message(self) -> str:
        wander = ", or d's offset wanders" if self._is_coloured else ""
        hint = "lower --probe-level" if self._is_probe else "lower x's level"
        return f"d does not follow x in proportion, as when something saturates{wander}: {hint}."

    def _too_little_data_message(self, errors: Errors) -> str:
        if bands := unexcited_bands(self._assessment, errors.unknown, self._scenario.is_complex):
            return (
                f"x has too little power at {self.bands(bands, 2)}, so the response there is unknown: "
                "drive the system with noise, or a sweep over the whole band."
            )
        louder = "raise --probe-level" if self._is_probe else "play x louder"
        hint = "record for longer" if self._are_files else louder
        return (
            f"{self._assessment.total_sums.count:,.0f} samples are too few for {self._taps:,} taps, "
            f"with this much noise in d: {hint}, or lower --taps."
        )

    def _not_learned_message(self, response: Array, missed: float) -> str:
        """Return the advice for a response that the samples determine, but that the network did not find."""
        a, forgets = self._assessment, not self._rule.long_memory
        if (disturbance := late_disturbance(a)) is None:
            return self._not_settled_message(response, missed)
        since, loudness = disturbance
        # The error of LMS is μ/2 of the noise that it meets. A rule with a long memory errs like plain least
        # squares.
        harm = self._step_size / 2 * loudness
        if not forgets:
            harm = float(power(a.padded(a.least_squares) - a.reference).sum() / power(a.reference).sum())
        hint = (
            f"stop before it with --end {self._format_position(since)}" if self._are_files else "let it pass"
        )
        # If x has weak bands, or the ADC has one bit, the algorithm may also have failed without the
        # disturbance.
        is_hard = self._is_coloured or any(map(sweep_count, a.stretches)) or self._bits == 1
        if not (response.any() and harm > MAIN_CAUSE_FRACTION * missed):
            return (
                f"{self._not_settled_message(response, missed)} There is also a disturbance in d near the "
                f"end: {hint}."
            )
        if is_hard:
            hint += f", and for this signal try --algorithm {self._best_algorithm}{self._bits_option}"
        elif forgets:
            hint += f", or try --algorithm {self._best_algorithm}"
        return f"A disturbance in d near the end threw the estimate off: {hint}."

    def _not_settled_message(self, response: Array, missed: float) -> str:
        a, name, forgets = self._assessment, self._scenario.algorithm.name, not self._rule.long_memory
        bits, depth = self._bits, self._bits_option
        better = f"--algorithm {self._best_algorithm}"
        if not response.any():
            return f"{name} has learned nothing from so few changes in x: try {better}{depth}."
        if self._rule.block_length(self._taps) > 1 and any(map(sweep_count, a.stretches)):
            return f"x is a sweep, which leaves each band before {name} has learned it: measure with noise."
        if forgets and any(map(sweep_count, a.stretches)):
            enough = " --bits 3" if (bits or 3) < 3 else ""
            return f"x is a sweep, and {name} forgot the bands that it passed early: try {better}{enough}."
        if forgets and (samples := self._too_few_to_settle()):
            slow = "x is mostly slow or steady, and " if self._is_coloured else ""
            of_bits = f" of {plural(bits, 'bit')}" if bits else ""
            return (
                f"{slow}{samples:,} samples{of_bits} are too few for {name} to settle on {self._taps:,} "
                f"taps: try {better}{depth}."
            )
        error = f"ends with an error of {float(decibels(missed)):.0f} dB"
        noise = a.total_sums.count / a.explained  # as a fraction of the output
        distortion = 0.0 if bits is None else QUANTIZATION_NOISE_FACTOR * lloyd_max(bits).distortion
        samples = sum(
            each.info.length or stretches[-1].stop
            for each, stretches in zip(self._inputs, a.stretches, strict=True)
        )
        # Even the error of least squares is taps/samples of the noise.
        unsettled = FDAF_ERROR_FACTOR * (noise + distortion) * self._taps / samples
        if not (forgets or self._is_coloured or bits == 1) and missed < unsettled:
            hint = "record for longer" if self._are_files else "let it run on"
            return f"{samples:,} samples are too few for {name} to settle on {self._taps:,} taps: {hint}."
        if bits is not None and noise < distortion:
            hint = better * (name != self._best_algorithm and (forgets or self._is_coloured)) + depth
            count = f"{bits} bits are" if bits > 1 else "1 bit is"
            return f"{count} too few for this signal, and {name} {error}: try {hint.strip()}."
        is_slow = self._is_coloured and noise < MISALIGNMENT_TOLERANCE
        why = "is slow where x is weak" if is_slow else "is disturbed by the noise in d"
        hint = (
            f"try {better}"
            if name != self._best_algorithm
            else "measure with noise"
            if is_slow
            else "lower the noise"
        )
        return f"{name} {why}, and {error}: {hint}."

    def _too_few_to_settle(self) -> int:
        """Return the length of the longest recording if it is too short for a normalised step to settle, or
        else 0.
        """
        if not (self._are_files and self._scenario.algorithm.normalised):
            return 0
        longest = max(sum(sums.count for sums in stretches) for stretches in self._assessment.stretches)
        needed = SETTLING_TIME_CONSTANTS * self._taps / self._step_size
        return round(longest) if longest < needed else 0

    def _format_position(self, sample: float) -> str:
        """Format a sample's position in the file as `--start` and `--end` take it."""
        sample += self._inputs[0].info.start
        return (
            f"{math.floor(1000 * sample / self._sample_rate) / 1000:.10g}s"
            if self._sample_rate
            else str(int(sample))
        )


def is_coloured(assessment: Assessment) -> bool:
    return bool(np.mean(1 / (assessment.x_spectrum + 1e-6)) > COLOURED_POWER_RATIO)


def unexcited_bands(assessment: Assessment, unknown: Array, is_complex: bool) -> list[Band]:
    """Return the bands in which x is too weak, but only if they hold most of the uncertainty."""
    size = assessment.fft_size
    weak = ~is_known(assessment, unknown) & (assessment.x_spectrum < UNEXCITED_POWER_FRACTION)
    if unknown[weak].sum() < unknown.sum() / 2:
        return []
    joined = weak | (smoothed(weak, size // 128) > 0.25)
    return [(run[0] / size, run[-1] / size) for run in runs_of(joined, is_complex)]


def is_slower_than_taps(assessment: Assessment) -> bool:
    """Return whether the response outlasts the taps.

    With a slow input, the last taps then absorb the rest.
    """
    a, energies = assessment, power(assessment.least_squares)
    piled_up = a.taps >= 8 and energies[-(a.taps // 8) :].sum() > LAST_TAPS * energies.sum()
    is_short = a.after > 0 or a.weighted_sums.residual(a.reference) > MISALIGNMENT_TOLERANCE * a.explained
    return bool(piled_up and is_short and is_coloured(a))


def late_disturbance(assessment: Assessment) -> tuple[int, float] | None:
    """Return the first sample and the relative power of a disturbance that lasts into an input's
    last eighth.
    """
    for stretches, noises in zip(assessment.stretches, assessment.noise_powers, strict=True):
        energy = sum(sums.explained(assessment.reference) for sums in stretches)
        output = energy / sum(sums.count for sums in stretches)
        # Far below the output, noise disturbs nothing.
        least = max(DISTURBED_RATIO * noises.min(), MISALIGNMENT_TOLERANCE * output)
        late = stretches[-1].stop - (stretches[-1].stop - stretches[0].first) / 8
        began = None
        for sums, noise in zip(stretches[1:], noises[1:], strict=True):
            began = (began or sums.first) if noise > least else None
            if began and sums.stop > late:
                return began, float(noises.max() / output)
    return None


def sweep_count(stretches: Sequence[CorrelationSums]) -> int:
    """Return how many times x sweeps through its frequency range, or 0 if it is not a sweep."""
    lagged = np.array([sums.auto[1] / sums.auto[0] for sums in stretches if sums.x_energy > 0])
    if len(lagged) < 4:
        return 0
    pitches = np.angle(lagged) if np.iscomplexobj(lagged) else np.arccos(lagged.clip(-1, 1))
    steps, span = np.diff(pitches), np.ptp(pitches)
    onward = steps[steps * np.median(steps) > 0]
    if len(onward) <= SWEEP_MONOTONY * len(steps) or span < MIN_SWEEP_RANGE:
        return 0
    return max(1, round(abs(onward.sum()) / span))
