"""Diffusion RLS. Each agent keeps its own P, and publishes only h. See docs/rls.md."""

import numpy as np

from ..adc.converter import Block
from ..numeric import Array
from .base import Setup, UpdateRule
from .fast_rls import BlockRls

LONG_ROUND = 8  # samples, from which one solve costs less than an update of P for each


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
