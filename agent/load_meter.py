"""Measure whether a live agent keeps up with real time. The caller passes in the time."""

WINDOW = 0.75  # seconds; a window also lasts longer than one round
MIN_IDLE_FRACTION = 0.03  # an agent that sleeps for less than this fraction of the time is fully loaded


class LoadMeter:
    """Measures how much of the available time a live agent needs for its rounds."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._since: float | None = None
        self._slept, self._rounds, self._previous_load = 0.0, 0, 0.0
        self.load = 0.0  # the duration of a round divided by its period, or 0 while the agent keeps up

    def record_sleep(self, seconds: float) -> None:
        self._slept += seconds

    def end_round(self, now: float) -> None:
        if self._since is None:
            self._since, self._slept = now, 0.0
            return
        self._rounds += 1
        if (passed := now - self._since) < max(WINDOW, 1.5 * self._period):
            return
        load = passed / (self._rounds * self._period)
        load = load if self._slept < MIN_IDLE_FRACTION * passed and load > 1 + MIN_IDLE_FRACTION else 0.0
        # Only two slow windows in a row count, since the agent may catch up after one.
        self.load, self._previous_load = min(load, self._previous_load), load
        self._since, self._slept, self._rounds = now, 0.0, 0
