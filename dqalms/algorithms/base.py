"""The seam for update rules: what each is given, what it does, and what it declares."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..adc.converter import Block
from ..adc.quantizer import Quantizer
from ..errors import InputError
from ..numeric import Array, power
from ..plugins.enrolment import Rule
from ..signals.filters import DelayLine, RunningMean

_LARGEST_MATRIX = 256  # λmax of a longer Toeplitz matrix is all but the same
# The normalised step is μ / (‖x‖² + REGULARISATION · taps · long-term power). With a tiny constant
# in place of the second term, noise in the pauses of speech would throw the estimate about.
REGULARISATION = 0.1
LONG_TERM = 1 - 2.0**-17  # per sample: it outlasts a pause of some seconds
# The least long-term power of a real input at full resolution, as a share of its gain block's power.
# Without it, a first sample that is nearly zero would get an enormous step.
LEAST_POWER = 1e-4


@dataclass(frozen=True)
class GaussianInput:
    """One agent's simulated x, which is first-order autoregressive, and the settings that it meets."""

    taps: int
    pole: float
    variance: float
    quantizer: Quantizer | None
    auto_gain: bool
    declared_variance: float | None
    normalised: bool

    @property
    def variance_at_quantizer(self) -> float:
        return 1.0 if self.auto_gain else self.variance

    @property
    def colour(self) -> float:
        """λmax of the regressor's covariance, over x's variance: 1 for white input."""
        lags = np.arange(min(self.taps, _LARGEST_MATRIX))
        return float(np.linalg.eigvalsh(self.pole ** np.abs(np.subtract.outer(lags, lags)))[-1])


@dataclass(frozen=True)
class StepBounds:
    """The largest stable step sizes for one agent, were it alone."""

    mean: float  # 2/λmax: the paper's bound, which holds only for the mean of w
    mean_square: float  # 2/trace(R): near which the MSD diverges


@dataclass(frozen=True)
class Setup:
    """A rule's settings. It never learns an analog sample, a true variance or w_o."""

    shape: tuple[int, int, int]  # of w: (agents, trials, taps)
    is_complex: bool
    quantizer: Quantizer | None  # None at full resolution
    gain_follows_blocks: bool  # a real input, whose gain is each block's own RMS
    exchange_every: int
    normalised: bool
    forgetting: float
    declared_variance: Array | None  # (agents, 1, 1)
    memory: int
    quantized_links: bool = False
    safeguards: bool = False  # of a real input, against zeros and blow-ups


ALGORITHMS: "dict[str, type[UpdateRule]]" = {}  # by the names that `--algorithm` takes


class UpdateRule(Rule):
    """A rule writes `update`, for one sample. One that works on many at once writes `load` and `adapt`.

    Results must not depend on how a signal is cut into blocks, nor on which other agents and trials
    share the arrays, beyond rounding. Nothing tests a rule's name: what others need, it declares here.
    """

    compensates: ClassVar[bool] = False  # whether it makes up for the quantizer
    averages_steps: ClassVar[bool] = False  # whether h − w is a standing pull, and not fresh noise
    needs_auto_gain: ClassVar[bool] = False
    needs_edges: ClassVar[bool] = False  # whether it reads `Block.edgy`
    has_step_size: ClassVar[bool] = True  # whether it uses the scenario's
    shortens_steps: ClassVar[bool] = False  # past its step bound, where other rules diverge
    long_memory: ClassVar[bool] = False  # whether it keeps what the start of a recording taught it
    max_taps: ClassVar[int] = 8192  # at which a rule that works sample by sample is slower than a sound card
    max_matrix_taps: ClassVar[int | None] = None  # for a rule that keeps a matrix of taps × taps

    def __init_subclass__(cls, name: str | None = None, **keywords: Any) -> None:
        """With a name, it is a plug-in."""
        super().__init_subclass__(**keywords)
        if name is not None:
            if cls.update is UpdateRule.update and cls.adapt is UpdateRule.adapt:
                raise InputError(f"{cls.__name__} has no method update(self, w, x, d): add it")
            cls.enrol(name, ALGORITHMS, {"__init__": ("setup",), "update": ("w", "x", "d")})

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.sample = 0  # the one being updated on, counted within the loaded block
        self.line = DelayLine(setup.shape[-1])
        self._long_term = RunningMean(LONG_TERM)

    def update(self, w: Array, x: Array, d: Array) -> Array:
        """h, a new array. w and the regressor x are (agents, trials, taps), and d is (agents, trials)."""
        raise NotImplementedError

    @property
    def step_size(self) -> Array:
        """This sample's μ, (agents, trials, 1): normalised if that was asked, and 0 in a gap or silence."""
        return self.steps[..., self.sample, None]

    @property
    def quantizer(self) -> Quantizer | None:
        return self.setup.quantizer

    def load(self, block: Block, step_size: Array) -> None:
        """Take the samples of the next few rounds, and do the work that does not depend on w.

        `step_size` has shape (agents, 1, 1).
        """
        x = self.regressors = self.line.push(block.x.samples)
        self.desired = block.d.samples
        steps = np.broadcast_to(step_size, block.x.samples.shape)
        if self.setup.normalised:
            long_term = self._long_term.push(power(block.x.samples), block.active)
            is_unquantized_input = self.setup.gain_follows_blocks and self.setup.quantizer is None
            if is_unquantized_input and block.x.level is not None:
                long_term = np.maximum(long_term, LEAST_POWER * block.x.level**2)
            floor = REGULARISATION * x.shape[-1] * long_term
            steps = steps / (np.vecdot(x, x).real + floor + 1e-200)
        self.steps: Array = steps if block.active is None else steps * block.active

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        """h, a new array, from w and the loaded samples start to stop. Called once for each round."""
        for i in range(start, stop):
            self.sample = i
            w = self.update(w, self.regressors[..., i, :], self.desired[..., i])
        return w

    @classmethod
    def block_length(cls, taps: int) -> int:
        """The samples that it takes at once. A shorter round gains nothing."""
        return 1

    @classmethod
    def imports(cls, exchange_every: int, trials: int) -> list[str]:
        """Large modules that one agent will load, so that those on one machine can share them."""
        return []

    @classmethod
    def step_bounds(cls, source: GaussianInput) -> StepBounds | None:
        """None if the rule has no step size to bound, or knows no bound."""
        return None

    @classmethod
    def steady_beta(cls, source: GaussianInput) -> float | None:
        """For `predict`: the β with which the rule settles as LMS on β·x_Q would. None if it does not."""
        return None


Algorithm = UpdateRule  # the name under which the manual first offered it
