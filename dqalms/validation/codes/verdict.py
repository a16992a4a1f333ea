"""Decide whether a response that was learned from codes can be used, and say why not or on what it rests."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...numeric import Array, decibels
from ...scenario.schema import MAX_CODE_TAPS
from ...signals.codes import MAX_CODES_UNDECLARED, Converter, Converters
from ...signals.filters import convolved
from ...warning import RunWarning, format_names
from ..causes import MUCH_UNEXPLAINED, noisy_x_warning
from ..findings import ValidatedInput, Validation
from ..kept_samples import unpacked
from ..statistics import SufficientStatistics
from ..verdict import MISALIGNMENT_TOLERANCE, VARIANCE_MARGIN
from .correlations import gaussian_estimate, seem_gaussian
from .estimates import GAIN_CHANCE, Estimate, combined
from .likelihood import interval_estimate

LAGS_BEFORE, MIN_LAGS_AFTER = 4, 16  # the lags outside the taps, at which a response shows that it is longer
MIN_SAMPLES_PER_LAG = 8  # for an estimate
ENDING = 16  # the last of this many parts is estimated too, since a late change hardly shows in a half
MAX_DISAGREEMENT = 0.01  # −20 dB, beyond chance
MAX_UNKNOWN = 0.25  # a shape that is less certain than this does not show where it lies
MIN_CODE_SAMPLES, ORDER_DEVIATIONS = 100, 8.0  # for the test that the codes are in order
NOT_LEARNED_HINT = "record for longer, or lower --step-size if d is noisy"
MIN_EXPLAINED, NEGLIGIBLE_SHARE = 0.9, 0.001  # for taps that need no search for better ones


@dataclass(frozen=True)
class _Evidence:
    """What the samples of one input show."""

    name: str
    converters: Converters
    estimate: Estimate
    is_steady: bool  # whether its two halves and its end show the same system
    is_gaussian: bool  # as far as that is assumed, and can be tested
    far_share: float
    has_few_x_values: bool
    is_ordered: bool  # whether higher codes of d go with higher outputs
    may_be_signed: bool  # whether the codes, read as signed ones, would give another gain


def validate_codes(
    response: Array, inputs: Sequence[tuple[ValidatedInput, SufficientStatistics]], coherence: Array
) -> Validation:
    """Return the validation of a response, given each input with its statistics."""
    lags = _lags_for(len(response))
    with np.errstate(all="ignore"):
        found = [_evidence(each, statistics, lags) for each, statistics in inputs]
    if not (evidence := [each for each in found if each]):
        message = (
            "The response cannot be used. The codes are too few for these taps, or hardly change: "
            "record for longer, lower --taps, or move the thresholds into the signal's range."
        )
        return Validation("poor", warnings=[RunWarning("response-too-little-data", message)])
    reference = combined([each.estimate for each in evidence])
    shape_fault = _shape_fault(response, reference, evidence)
    gain_fault = _gain_fault(response, reference, evidence)
    warnings = []
    if shape_fault:
        warnings.append(RunWarning(shape_fault.code, f"The response cannot be used. {shape_fault.message}"))
    if gain_fault and not shape_fault:
        message = f"Only the shape of the response is known, and its gain is unknown. {gain_fault}"
        warnings.append(RunWarning("response-shape-only", message))
    elif all(each.converters.hide_gain for each in evidence):
        warnings.append(RunWarning("response-shape-only", f"The gain is unknown too. {gain_fault}"))
    idle = [
        each.name
        for (each, _), own in zip(inputs, found, strict=True)
        if not (own and own.estimate.is_related)
    ]
    if idle and reference.is_related:
        message = f"The codes of {format_names(idle)} show no trace of x, unlike the others'"
        warnings.append(RunWarning("poor-fit", f"{message}: check the wiring and the thresholds there."))
    warnings += _assumptions(evidence, has_gain=not (shape_fault or gain_fault))
    if shape_fault:
        return Validation("poor", warnings=warnings, coherence=coherence)
    if (unexplained := 1 - reference.explained) > MUCH_UNEXPLAINED:
        warnings.append(noisy_x_warning(unexplained))
    return Validation(
        "partial" if gain_fault else "good",
        [(0.0, 0.5)],
        warnings=warnings,
        coherence=coherence,
        is_shape_only=bool(gain_fault),
    )


def _evidence(described: ValidatedInput, statistics: SufficientStatistics, lags: range) -> _Evidence | None:
    """Return what an input's samples show, or None if they are too few or too constant."""
    converters, (x, d) = described.info.converters, unpacked(statistics.samples)
    assert converters is not None

    def estimate(samples: Array) -> Estimate | None:
        if len(samples) < MIN_SAMPLES_PER_LAG * len(lags) or not (np.ptp(x[samples]) and np.ptp(d[samples])):
            return None
        part = slice(max(0, samples[0] - lags.stop), samples[-1] + LAGS_BEFORE)
        chosen = np.full(len(d), np.nan)
        chosen[samples] = d[samples]
        if converters.x.thresholds:
            found = gaussian_estimate(x[part], chosen[part], converters, lags)
        else:
            found = interval_estimate(x[part], chosen[part], converters.d, lags)
        return found if np.isfinite(found.variances).all() else None

    usable = np.flatnonzero(np.isfinite(d))
    first, second = map(estimate, np.array_split(usable, 2))
    if first is None or second is None:
        return None
    mean, end = combined([first, second]), estimate(np.array_split(usable, ENDING)[-1])
    is_steady = all(each.disagreement(mean) <= MAX_DISAGREEMENT for each in (first, second, end) if each)
    is_gaussian = not converters.x.thresholds or seem_gaussian(x, d, converters, lags)
    # A converter turns a shift register's sequence into false echoes. A real one is a part of what x leaves
    # unexplained at these lags.
    far_share = min(statistics.far_share, max(0.0, 1 - mean.explained))
    has_few_x_values = len(np.unique(x[usable])) <= MAX_CODES_UNDECLARED
    is_ordered = bool(converters.x.thresholds) or _rises_with_codes(x, d, mean.shape)
    may_be_signed = any(map(_may_be_signed, converters, (x[usable], d[usable])))
    return _Evidence(
        described.name,
        converters,
        mean,
        is_steady,
        is_gaussian,
        far_share,
        has_few_x_values,
        is_ordered,
        may_be_signed,
    )


