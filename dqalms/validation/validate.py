"""Validate the network's response against the agents' statistics, and collect the verdict and warnings."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from ..numeric import Array, decibels, power
from ..scenario.schema import Scenario
from ..warning import RunWarning
from .assessment import Assessment
from .causes import Causes
from .findings import LeastSquares, ValidatedInput, Validation
from .statistics import SufficientStatistics
from .verdict import decide_verdict, response_fit_db

UNSOLVABLE_MESSAGE = "The response is unchecked, since least squares failed: look for wild values in x and d."


def validate(
    scenario: Scenario, response: Array, inputs: Sequence[tuple[ValidatedInput, SufficientStatistics | None]]
) -> Validation:
    """Return the validation of a response. `inputs` holds each measured input with its statistics."""
    usable = [
        (validated_input, statistics)
        for validated_input, statistics in inputs
        if statistics and not statistics.constant_signal(scenario.system.taps)
    ]
    if not usable:
        return Validation("poor", warnings=[_no_data_warning(inputs)])
    try:
        return _validate(scenario, response, *zip(*usable, strict=True))
    except np.linalg.LinAlgError:  # the run's results must still be written
        return Validation("poor", warnings=[RunWarning("response-unchecked", UNSOLVABLE_MESSAGE)])


def _validate(
    scenario: Scenario,
    response: Array,
    validated_inputs: Sequence[ValidatedInput],
    statistics: Sequence[SufficientStatistics],
) -> Validation:
    live = all(validated_input.info.is_card for validated_input in validated_inputs)
    is_frozen = live or all(each.frozen[0] for each in statistics)  # a short stream has no earlier response
    with np.errstate(all="ignore"):
        assessment = Assessment(statistics, scenario.system.taps)
        verdict, bands = decide_verdict(response, assessment)
        causes = Causes(scenario, validated_inputs, assessment)
        warnings = [] if verdict == "good" else causes.of(response)
        best = assessment.least_squares
        best_verdict, best_bands = ("poor", []) if live else decide_verdict(best, assessment)
    if warnings:
        lead = "cannot be used" if verdict == "poor" else f"holds only at {causes.bands(bands)}"
        better = ", but that of least squares is good" if best_verdict == "good" else ""
        warnings[0] = replace(warnings[0], message=f"The response {lead}{better}. {warnings[0].message}")
    if verdict != "poor" or best_verdict != "poor":  # the user may use either response
        warnings += causes.blind_spots()
    whole = assessment.total_sums
    least_squares = LeastSquares(
        best, float(decibels(whole.energy / whole.residual(assessment.padded(best)))), best_bands
    )
    fit = response_fit_db(response, assessment, statistics if is_frozen else ())
    return Validation(
        verdict, bands or best_bands, fit, None if live else least_squares, warnings, _coherence(statistics)
    )


def _coherence(statistics: Sequence[SufficientStatistics]) -> Array:
    """Return the fraction of d's power that x explains at each frequency.

    Short inputs give coarser spectra.
    """
    frame = min(each.spectra.shape[1] for each in statistics)
    x, d, cross = np.sum(
        [each.spectra[:, :: each.spectra.shape[1] // frame][:, :frame] for each in statistics], axis=0
    )
    coherence: Array = power(cross) / np.where((x * d).real > 0, (x * d).real, np.nan)
    return coherence


def _no_data_warning(inputs: Sequence[tuple[ValidatedInput, SufficientStatistics | None]]) -> RunWarning:
    if all(statistics is None for _, statistics in inputs):
        return RunWarning(
            "response-unchecked",
            "The response is unchecked, since no agent has reported on its samples: let the run go on, and "
            "upgrade any agent whose dqalms is older than the coordinator's.",
        )
    return RunWarning(
        "response-no-variation",
        "The response cannot be used. x and d have not both varied while all the taps were filled: "
        "check the wiring, record for longer before and after a step, or lower --taps.",
    )
