"""Many LMS steps at once, exactly.

With v_i = scale_i·x_i, the steps w ← w + v_i·y_i, y_i = t_i − v_iᴴw, depend on each other only through
v_iᴴv_j for j < i. So (I + strict_lower(V̄Vᵀ))·y = t − V̄w is one triangular solve, and w ← w + Vᵀy.
"""

import numpy as np

from ..numeric import Array
from .base import Setup


def worthwhile(setup: Setup) -> bool:
    """The solve runs trial by trial, and the sample loop over all trials at once."""
    agents, trials, _ = setup.shape
    return setup.exchange_every >= max(16, agents * trials) and agents * trials <= 32


class BlockLms:
    def __init__(self, is_complex: bool) -> None:
        from scipy.linalg import blas  # 25 MB, which an agent that exchanges often never needs

        self._gram = blas.zherk if is_complex else blas.dsyrk
        self._solve = blas.ztrsv if is_complex else blas.dtrsv
        self._times = blas.zgemv if is_complex else blas.dgemv

    def load(self, x: Array, scale: Array, target: Array) -> None:
        """x is (agents, trials, samples, taps); the others are (agents, trials, samples)."""
        self._x, self._scale, self._target = x, scale[..., None], target

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        h = w.copy()
        length = 64 if w.shape[-1] <= 32 else 32  # the Gram matrix costs length × taps per sample
        span = max(length, 2**14 // w.shape[-1] // length * length)  # of V, to stay in the cache
        for row in np.ndindex(w.shape[:-1]):
            x, scale, target, estimate = self._x[row], self._scale[row], self._target[row], h[row]
            for first in range(start, stop, span):
                rows = slice(first, min(first + span, stop))
                scaled, targets = np.multiply(x[rows], scale[rows], order="C").T, target[rows]
                for at in range(0, len(targets), length):
                    v = scaled[:, at : at + length]  # Vᵀ, in Fortran's order
                    residual = self._times(-1.0, v, estimate, 1.0, targets[at : at + length], trans=2)
                    y = self._solve(self._gram(1.0, v, trans=2, lower=1), residual, lower=1, diag=1)
                    estimate = self._times(1.0, v, y, 1.0, estimate)
            h[row] = estimate
        return h
