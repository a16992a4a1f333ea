"""Measure whether a live agent keeps up with real time. The caller passes in the time."""

WINDOW = 0.75  # seconds; a window also lasts longer than one round
IDLE = 0.03  # an agent that sleeps for less than this fraction of the time is fully loaded


class Pace:
    def __init__(self, period: float) -> None:
        self._period = period
        self._since: float | None = None
        self._rested, self._rounds, self._earlier = 0.0, 0, 0.0
        self.load = 0.0  # the duration of a round divided by its period, or 0 while the agent keeps up

    def rest(self, seconds: float) -> None:
        self._rested += seconds

    def end_round(self, now: float) -> None:
        if self._since is None:
            self._since, self._rested = now, 0.0
            return
        self._rounds += 1
        if (passed := now - self._since) < max(WINDOW, 1.5 * self._period):
            return
        load = passed / (self._rounds * self._period)
        load = load if self._rested < IDLE * passed and load > 1 + IDLE else 0.0
        # Only two slow windows in a row count, since the agent may catch up after one.
        self.load, self._earlier = min(load, self._earlier), load
        self._since, self._rested, self._rounds = now, 0.0, 0
