"""Take the steps of a survey in order, for all the recordings of a run."""

import functools
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from ..recordings import DelayFinder, Recording, with_drift
from ..scenario.schema import Scenario
from ..signals.lag_finder import is_one_sample_ahead, is_single_event
from ..validation.assessment import Assessment
from ..validation.verdict import MISALIGNMENT_TOLERANCE, allows_good_answer
from ..warning import RunWarning
from .excerpt import Excerpt, Window, assess
from .outliers import without_outliers, without_stuck_samples
from .rest import (
    CONVINCING_LEAD_IN,
    fits_rest,
    lead_in_length,
    possible_levels,
    stated_level,
)
from .window import choose_window, needs_no_change

# The samples of each recording on which a window is first tried, and on which a better one is sought.
TRIAL_SAMPLES, SEARCH_SAMPLES = 2**16, 2**20
MAX_TRIED, MAX_SEARCHED = 8, 3  # recordings


class Survey:
    """The recordings of a run, and what least squares finds in excerpts of them."""

    @np.errstate(all="ignore")
    def __init__(self, recordings: Sequence[Recording], scenario: Scenario, window: Window) -> None:
        """Skip stuck samples and outliers, and find any drift of the clocks that shows within this window."""
        self._scenario = scenario
        self._given = [
            without_outliers(without_stuck_samples(each)) if scenario.signal.skip_outliers else each
            for each in recordings
        ]
        self._first_window, self._recordings = window, self._with_drift(window.delay, window.taps)
        self._excerpt = functools.cache(lambda k, count: Excerpt.of(self._recordings[k], count))
        self._rests: dict[tuple[int, Window], complex | None] = {}

    @np.errstate(all="ignore")
    def suits(self, window: Window) -> bool:
        """Return whether this window needs no change, for the recordings taken together."""
        if any(each.info.length < sum(window) for each in self._recordings):
            return False
        if self._codes_fit(window):
            return True
        if self._trial(0).is_costly(window):  # cross-correlation shows whether the response lies within it
            return DelayFinder(self._recordings).share_outside(window.taps) < MISALIGNMENT_TOLERANCE
        if len(self._recordings) == 1:
            return needs_no_change(self._trial(0), self._assessment(0, window))
        tried = range(min(len(self._recordings), MAX_TRIED))
        statistics = [self._trial(k).statistics(window, self._rest(k, window)) for k in tried]
        return needs_no_change(self._trial(0), assess(statistics, window.taps))

    @np.errstate(all="ignore")
    def find_delay(self, taps: int, reference: Sequence[complex]) -> int:
        """Return the delay for these taps. With a `reference`, it lines them up with that response."""
        if self._is_prediction(0, Window(taps, 0)):
            return 0
        self._find_drift("auto", taps)
        return DelayFinder(self._recordings).delay_for(taps, reference)

    @np.errstate(all="ignore")
    def find_window(self, usual: Window, most_taps: int, finds_delay: bool) -> Window:
        """Return the best taps, and with `finds_delay` the best delay. A good `usual` window stays."""
        if finds_delay := finds_delay and not self._is_prediction(0, usual):
            self._find_drift("auto", usual.taps)
        searched = range(min(len(self._recordings), MAX_SEARCHED))
        found = [self._search(k, usual, most_taps, finds_delay) for k in searched]
        related = [window for window, assessment in found if assessment and assessment.is_related]
        # The median leaves out one sensor that differs from the others.
        windows = sorted(related or [found[0][0]], key=sum)
        taps, delay = windows[(len(windows) - 1) // 2]
        shortest = min(each.info.length for each in self._recordings)
        delay = min(delay, shortest // 2) if finds_delay else delay
        return Window(min(taps, shortest - delay), delay)

    @np.errstate(all="ignore")
    def recordings(self, window: Window) -> list[Recording]:
        """Return the recordings, with all that an agent needs to know of them to learn within this window."""
        # A saved scenario runs again with this window as its first, and must then find the same drift.
        if window != self._first_window and self._scenario.format >= 3:
            self._find_drift(window.delay, window.taps)
        return [self._completed(k, window) for k in range(len(self._recordings))]

    def _codes_fit(self, window: Window) -> bool:
        """Return whether the window holds the response from an exact x to the codes of d.

        Least squares cannot tell that for a shift register's sequence, since its codes show false echoes.
        """
        recording, excerpt = self._recordings[0], self._trial(0)
        if (converters := recording.info.converters) is None or converters.x.thresholds:
            return False
        from ..validation.codes.verdict import fits_within

        x = np.nan_to_num(excerpt.delayed_x(window.delay))
        try:
            return fits_within(x, excerpt.d + recording.d.offset[0], converters.d, window.taps)
        except np.linalg.LinAlgError:
            return False

    def _assessment(self, k: int, window: Window) -> Assessment | None:
        is_too_short = self._recordings[k].info.length < sum(window)
        return None if is_too_short else self._trial(k).assessment(window, self._rest(k, window))

    def _search(
        self, k: int, usual: Window, most_taps: int, finds_delay: bool
    ) -> tuple[Window, Assessment | None]:
        if needs_no_change(self._trial(k), assessment := self._assessment(k, usual)):
            return usual, assessment
        excerpt = self._excerpt_of(k, SEARCH_SAMPLES)
        delay_for = DelayFinder([self._recordings[k]]).delay_for if finds_delay else None
        for rest in (*self._levels(excerpt), None):
            window, assessment = choose_window(excerpt, rest, usual, most_taps, delay_for)
            if self._is_confirmed(excerpt, window, rest):
                break
        return window, assessment

    def _is_confirmed(self, excerpt: Excerpt, window: Window, rest: complex | None) -> bool:
        try:
            return rest is None or self._scenario.system.at_rest is True or fits_rest(excerpt, window, rest)
        except np.linalg.LinAlgError:  # the samples are too wild to show anything
            return False

    def _completed(self, k: int, window: Window) -> Recording:
        recording = self._recordings[k]
        if recording.info.length < sum(window):
            return recording
        rest, warnings = self._rest(k, window), recording.warnings
        excerpt = self._trial(k)
        if is_prediction := self._is_prediction(k, window):
            warnings = tuple(each for each in warnings if each.code != "identical-signals")
        is_unchecked = self._scenario.system.at_rest == "auto" and is_single_event(excerpt.x)
        rows = lead_in_length(excerpt)
        if is_assumed := rest is not None and is_unchecked and rows < CONVINCING_LEAD_IN:
            message = (
                f"In {recording.info.label}, x changes after only {rows} samples, so the system is assumed "
                "to have been at rest. If d was still settling, the response is wrong: record for longer "
                "before the change."
            )
            warnings += (RunWarning("rest-assumed", message),)
        level = None if rest is None else (rest.real, rest.imag)
        info = replace(
            recording.info, is_prediction=is_prediction, rest_level=level, is_rest_assumed=is_assumed
        )
        return replace(recording, info=info, warnings=warnings)

    def _rest(self, k: int, window: Window) -> complex | None:
        if (k, window) not in self._rests:
            self._rests[k, window] = self._find_rest(k, window)
        return self._rests[k, window]

    def _find_rest(self, k: int, window: Window) -> complex | None:
        excerpt = self._trial(k)
        levels = self._levels(excerpt)
        if levels and self._scenario.system.at_rest == "auto" and not excerpt.is_costly(window):
            without = excerpt.assessment(window, None)
            if without and without.smooth_fit is None and allows_good_answer(without):
                return None  # the samples are so many that the first ones do not matter
        return next((level for level in levels if self._is_confirmed(excerpt, window, level)), None)

    def _levels(self, excerpt: Excerpt) -> list[complex]:
        setting = self._scenario.system.at_rest
        return possible_levels(excerpt) if setting == "auto" else [stated_level(excerpt)] if setting else []

    def _is_prediction(self, k: int, window: Window) -> bool:
        excerpt = self._trial(k)
        return is_one_sample_ahead(excerpt.delayed_x(window.delay), excerpt.d)

    def _trial(self, k: int) -> Excerpt:
        return self._excerpt_of(k, TRIAL_SAMPLES)

    def _excerpt_of(self, k: int, count: int) -> Excerpt:
        excerpt: Excerpt = self._excerpt(k, min(count, self._recordings[k].info.length))
        return excerpt

    def _find_drift(self, delay: int | str, taps: int) -> None:
        """Look for a drift again, with another delay or with "auto" for any."""
        drifting = self._with_drift(delay, taps)
        if [each.drift for each in drifting] != [each.drift for each in self._recordings]:
            self._recordings, self._rests = drifting, {}
            self._excerpt.cache_clear()

    def _with_drift(self, delay: int | str, taps: int) -> list[Recording]:
        if not self._scenario.signal.resample:
            return self._given
        return [with_drift(each, delay, taps) for each in self._given]
