"""A scenario's link loss: drawn from the seed for each link, direction and round."""

from collections.abc import Sequence

import numpy as np

from ..numeric import Array
from ..scenario.seeds import Stream, generator

_PAGE = 256  # rounds drawn at once, from a stream of their own, so that a latecomer draws the same


class LinkLoss:
    def __init__(self, seed: int, probability: float, links: Sequence[tuple[int, int]]) -> None:
        """Each link is (sender, receiver)."""
        self._seed, self._probability, self._links = seed, probability, links
        self._page = -1
        self._lost: Array = np.zeros((_PAGE, len(links)), bool)

    def lost(self, round_: int) -> Array:
        page, row = divmod(round_, _PAGE)
        if page != self._page and self._probability:
            self._page = page
            for column, link in enumerate(self._links):
                draws = generator(self._seed, Stream.LINK_LOSS, *link, page).random(_PAGE)
                self._lost[:, column] = draws < self._probability
        lost: Array = self._lost[row]
        return lost
