"""Book-keeping for a combination rule that remembers each neighbour, in many agents at once."""

import numpy as np

from ..numeric import Array
from .combination import Copies

_KEYS = 2**32  # for each agent: its own, and one for each sender


class Roster:
    """This round's rows: each agent, followed by the neighbours that it heard. Running means follow them."""

    agents: Array  # whose each row is
    senders: Array  # −1 in an agent's own row
    own: Array  # the index of each agent's own row
    is_link: Array  # (rows, 1), as are the next two
    designed: Array
    unknown: Array | None  # the rows that were never seen before; None if there is none
    means: Array  # (means, rows, trials): zero at first, and for the rule to update in place

    def __init__(self, means: int) -> None:
        self._count = means
        self._heard: tuple[bytes, bytes] | None = None
        self._keys: Array = np.zeros(0, int)  # of all rows so far, ascending
        self._kept: Array | None = None  # their means
        self._slots: Array | None = None  # where this round's rows are among them

    def line_up(self, own: Array, copies: Copies) -> Array:
        """The rows' estimates, (rows, trials, taps). It holds only until the next call."""
        self.unknown = None
        if (heard := (copies.receivers.tobytes(), copies.senders.tobytes())) != self._heard:
            self._heard = heard
            self._arrange(own, copies)
        self._estimates[self.own], self._estimates[self._links] = own, copies.estimates
        return self._estimates

    def for_each_row(self, values: Array) -> Array:
        """From one for each agent."""
        return values if len(values) == 1 else values[self.agents]

    def sum(self, values: Array) -> Array:
        """Over each agent's rows, as is `least`."""
        return np.add.reduceat(values, self.own)

    def least(self, values: Array) -> Array:
        return np.minimum.reduceat(values, self.own)

    def forget(self, sender: int) -> None:
        self._put_away()
        if self._kept is not None:
            others = self._keys % _KEYS != sender + 1
            self._keys, self._kept, self._heard = self._keys[others], self._kept[:, others], None

    def _put_away(self) -> None:
        if self._kept is not None and self._slots is not None:
            self._kept[:, self._slots], self._slots = self.means, None

    def _arrange(self, own: Array, copies: Copies) -> None:
        self._put_away()
        count, trials, taps = own.shape
        keys = np.concatenate([np.arange(count) * _KEYS, copies.receivers * _KEYS + copies.senders + 1])
        rest = 1 - np.bincount(copies.receivers, copies.weights, count)
        order = keys.argsort()
        keys, self.designed = keys[order], np.concatenate([rest, copies.weights])[order, None]
        self.agents, self.senders = keys // _KEYS, keys % _KEYS - 1
        self.is_link = (self.senders >= 0)[:, None]
        self.own, self._links = np.split(order.argsort(), [count])
        self._estimates: Array = np.empty((len(keys), trials, taps), own.dtype)
        if self._kept is None:
            self._kept = np.zeros((self._count, 0, trials))
        places = np.searchsorted(self._keys, keys)
        if (new := np.append(self._keys, -1)[places] != keys).any():
            self._keys = np.insert(self._keys, places[new], keys[new])
            self._kept, self.unknown = np.insert(self._kept, places[new], 0, axis=1), new[:, None]
        self._slots = np.searchsorted(self._keys, keys)
        self.means = self._kept[:, self._slots]
