"""Hold what `dlms` and `dqa-lms` share, since both are LMS on the regressor β·x_Q: fast paths and theory.

Each fast path equals equation (14) of the paper, up to rounding. In its `load`, x has the shape (agents,
trials, samples, taps), and d, μ and β have the shape (agents, trials, samples).
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..adc.converter import Block
from ..numeric import Array
from .base import GaussianInput, Setup, StepBounds, UpdateRule

# Up to this many agents × trials, calling `update` adds only microseconds to a round.
FEW_ROWS = 32


class LmsRule(UpdateRule):
    """The base class of rules whose `update` is h = w + μ·β·x·conj(d − β·wᴴx), with any β."""

    _has_fast_paths: ClassVar[bool] = True

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # The fast paths never call `update`, so they would silently ignore a subclass that overrides it.
        if "update" in vars(cls) and LmsRule not in cls.__bases__:
            cls._has_fast_paths = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.fast_path = choose_fast_path(setup) if self._has_fast_paths else None

    def bias_corrections(self, block: Block) -> float | Array:
        """Return β for each sample, which is 1 for plain LMS."""
        return 1.0

    @property
    def beta(self) -> Array:
        """The β of the current sample, of shape (agents, trials, 1)."""
        return self._betas[..., self.sample, None]

    def load(self, block: Block, step_size: Array) -> None:
        super().load(block, step_size)
        betas = self.bias_corrections(block)
        if self.fast_path is None:
            self._betas = np.broadcast_to(betas, self.steps.shape)
        else:
            self.fast_path.load(self.regressors, self.desired, self.steps, betas)

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        if self.fast_path is None:
            return super().adapt(w, start, stop)
        return self.fast_path.adapt(w, start, stop)

    @classmethod
    def imports(cls, exchange_every: int, trials: int) -> list[str]:
        return ["scipy.linalg.blas"] if suits_blocks(exchange_every, trials) else []

    @classmethod
    def steady_beta(cls, source: GaussianInput) -> float:
        return 1.0

    @classmethod
    def step_bounds(cls, source: GaussianInput) -> StepBounds:
        """Return the stability bounds, where R is the covariance of β·x_Q under Bussgang's model."""
        linear = total = source.variance  # the power that is correlated like x, and the total power
        if (quantizer := source.quantizer) is not None:
            beta, seen = cls.steady_beta(source), source.variance_at_quantizer
            linear = (beta * float(quantizer.bussgang_gain(seen))) ** 2 * source.variance
            total = beta**2 * quantizer.output_power(seen) * source.variance / seen
        largest, trace = linear * source.relative_max_eigenvalue + total - linear, source.taps * total
        if source.normalised:
            return StepBounds(2 * trace / largest, 2.0)
        return StepBounds(2 / largest, 2 / trace)


def suits_blocks(exchange_every: int, rows: int) -> bool:
    """Return whether `BlockLms` is faster.

    It solves row by row, while the sample loop handles all rows at once.
    """
    return rows <= FEW_ROWS and exchange_every >= max(16, rows)


def choose_fast_path(setup: Setup) -> "PrecomputedLms | BlockLms | None":
    """Return the fastest implementation for these settings, or None if `update` is about as fast."""
    agents, trials, _ = setup.shape
    rows = agents * trials
    if suits_blocks(setup.exchange_every, rows):
        return BlockLms(setup.is_complex)
    # A link's quantizer can turn a difference in the last digit into another code. So with quantized links,
    # an agent and the simulator must round alike, although they hold different numbers of rows.
    if 1 < rows <= FEW_ROWS and setup.exchange_every == 1 and not setup.quantized_links:
        return None
    return PrecomputedLms(is_single_row=rows == 1)


class PrecomputedLms:
    """Runs LMS sample by sample, with every factor that does not depend on w computed in advance.

    The update is h = w + x·(target − slope·xᴴw), where target = μ·β·d* and slope = μ·β².
    """

    def __init__(self, is_single_row: bool) -> None:
        # One agent with one trial uses Python's scalars, because broadcasting would double the cost of a
        # step.
        self._is_single_row = is_single_row

    def load(self, x: Array, d: Array, mu: Array, beta: float | Array) -> None:
        step = mu * beta
        target, slope = step * d.conj(), step * beta
        self._x = np.moveaxis(x, -2, 0)  # time becomes the first axis, since the rounds index by it
        self._target: Array | Sequence[complex]
        self._slope: Array | Sequence[complex]
        if self._is_single_row:
            self._target, self._slope = target.ravel().tolist(), slope.ravel().tolist()
        else:
            self._target = np.ascontiguousarray(np.moveaxis(target, -1, 0)[..., None])
            self._slope = np.moveaxis(slope, -1, 0)[..., None].astype(x.dtype, order="C")

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        for i in range(start, stop):
            x = self._x[i]
            output = np.vdot(x, w).item() if self._is_single_row else np.vecdot(x, w)[..., None]
            w = w + x * (self._target[i] - self._slope[i] * output)
        return w


class BlockLms:
    """Runs many LMS steps at once, with exactly the result of the sample-by-sample recursion.

    With v_i = √μ·β·x_i and t_i = √μ·d_i*, the steps w ← w + v_i·y_i, y_i = t_i − v_iᴴw, depend on each other
    only through v_iᴴv_j for j < i. So (I + strict_lower(V̄Vᵀ))·y = t − V̄w is one triangular solve, and w ← w
    + Vᵀy. Compare J. Benesty and P. Duhamel, "A fast exact least mean square adaptive algorithm", IEEE
    Transactions on Signal Processing, 1992.
    """

    def __init__(self, is_complex: bool) -> None:
        from scipy.linalg import blas  # costs 25 MB, which an agent with short rounds never needs

        self._gram = blas.zherk if is_complex else blas.dsyrk
        self._solve_triangular = blas.ztrsv if is_complex else blas.dtrsv
        self._matrix_times_vector = blas.zgemv if is_complex else blas.dgemv

    def load(self, x: Array, d: Array, mu: Array, beta: float | Array) -> None:
        root = np.sqrt(mu)
        self._x, self._scale, self._target = x, (root * beta)[..., None], root * d.conj()

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        h = w.copy()
        length = 64 if w.shape[-1] <= 32 else 32  # the Gram matrix costs length × taps per sample
        # Rows of V at a time, to stay in the cache.
        span = max(length, 2**14 // w.shape[-1] // length * length)
        for row in np.ndindex(w.shape[:-1]):
            x, scale, target, estimate = self._x[row], self._scale[row], self._target[row], h[row]
            for first in range(start, stop, span):
                rows = slice(first, min(first + span, stop))
                scaled, targets = np.multiply(x[rows], scale[rows], order="C").T, target[rows]
                for at in range(0, len(targets), length):
                    v = scaled[:, at : at + length]  # Vᵀ, in Fortran's order
                    residual = self._matrix_times_vector(
                        -1.0, v, estimate, 1.0, targets[at : at + length], trans=2
                    )
                    y = self._solve_triangular(
                        self._gram(1.0, v, trans=2, lower=1), residual, lower=1, diag=1
                    )
                    estimate = self._matrix_times_vector(1.0, v, y, 1.0, estimate)
            h[row] = estimate
        return h
