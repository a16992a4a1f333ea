"""Diffusion RLS. Each agent keeps its own P, and publishes only h. See docs/rls.md."""

import numpy as np

from ..adc.converter import Block
from ..numeric import Array
from .base import Setup, UpdateRule

LONG_ROUND = 8  # samples, from which one solve costs less than an update of P for each
# For each tap, in units of one sample's power. It is the weight that is best when d's noise is 30 dB
# down, and is soon outweighed wherever x has any power.
RIDGE = 1e-3
RIDGE_OF_TRACE = 1e-11  # at least, so that after hours of one tone it still outweighs rounding


class Drls(UpdateRule):
    has_step_size = False
    long_memory = True
    max_matrix_taps = 512  # a solve then takes about 5 ms, a quarter of a sound card's round
    p: Array  # (agents, trials, taps, taps), which starts as I

    def update(self, w: Array, x: Array, d: Array) -> Array:
        """u = β·x_Q and e = d_Q − wᴴu; P = (P − P·u·uᴴ·P / (λ + uᴴ·P·u)) / λ; h = w + P·u·e*."""
        lam, u = self.forgetting, self.betas[..., self.sample, None] * x
        e = (d - np.vecdot(w, u))[..., None]
        pu = (self.p @ u[..., None])[..., 0]
        gain = pu / (lam + np.vecdot(u, pu).real[..., None])  # which is also the new P times u
        p = (self.p - gain[..., None] * pu[..., None, :].conj()) / lam
        self.p = (p + p.mT.conj()) / 2  # else rounding's asymmetry would grow by 1/λ each sample
        h: Array = w + gain * e.conj()
        return h

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        *rows, taps = setup.shape
        is_real_input = setup.gain_follows_blocks
        # A memory shorter than the filter could not determine it, and P would overflow.
        self.forgetting = max(1 - 1 / setup.memory if is_real_input else setup.forgetting, 1 - 1 / taps)
        self.fast_path: BlockRls | None = None
        if is_real_input or setup.exchange_every >= LONG_ROUND:
            self.fast_path = BlockRls(setup, self.forgetting)
        self.p = np.broadcast_to(np.eye(taps), (*rows, taps, taps))

    def betas_for(self, block: Block) -> float | Array:
        """β at each sample."""
        return 1.0

    def load(self, block: Block, step_size: Array) -> None:
        """RLS has no step size."""
        shape = block.x.samples.shape
        self.regressors, self.desired = self.line.push(block.x.samples), block.d.samples
        self.betas = np.broadcast_to(self.betas_for(block), shape)
        # Silence counts: the flat stretches of a step say what its gain is. All rows share their gaps.
        self._whole = np.ones(shape[-1], bool) if block.whole is None else block.whole[0, 0]
        self._active = self._whole if block.active is None else block.active[0, 0]

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        if self.fast_path is None:
            for i in range(start, stop):
                if self._whole[i]:
                    w = super().adapt(w, i, i + 1)
            return w.copy()
        span = slice(start, stop)
        u = self.betas[..., span, None] * self.regressors[..., span, :]
        return self.fast_path.adapt(w, u, self.desired[..., span], self._whole[span], self._active[span])


class BlockRls:
    """RLS a round at a time: keep R = P⁻¹, and solve once.

        R ← λⁿ·R + Σ λᵏ·u·uᴴ        h = w + R⁻¹·Σ λᵏ·u·conj(d − wᴴu)

    over the round's n samples, where k counts back from the last. For a simulated input that equals the
    printed update, up to rounding. A real input needs three things more, since its memory is so long:

      - its first taps − 1 samples are left out, because what x was before them is not known;
      - u and d are taken about their running means, which is the same as a regressor for the offset;
      - a ridge that follows x's power stands in for P = I at the start. It keeps P bounded where x leaves
        bands empty, in any units.

    w is (agents, trials, taps). A real input is always one agent with one trial.
    """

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
            earlier = kept * self._ridge
            self._ridge = energy * max(RIDGE * taps / self._weight, RIDGE_OF_TRACE)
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
