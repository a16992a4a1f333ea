"""Every random number comes from the scenario's seed, through one stream per purpose and owner."""

import enum

import numpy as np


class Stream(enum.IntEnum):
    """Saved scenarios depend on these numbers: add, never renumber."""

    SIGNAL = 0
    SYSTEM = 1
    TOPOLOGY = 2
    LINK_LOSS = 3
    IMPULSES = 4
    WALK = 5


def generator(seed: int, stream: Stream, *owner: int) -> "np.random.Generator":
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), *owner))
    return np.random.Generator(np.random.PCG64(sequence))
