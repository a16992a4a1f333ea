"""Whether a live agent keeps up with its clock. No I/O: the time is an argument."""

WINDOW = 0.75  # seconds, or more than a round
IDLE = 0.03  # of the time: an agent that rests for less than this has no time to spare


class Pace:
    def __init__(self, period: float) -> None:
        self._period = period
        self._since: float | None = None
        self._rested, self._rounds, self._earlier = 0.0, 0, 0.0
        self.load = 0.0  # the time that a round takes over the time that it may; 0 while it keeps up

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
        # One slow window may be a hiccup, which the next makes up for.
        self.load, self._earlier = min(load, self._earlier), load
        self._since, self._rested, self._rounds = now, 0.0, 0
