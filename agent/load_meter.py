"""Measure whether a live agent keeps up with real time. The caller passes in the time."""

WINDOW_SECONDS = 0.75  # seconds; a window also lasts longer than one round
MIN_IDLE_FRACTION = 0.03  # an agent that sleeps for less than this fraction of the time is fully loaded


class LoadMeter:
    """Measures how much of the available time a live agent needs for its rounds."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._window_started_at: float | None = None
        self._seconds_slept, self._rounds_in_window, self._previous_load = 0.0, 0, 0.0
        self.load = 0.0  # the duration of a round divided by its period, or 0 while the agent keeps up

    def record_sleep(self, seconds: float) -> None:
        self._seconds_slept += seconds

    def end_round(self, now: float) -> None:
        if self._window_started_at is None:
            self._window_started_at, self._seconds_slept = now, 0.0
            return
        self._rounds_in_window += 1
        if (passed := now - self._window_started_at) < max(WINDOW_SECONDS, 1.5 * self._period):
            return
        load = passed / (self._rounds_in_window * self._period)
        load = (
            load if self._seconds_slept < MIN_IDLE_FRACTION * passed and load > 1 + MIN_IDLE_FRACTION else 0.0
        )
        # Only two slow windows in a row count, since the agent may catch up after one.
        self.load, self._previous_load = min(load, self._previous_load), load
        self._window_started_at, self._seconds_slept, self._rounds_in_window = now, 0.0, 0
