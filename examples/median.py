"""A combination of your own: each tap is the median of the neighbourhood's, which outvotes a faulty agent.

Run this file, or use it as a plug-in: dqalms run --plugin median.py --weights median
"""

import numpy as np

import dqalms


class Median(dqalms.CombinationRule, name="median"):
    def combine(self, h, copies, weights):
        everyone = np.concatenate([h[None], copies])
        return np.median(everyone.view(float), axis=0).view(h.dtype)  # real and imaginary parts each


if __name__ == "__main__":
    inverted = [{"agents": [1], "gain": -1}]
    for name in ("metropolis", "median"):
        result = dqalms.simulate(weights=name, topology="complete", nodes=7, systems=inverted)
        print(f"{name}: {result.agent_msd_db[1:, -200:].mean():.1f} dB for the healthy agents")
