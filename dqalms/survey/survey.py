"""Take the steps of a survey in order, for all the recordings of a run."""

import functools
from collections.abc import Sequence

from msgspec.structs import replace

from ..recordings import DelayFinder, Recording, with_drift
from ..scenario.schema import Scenario
from ..signals.lag_finder import is_one_sample_ahead, is_single_event
from ..validation.assessment import Assessment
from ..validation.verdict import allows_good_answer
from ..warning import RunWarning
from .excerpt import Excerpt, Window, assess
from .outliers import without_outliers
from .rest import (
    CONVINCING_LEAD_IN,
    fits_rest,
    lead_in_length,
    possible_levels,
    stated_level,
)
from .window import choose_window

# The samples of each recording on which a window is first tried, and on which a better one is sought.
TRIAL_SAMPLES, SEARCH_SAMPLES = 2**16, 2**20
MIN_SAMPLES_PER_TAP = 8  # a longer filter is tried on more samples
MAX_TRIED, MAX_SEARCHED = 8, 3  # recordings


class Survey:
    """The recordings of a run, and what least squares finds in excerpts of them."""

    def __init__(self, recordings: Sequence[Recording], scenario: Scenario, window: Window) -> None:
        """Skip the outliers, and find any drift of the clocks that shows within this window."""
        self._scenario = scenario
        self._given = [
            without_outliers(each) if scenario.signal.skip_outliers else each for each in recordings
        ]
        self._first_window, self._recordings = window, self._with_drift(window.delay, window.taps)
        self._excerpt = functools.cache(lambda k, count: Excerpt.of(self._recordings[k], count))
        self._rests: dict[tuple[int, Window], complex | None] = {}

    def is_good(self, window: Window) -> bool:
        """Return whether the recordings, taken together, allow a good answer within this window."""
        tried = range(min(len(self._recordings), MAX_TRIED))
        if len(tried) == 1 or any(self._recordings[k].info.length < sum(window) for k in tried):
            return self._is_good(0, window) and len(tried) == 1
        statistics = [self._trial(k, window).statistics(window, self._rest(k, window)) for k in tried]
        return allows_good_answer(assess(statistics, window.taps))

    def find_delay(self, taps: int, reference: Sequence[complex]) -> int:
        """Return the delay for these taps. With a `reference`, it lines them up with that response."""
        if self._is_prediction(0, Window(taps, 0)):
            return 0
        self._find_drift("auto", taps)
        return DelayFinder(self._recordings).delay_for(taps, reference)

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

    def recordings(self, window: Window) -> list[Recording]:
        """Return the recordings, with all that an agent needs to know of them to learn within this window."""
        # A saved scenario runs again with this window as its first, and must then find the same drift.
        if window != self._first_window and self._scenario.format >= 3:
            self._find_drift(window.delay, window.taps)
        return [self._completed(k, window) for k in range(len(self._recordings))]

    def _is_good(self, k: int, window: Window) -> bool:
        if self._recordings[k].info.length < sum(window):
            return False
        return allows_good_answer(self._trial(k, window).assessment(window, self._rest(k, window)))

    def _search(
        self, k: int, usual: Window, most_taps: int, finds_delay: bool
    ) -> tuple[Window, Assessment | None]:
        if self._is_good(k, usual):
            return usual, self._trial(k, usual).assessment(usual, self._rest(k, usual))
        excerpt = self._excerpt_of(k, SEARCH_SAMPLES)
        delay_for = DelayFinder([self._recordings[k]]).delay_for if finds_delay else None
        for rest in (*self._levels(excerpt), None):
            window, assessment = choose_window(excerpt, rest, usual, most_taps, delay_for)
            if self._is_confirmed(excerpt, window, rest):
                break
        return window, assessment

    def _is_confirmed(self, excerpt: Excerpt, window: Window, rest: complex | None) -> bool:
        return rest is None or self._scenario.system.at_rest is True or fits_rest(excerpt, window, rest)

    def _completed(self, k: int, window: Window) -> Recording:
        recording = self._recordings[k]
        if self._scenario.system.at_rest is False or recording.info.length < sum(window):
            return recording
        rest, warnings = self._rest(k, window), recording.warnings
        excerpt = self._trial(k, window)
        if is_prediction := self._is_prediction(k, window):
            warnings = tuple(each for each in warnings if each.code != "identical-signals")
        is_assumed = self._scenario.system.at_rest == "auto" and is_single_event(excerpt.x)
        if rest is not None and is_assumed and (rows := lead_in_length(excerpt)) < CONVINCING_LEAD_IN:
            message = (
                f"In {recording.info.label}, x changes after only {rows} samples, so the system is assumed "
                "to have been at rest. If d was still settling, the response is wrong: record for longer "
                "before the change."
            )
            warnings += (RunWarning("rest-assumed", message),)
        level = None if rest is None else (rest.real, rest.imag)
        info = replace(recording.info, is_prediction=is_prediction, rest_level=level)
        return replace(recording, info=info, warnings=warnings)

    def _rest(self, k: int, window: Window) -> complex | None:
        if (k, window) not in self._rests:
            self._rests[k, window] = self._find_rest(k, window)
        return self._rests[k, window]

    def _find_rest(self, k: int, window: Window) -> complex | None:
        excerpt = self._trial(k, window)
        levels = self._levels(excerpt)
        if levels and self._scenario.system.at_rest == "auto":
            without = excerpt.assessment(window, None)
            if without and without.smooth_fit is None and allows_good_answer(without):
                return None  # the samples are so many that the first ones do not matter
        return next((level for level in levels if self._is_confirmed(excerpt, window, level)), None)

    def _levels(self, excerpt: Excerpt) -> list[complex]:
        setting = self._scenario.system.at_rest
        return possible_levels(excerpt) if setting == "auto" else [stated_level(excerpt)] if setting else []

    def _is_prediction(self, k: int, window: Window) -> bool:
        excerpt = self._trial(k, window)
        return is_one_sample_ahead(excerpt.delayed_x(window.delay), excerpt.d)

    def _trial(self, k: int, window: Window) -> Excerpt:
        is_long = window.delay + MIN_SAMPLES_PER_TAP * window.taps > TRIAL_SAMPLES
        return self._excerpt_of(k, SEARCH_SAMPLES if is_long else TRIAL_SAMPLES)

    def _excerpt_of(self, k: int, count: int) -> Excerpt:
        excerpt: Excerpt = self._excerpt(k, min(count, self._recordings[k].info.length))
        return excerpt

    def _find_drift(self, delay: int | str, taps: int) -> None:
        """Look for a drift again, with another delay or with "auto" for any."""
        if (drifting := self._with_drift(delay, taps)) != self._recordings:
            self._recordings, self._rests = drifting, {}
            self._excerpt.cache_clear()

    def _with_drift(self, delay: int | str, taps: int) -> list[Recording]:
        if not self._scenario.signal.resample:
            return self._given
        return [with_drift(each, delay, taps) for each in self._given]
