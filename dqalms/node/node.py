"""A node's mathematics: ADC, adapt, combine and score, round after round.

An agent process holds one node. The simulator holds many in one `Node`, along the first array axis.
"""

from collections.abc import Sequence

import numpy as np

from ..adc.converter import Adc, adc_quantizer
from ..algorithms import ALGORITHMS, Algorithm, Setup
from ..network.link_bits import KEYFRAME_EVERY
from ..numeric import Array
from ..results.scoring import Scorer
from ..scenario.schema import Event, Scenario, SystemSettings
from ..signals.simulated import SimulatedSource, TrueSystem
from ..signals.source import InputInfo, Source

BLOWN_UP = 1e4  # ‖w‖², in units of the largest that the scenario makes plausible
DAMPING = 0.25  # each restart shortens an agent's steps by this factor
CHUNK_VALUES = 2**17


class Node:
    """Each round is `adapt`, then `combine`. Arrays have shape (agents, trials, taps)."""

    def __init__(
        self,
        scenario: Scenario,
        agents: Sequence[int],
        source: Source | None = None,
        info: InputInfo | None = None,
        chunk_rounds: int = 4096,
    ) -> None:
        """The agents share their bits. Samples are prepared up to `chunk_rounds` rounds ahead."""
        self.scenario, self.agents, self.info = scenario, agents, info or InputInfo()
        taps, self._every = scenario.system.taps, scenario.network.exchange_every
        self._simulated: SimulatedSource | None = None
        if source is None or not self.info.is_measured:
            source = self._simulated = SimulatedSource(scenario, agents, source)
        self.adc = Adc(source, self.info, taps, scenario.last_iteration)
        self.scorer = Scorer(taps, self._every)
        self.w: Array = np.zeros((len(agents), scenario.trials, taps), scenario.dtype)
        self.round = 0
        self.restarts = np.zeros(len(agents), int)
        self.listening: Array | None = None  # rounds for which an agent still only listens; None: nobody does
        self._damping: Array | None = None
        # Small enough for the cache, and a power of two so that it fits the ADC's gain blocks.
        values = CHUNK_VALUES // 8 if len(agents) == 1 else CHUNK_VALUES
        fitting = values // (len(agents) * scenario.trials * max(self._every, taps // 8))
        self._chunk_rounds = min(chunk_rounds, 1 << max(0, fitting.bit_length() - 1))
        self._history: Array = np.empty((self._chunk_rounds + 1, *self.w.shape), scenario.dtype)
        self._loaded = self._done = self._scored = 0  # rounds of the current chunk
        self._scores: list[tuple[int, Array]] = []
        self._pipeline: object = None
        self._algorithm: Algorithm
        self._step_size: Array = np.zeros(0)
        self.configure(scenario)
        self._apply_settings()

    def configure(self, scenario: Scenario) -> None:
        """New bits, algorithm, step size or system. They take hold with the next chunk."""
        self.scenario, self._stale = scenario, True

    @property
    def samples_needed(self) -> int:
        """How many the next `adapt` will read from the source."""
        return self._chunk_rounds * self._every if self._done == self._loaded else 0

    def skip(self, rounds: int) -> None:
        """Move on without working, to catch up with the network. Only between chunks."""
        self._score()
        self.round += rounds
        self.adc.remaining -= rounds * self._every
        if self._simulated is not None:
            self._simulated.position += rounds * self._every

    def listen_first(self, rounds: int) -> None:
        """As a newcomer: publish nothing until a neighbour is heard, or these rounds have passed."""
        self.listening = np.full(len(self.agents), rounds)

    def adapt(self) -> Array:
        """h. Where `listening` is positive afterwards, h is zero and must not be published."""
        if self._done == self._loaded:
            self._load()
        start = self._done * self._every
        h = self._algorithm.adapt(self.w, start, start + self._every)
        if self._damping is not None:
            h = self.w + self._damping * (h - self.w)
        if not np.vdot(h, h).real <= self.energy_limit:
            self._restart(h)
        if self.listening is not None:
            h[self.listening > 0] = 0
        return h

    def combine(self, h: Array, held: Array, pulled: Array, weight: float | Array) -> None:
        """w = h + Σ a_lk·(ĥ_l − ĥ_k), over the neighbours that were heard.

        `held` is ĥ_k, the copy of h that neighbours hold; `pulled` is Σ a_lk·ĥ_l; `weight` is Σ a_lk.
        """
        self._done += 1
        self.round += 1
        w = self.w = np.add(
            pulled, h * (1 - weight) if held is h else h - held * weight, out=self._history[self._done]
        )
        if self.listening is not None:
            weights = np.broadcast_to(weight, (len(w), 1, 1))
            adopting = (self.listening > 0) & (weights[:, 0, 0] > 0)
            w[self.listening > 0] = 0
            w[adopting] = pulled[adopting] / weights[adopting]
            left = np.where(adopting, 0, np.maximum(self.listening - 1, 0))
            self.listening = left if left.any() else None

    def take_scores(self) -> list[tuple[int, Array]]:
        """Since the last call: runs of scores (rounds, agents, SCORES), each with its first round."""
        self._score()
        scores, self._scores = self._scores, []
        return scores

    def _score(self) -> None:
        if self._scored == self._done:
            return
        first = self.round - (self._done - self._scored)
        history = self._history[self._scored : self._done + 1]
        rounds = slice(self._scored, self._done)
        last_sample = (first + 1) * self._every - 1
        self._scores.append((first, self.scorer.score(history, rounds, last_sample, self._system)))
        self._scored = self._done

    def _load(self) -> None:
        self._score()
        if self._stale:
            self._apply_settings()
        self._loaded = max(1, min(self._chunk_rounds, self.scenario.rounds - self.round))
        self._done = self._scored = 0
        self._history[0] = self.w
        self.w = self._history[0]
        block, analog = self.adc.read(self._loaded * self._every)
        self._algorithm.load(block, self._step_size)
        self.scorer.load(analog)

    def _restart(self, h: Array) -> None:
        flat = h.reshape(len(h), -1)
        blown = ~(np.vecdot(flat, flat).real <= self.energy_limit)
        if not blown.any():
            return
        self.restarts += blown
        damping = np.ones((len(h), 1, 1)) if self._damping is None else self._damping
        self._damping = np.where(blown[:, None, None], DAMPING * damping, damping)
        # Long enough for a neighbour's next whole frame, should the links carry differences.
        self.listening = np.where(blown, 2 * KEYFRAME_EVERY, 0 if self.listening is None else self.listening)

    def _apply_settings(self) -> None:
        scenario, self._stale = self.scenario, False
        settings = scenario.algorithm
        step_size = np.array(scenario.each("algorithm.step_size", self.agents), float)[:, None, None]
        if not np.array_equal(step_size, self._step_size):
            self._step_size, self._damping = step_size, None
        known = self._simulated is not None or scenario.system.response
        self._system = TrueSystem(scenario) if known else None
        if self._simulated is not None:
            self._simulated.system = TrueSystem(scenario)
        self.energy_limit = scenario.trials * _plausible_energy(scenario, self.agents, self.info)

        bits = scenario.each("adc.bits", self.agents[:1])[0]
        auto_gain = scenario.adc.gain == "auto"
        pipeline = (bits, auto_gain, settings.name)
        if pipeline == self._pipeline:
            return
        if self._pipeline is not None:
            self.adc.restart()
        self._pipeline = pipeline
        quantizer = adc_quantizer(bits, scenario.adc.rescale_labels)
        self.adc.configure(quantizer, auto_gain)
        declared = None
        if settings.variance != "online":  # auto gain brings any input to unit variance
            variances = [1.0] if auto_gain else scenario.each("algorithm.variance", self.agents)
            declared = np.array(variances, float)[:, None, None]
        setup = Setup(
            shape=(len(self.agents), scenario.trials, scenario.system.taps),
            is_complex=scenario.is_complex,
            quantizer=quantizer,
            gain_follows_blocks=self.info.kind != "simulated",
            exchange_every=self._every,
            normalised=settings.normalised,
            forgetting=settings.forgetting,
            declared_variance=declared,
            memory=settings.memory,
        )
        self._algorithm = ALGORITHMS[settings.name](setup)


def _plausible_energy(scenario: Scenario, agents: Sequence[int], info: InputInfo) -> float:
    """The ‖w‖² past which an estimate has blown up. A measured system can have any gain."""
    if info.is_measured:
        return 1e30
    given: list[SystemSettings | Event] = [scenario.system, *scenario.schedule]
    systems = [sum(tap**2 for tap in (*each.response, *each.response_imag)) for each in given]
    noise, drive = (scenario.each(f"signal.{key}_variance", agents) for key in ("noise", "input"))
    return BLOWN_UP * float(max(1, *systems, *np.divide(noise, drive)))