def _rises_with_codes(x: Array, d: Array, shape: Array) -> bool:
    """Return whether the mean output rises from each common code of d to the next, unlike with Gray code."""
    output = convolved(x - x.mean(), shape)[LAGS_BEFORE : LAGS_BEFORE + len(d)]
    groups = [output[d == label] for label in np.unique(d[np.isfinite(d)])]
    groups = [each for each in groups if len(each) >= MIN_CODE_SAMPLES]
    return all(
        low.mean() - high.mean() < ORDER_DEVIATIONS * np.sqrt(low.var() / len(low) + high.var() / len(high))
        for low, high in itertools.pairwise(groups)
    )


def _may_be_signed(converter: Converter, labels: Array) -> bool:
    """Return whether only the lower cells occur, while the upper ones, which signed codes name, differ."""
    highest, middle = int(converter.cells(labels.max())), (len(converter.thresholds) + 1) // 2
    lower, upper = converter.thresholds[:highest], converter.thresholds[middle : middle + highest]
    return len(lower) == len(upper) and not np.allclose(np.diff(lower), np.diff(upper), 1e-3, 0)


def fits_within(x: Array, d: Array, converter: Converter, taps: int) -> bool:
    """Return whether so many taps explain nearly all of the codes of d, from an exact x."""
    lags = _lags_for(taps)
    d = np.where(np.arange(len(d)) < lags.stop, np.nan, d)
    if np.isfinite(d).sum() < MIN_SAMPLES_PER_LAG * len(lags):
        return False
    estimate = interval_estimate(x, d, converter, lags)
    return estimate.explained > MIN_EXPLAINED and _energy_outside(estimate, taps) < NEGLIGIBLE_SHARE


