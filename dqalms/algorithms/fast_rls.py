"""RLS a round at a time: keep R = P⁻¹, and solve once.

    R ← λⁿ·R + Σ λᵏ·u·uᴴ        h = w + R⁻¹·Σ λᵏ·u·conj(d − wᴴu)

over the round's n samples, where k counts back from the last. For a simulated input that equals the
printed update, up to rounding. A real input needs three things more, since its memory is so long:

  - its first taps − 1 samples are left out, because what x was before them is not known;
  - u and d are taken about their running means, which is the same as a regressor for the offset;
  - a ridge that follows x's power stands in for P = I at the start. It keeps P bounded where x leaves
    bands empty, in any units.
"""

import numpy as np

from ..numeric import Array
from .base import Setup

# For each tap, in units of one sample's power. It is the weight that is best when d's noise is 30 dB
# down, and is soon outweighed wherever x has any power.
RIDGE = 1e-3
RIDGE_OF_TRACE = 1e-11  # at least, so that after hours of one tone it still outweighs rounding


class BlockRls:
    """w is (agents, trials, taps). A real input is always one agent with one trial."""

    def __init__(self, setup: Setup, forgetting: float) -> None:
        *rows, taps = setup.shape
        self._forgetting, self._is_real_input = forgetting, setup.gain_follows_blocks
        self._identity = np.eye(taps)
        self._r: Array = np.broadcast_to(self._identity * (not self._is_real_input), (*rows, taps, taps))
        self._unknown = taps - 1 if self._is_real_input else 0
        self._weight = self._ridge = 0.0
        self._mean: Array = np.zeros(taps + 1)

    def adapt(self, w: Array, u: Array, d: Array, whole: Array, active: Array) -> Array:
        """u is (agents, trials, samples, taps). Only `whole` samples count, and only `active` ones age R."""
        whole = whole & (np.arange(len(whole)) >= self._unknown)
        self._unknown = max(0, self._unknown - len(whole))
        if not whole.any():
            return w.copy()
        ages = np.cumsum(active[whole][::-1])[::-1]
        kept, weights = self._forgetting ** float(ages[0]), self._forgetting ** (ages - active[whole])
        rows = np.concatenate([u, d[..., None]], axis=-1)[..., whole, :]
        if self._is_real_input:
            rows, weights = self._centred(rows, weights, kept)
        u, d = rows[..., :-1], rows[..., -1]
        weighted = u.mT * weights
        r = self._r = kept * self._r + weighted @ u.conj()
        gradient = (weighted @ (d - np.vecdot(w[..., None, :], u)).conj()[..., None])[..., 0]
        if self._is_real_input:
            taps = len(self._identity)
            energy = float(np.trace(r[0, 0]).real) / taps
            if energy == 0:
                return w.copy()
            earlier, self._ridge = (
                kept * self._ridge,
                energy * max(RIDGE * taps / self._weight, RIDGE_OF_TRACE),
            )
            # What the ridge has grown by is one more observation, which says that w is zero.
            r, gradient = r + self._ridge * self._identity, gradient - (self._ridge - earlier) * w
        h: Array = w + np.linalg.solve(r, gradient[..., None])[..., 0]
        return h

    def _centred(self, rows: Array, weights: Array, kept: float) -> tuple[Array, Array]:
        """The rows about their own mean, and one more for how far that lies from the earlier mean."""
        earlier, fresh = kept * self._weight, float(weights.sum())
        mean = weights @ rows[0, 0] / fresh
        shift, self._weight = mean - self._mean, earlier + fresh
        self._mean = self._mean + shift * (fresh / self._weight)
        centred = np.vstack([rows[0, 0] - mean, shift])
        return centred[None, None], np.append(weights, earlier * fresh / self._weight)
