"""From the agents' evidence and the delivered response to all that the user is told of it."""

from collections.abc import Sequence

import numpy as np

from ...numeric import Array, decibels, power
from ...scenario.schema import Scenario
from .assessment import Assessment
from .causes import Causes
from .evidence import Evidence
from .judgement import Judgement, LeastSquares, Subject
from .verdict import decide, response_fit_db

UNSOLVABLE = "The response is unchecked, since least squares failed: look for wild values in x and d."


def judge(
    scenario: Scenario, response: Array, inputs: Sequence[tuple[Subject, Evidence | None]]
) -> Judgement:
    """`inputs` are the measured ones."""
    heard = [
        (subject, evidence)
        for subject, evidence in inputs
        if evidence and not evidence.constant_signal(scenario.system.taps)
    ]
    if not heard:
        return Judgement("poor", warnings=[_nothing_to_go_by(inputs)])
    try:
        return _judge(scenario, response, *zip(*heard, strict=True))
    except np.linalg.LinAlgError:  # the run's results must be written all the same
        return Judgement("poor", warnings=[UNSOLVABLE])


def _judge(
    scenario: Scenario, response: Array, subjects: Sequence[Subject], evidence: Sequence[Evidence]
) -> Judgement:
    live = all(subject.info.is_card for subject in subjects)
    is_frozen = live or all(each.frozen[0] for each in evidence)  # a short stream has no earlier response
    with np.errstate(all="ignore"):
        assessment = Assessment(evidence, scenario.system.taps)
        verdict, bands = decide(response, assessment)
        causes = Causes(scenario, subjects, assessment)
        warnings = [] if verdict == "good" else causes.of(response)
        best = assessment.least_squares
        best_verdict, best_bands = ("poor", []) if live else decide(best, assessment)
    if warnings:
        lead = "cannot be used" if verdict == "poor" else f"holds only at {causes.bands(bands)}"
        better = ", but that of least squares is good" * (best_verdict == "good")
        warnings[0] = f"The response {lead}{better}. {warnings[0]}"
    if verdict != "poor" or best_verdict != "poor":  # either answer may be taken away
        warnings += causes.blind_spots()
    whole = assessment.whole
    yardstick = LeastSquares(
        best, float(decibels(whole.energy / whole.residual(assessment.padded(best)))), best_bands
    )
    fit = response_fit_db(response, assessment, evidence if is_frozen else ())
    return Judgement(
        verdict, bands or best_bands, fit, None if live else yardstick, warnings, _coherence(evidence)
    )


def _coherence(evidence: Sequence[Evidence]) -> Array:
    """The share of d's power that x explains, at each frequency. Short inputs have coarser spectra."""
    frame = min(each.spectra.shape[1] for each in evidence)
    x, d, cross = np.sum(
        [each.spectra[:, :: each.spectra.shape[1] // frame][:, :frame] for each in evidence], axis=0
    )
    coherence: Array = power(cross) / np.where((x * d).real > 0, (x * d).real, np.nan)
    return coherence


def _nothing_to_go_by(inputs: Sequence[tuple[Subject, Evidence | None]]) -> str:
    if all(evidence is None for _, evidence in inputs):
        return (
            "The response is unchecked, since no agent has reported on its samples: let the run go on, and "
            "upgrade any agent whose dqalms is older than the coordinator's."
        )
    return (
        "The response cannot be used. x and d have not both varied while all the taps were filled: "
        "check the wiring, record for longer before and after a step, or lower --taps."
    )