def _lags_for(taps: int) -> range:
    return range(-LAGS_BEFORE, taps + max(MIN_LAGS_AFTER, taps // 4))


def _energy_outside(estimate: Estimate, taps: int) -> float:
    """Return the share of the response's energy that lies before or after the taps, beyond chance."""
    excess = estimate.shape**2 - VARIANCE_MARGIN * estimate.variances
    return max(0.0, float(excess[:LAGS_BEFORE].sum() + excess[LAGS_BEFORE + taps :].sum()))


def _shape_fault(response: Array, reference: Estimate, evidence: Sequence[_Evidence]) -> RunWarning | None:
    """Return the reason why not even the response's shape can be used, or None."""
    taps = len(response)
    wider = "use --delay auto" + (", or raise --taps" if taps < MAX_CODE_TAPS else "")
    if not reference.is_related:
        message = f"The codes of d show no trace of x within the {taps:,} taps: check the wiring, or {wider}."
        return RunWarning("response-unrelated", message)
    if names := [each.name for each in evidence if not each.is_ordered]:
        message = (
            f"The codes of d in {format_names(names)} do not rise with the signal, as with Gray code or "
            "signed codes that were saved as unsigned: number them in the order of the thresholds."
        )
        return RunWarning("response-codes-unordered", message)
    if names := [each.name for each in evidence if not each.is_gaussian]:
        message = (
            f"The codes of {format_names(names)} are not those of Gaussian signals, as vanvleck assumes: "
            "drive a steady linear system with Gaussian noise, or give x exactly, without --x-thresholds."
        )
        return RunWarning("response-not-gaussian", message)
    if names := [each.name for each in evidence if not each.is_steady]:
        message = (
            f"The system changes during {format_names(names)}, so no fixed response fits: hold it still."
        )
        return RunWarning("response-changes", message)
    if any(each.estimate.disagreement(reference) > MAX_DISAGREEMENT for each in evidence):
        message = f"The inputs ({format_names([each.name for each in evidence])}) do not all show one system"
        return RunWarning("response-inputs-differ", f"{message}: check each one's thresholds and wiring.")

    inside = slice(LAGS_BEFORE, LAGS_BEFORE + taps)
    shape, unknown = reference.shape[inside], VARIANCE_MARGIN * float(reference.variances[inside].sum())
    outside = _energy_outside(reference, taps) + max(each.far_share for each in evidence)
    distance = float(np.sum((_unit(response) - _unit(shape)) ** 2))
    if distance + unknown + outside <= MISALIGNMENT_TOLERANCE:
        return None
    if outside > min(max(distance, unknown), MISALIGNMENT_TOLERANCE) and unknown < MAX_UNKNOWN:
        message = f"A part of the true response lies outside the {taps:,} taps: {wider}."
        return RunWarning("response-outside-taps", message)
    if unknown > min(distance / 2, MISALIGNMENT_TOLERANCE):
        message = (
            f"Many different responses of {taps:,} taps would give nearly the same codes: record for longer, "
            "lower --taps, use an x that is whiter or has more levels, or use other or more thresholds."
        )
        return RunWarning("response-too-little-data", message)
    message = (
        f"The codes determine the response, but the network's is off by {float(decibels(distance)):.0f} dB: "
        f"{NOT_LEARNED_HINT}."
    )
    return RunWarning("response-not-learned", message)


def _unit(response: Array) -> Array:
    return response / (float(np.linalg.norm(response)) or 1)


def _gain_fault(response: Array, reference: Estimate, evidence: Sequence[_Evidence]) -> str:
    """Return the reason why the response's gain cannot be used, or an empty string."""
    if GAIN_CHANCE * reference.gain_variance < MISALIGNMENT_TOLERANCE:
        gain = reference.gain * np.linalg.norm(reference.shape[LAGS_BEFORE : LAGS_BEFORE + len(response)])
        error = (np.linalg.norm(response) / gain - 1) ** 2 + VARIANCE_MARGIN * reference.gain_variance
        is_right = error <= MISALIGNMENT_TOLERANCE / 2  # the shape has its error too
        return (
            "" if is_right else f"The network's gain is not the one that the codes show: {NOT_LEARNED_HINT}."
        )
    if flags := _level_flags(evidence):
        return (
            "A single threshold shows a signal's level only if it lies well away from a mean of zero: "
            f"give {flags}, or move the threshold. Also check that the higher code means above it."
        )
    return (
        "The codes show the levels too roughly: spread the thresholds over the signals, or record for longer."
    )


def _level_flags(evidence: Sequence[_Evidence]) -> str:
    """Return the options that would replace the assumption of no offset, in words."""
    roles = (r for r in "xd" if any(getattr(each.converters, r).assumes_zero_offset for each in evidence))
    return " and ".join(f"--{role}-rms" for role in roles)


def _assumptions(evidence: Sequence[_Evidence], has_gain: bool) -> Iterator[RunWarning]:
    """Yield a warning for each assumption that the codes cannot test."""
    if any(len(each.converters.x.thresholds) == 1 for each in evidence):
        message = "The response assumes that x is Gaussian noise, which one bit cannot show"
        yield RunWarning("assumes-gaussian", f"{message}. With speech or a binary sequence it is wrong.")
    exact = [each for each in evidence if each.has_few_x_values and not each.converters.x.thresholds]
    if any(1 - each.estimate.explained > MISALIGNMENT_TOLERANCE for each in exact):
        message = "The response assumes that the few values of x are exactly what drove the system"
        yield RunWarning("assumes-exact-x", f"{message}. If they came from a converter, give --x-thresholds.")
    if has_gain and any(each.may_be_signed for each in evidence):
        message = "Only codes from the lower half occur, and they are taken to start at the lowest threshold"
        yield RunWarning(
            "assumes-unsigned", f"{message}. If they are signed, list only the upper thresholds."
        )
    if has_gain and (flags := _level_flags(evidence)):
        is_x_coded = any(each.converters.x.thresholds for each in evidence)
        what = (
            "a signal behind one threshold has a mean of zero"
            if is_x_coded
            else "an x of zero gives a d of zero"
        )
        message = f"The gain assumes that {what}, which the codes cannot show. With an offset, give {flags}."
        yield RunWarning("assumes-no-offset", message)
