"""Accumulate the sufficient statistics of a stream of unquantized samples, in bounded memory.

Samples are cut into frames by their position, so the statistics do not depend on the size of a read.
"""

import functools
import operator

import numpy as np

from .. import compiled
from ..adc.gating import CARD_SILENCE, LEAD_IN
from ..numeric import Array, power
from ..signals.filters import Framer, Transform
from ..signals.lag_finder import PEAK_THRESHOLD, LagFinder
from ..signals.source import InputInfo
from .kept_samples import SampleKeeper
from .statistics import MAX_TIME_SEGMENTS, CorrelationSums, SufficientStatistics, margins

MAX_BYTES = 2_600_000  # the most memory for the stretches, unless the filter is so long that
# This many vectors of its length need more: five stretches, which can show a drift, and a few gaps.
MIN_VECTORS = 30
# Samples, unless the filter needs more; a knock at the very end still stands out in this many.
LONGEST_PIECE = 4096
# A piece in the middle of a long recording has up to MIDDLE_PIECE samples. It is short enough that
# PIECES_TO_AN_END such pieces fit between it and the nearer end.
MIDDLE_PIECE, PIECES_TO_AN_END = 2**15, 8
LIVE_SECONDS = 8.0  # the time that the statistics of a card or a stream cover
# The most pieces in each of a recording's first stretches, over which a drift is still small.
MAX_INITIAL_PIECES = 4
EXCERPT_SAMPLES = 4096
# The spectra, the excerpt and the far echo wait for this many samples or reads, since a batch is faster.
BATCH_SAMPLES, BATCH_READS = 8192, 64
FAR_REACH = 16_384  # the lags within which to search for a distant echo
FAR_SEARCH_INTERVAL = 8  # only one block in this many is searched, since that costs more than all the rest
FAR_SEARCHES = 4  # a long recording is searched about this often in all
FAR_BLOCKS = 3  # the median of this many recent searches is used
FAR_SIGNIFICANT = 5 * PEAK_THRESHOLD  # two unrelated talkers pass the usual test here and there


class StatisticsAccumulator:
    """Accumulates one agent's sufficient statistics for a bounded number of stretches of samples.

    A recording's stretches are merged as it goes on, and a sound card's oldest are dropped. A stream may end
    at any time, so its stretches start short and are merged until they cover as long as a card's.
    """

    def __init__(self, taps: int, info: InputInfo, sample_rate: float) -> None:
        self._taps, self._is_card, self._is_live = taps, info.is_card, info.is_live
        self._lags_before_response, after = margins(taps)
        lags = self._lags = self._lags_before_response + taps + after
        dtype = complex if info.is_complex else float
        self._max_bytes = max(MAX_BYTES, MIN_VECTORS * lags * np.dtype(dtype).itemsize)
        length = self._length = info.length or round(LIVE_SECONDS * info.validation_rate(sample_rate))
        pieces = MAX_TIME_SEGMENTS * (4 if info.kind == "stream" else 1)
        # With three samples for each lag, a stretch can be fitted by itself.
        self._piece_samples = max(
            3 * lags, min(-(-length // pieces), length if info.is_card else LONGEST_PIECE)
        )
        self._pieces = Framer(lags, dtype, lead=lags - self._lags_before_response)
        self._max_stretches = (
            min(max(-(-length // self._piece_samples), 4), MAX_TIME_SEGMENTS)
            if info.is_card
            else MAX_TIME_SEGMENTS
        )
        self._stretches: list[CorrelationSums] = []
        # For a live input, the response at the end of each stretch, keyed by that end.
        self._frozen_responses: dict[int, Array] = {}
        self._position = self._silent_for = self._left_out = 0

        frame = min(max(256, 1 << (4 * taps - 1).bit_length()), 16_384, 1 << max(4, length.bit_length() - 3))
        self._frames = Framer(frame // 2, dtype)
        self._fft = Transform(frame, info.is_complex)
        self._spectra = np.zeros((3, frame if info.is_complex else frame // 2 + 1), complex)
        self._batch: list[Array] = []
        self._quiet_power = CARD_SILENCE**2 * self._is_card  # up to this variance, a live x counts as silent
        self._frame_kept = 1 - frame / max(length, 2 * frame) if info.is_live else 1.0

        self._excerpt_hop = max(EXCERPT_SAMPLES, taps) // 2
        self._excerpts = Framer(taps - 1 + EXCERPT_SAMPLES - self._excerpt_hop, dtype)
        self._excerpt_kept = (
            1 - 2 * self._excerpt_hop / max(length, 4 * self._excerpt_hop) if info.is_live else 1.0
        )
        self._excerpt: tuple[float, int, Array] = 0.0, 0, np.zeros((2, 0), dtype)  # merit, start, samples
        self._excerpts_seen = 0

        self._longest_lag = min(max(FAR_REACH, lags + min(lags, FAR_REACH)), length // 2)
        self._blocks = Framer(0, np.complex64 if info.is_complex else np.float32)
        self._block_samples = max(1, 3 * self._longest_lag)
        self._blocks_seen = 0
        self._far_interval = max(FAR_SEARCH_INTERVAL, info.length // self._block_samples // FAR_SEARCHES)
        self._far: list[tuple[float, int]] = []

        # The first samples count only if the x before them is known, because the system was at rest.
        self._first_usable, self._excerpt_lead = taps - 1, 0
        if (rest := info.x_at_rest) is not None:
            self._first_usable, self._excerpt_lead = 0, taps - 1
            self._pieces.fill_lead(lags - self._lags_before_response, (rest, 0, 0))
            self._excerpts.fill_lead(self._excerpt_lead, (rest, 0, 0))
        self._rest = rest
        self._keeper = SampleKeeper(taps, info.length) if info.converters else None

    def add(self, x: Array, d: Array, whole: Array | None, w: Array) -> None:
        if self._keeper is not None:
            self._keeper.add(x, d, whole)
        samples = np.empty((3, len(x)), np.result_type(x, d))
        samples[0], samples[1], samples[2] = x, d, 1 if whole is None else whole
        if self._rest is not None:  # so that the window does not hide an event in the first samples
            self._frames.fill_lead(self._fft.size // 2, (self._rest, d[0], 1))
            self._rest = None
        self._pieces.push(samples)
        while (piece := self._pieces.take(count := self._next_piece_samples())) is not None:
            if (sums := self._sums(piece)) is not None:
                grown = self._stretches_with(sums)
                self._left_out += int(sums.count) * (grown is self._stretches)
                self._stretches = grown
                if self._is_live:
                    loudest = max((each.x_energy / each.count for each in grown), default=0.0)
                    self._quiet_power = max(CARD_SILENCE**2 * self._is_card, LEAD_IN * loudest)
                    self._frozen_responses = {
                        each.stop: self._frozen_responses.get(each.stop, w.conj()) for each in self._stretches
                    }
            if self._is_live:
                usable = piece[0, piece[2] != 0]
                self._silent_for = self._silent_for + count if len(usable) and self._is_quiet(usable) else 0
            self._position += count
        self._batch.append(samples)
        if len(self._batch) >= min(BATCH_READS, BATCH_SAMPLES / len(x)):
            self._add_batch()

    def _next_piece_samples(self) -> int:
        """Return the length of the next piece. Far from a recording's ends, it need not be short."""
        from_an_end = 0 if self._is_live else min(self._position, self._length - self._position)
        longest = min(MIDDLE_PIECE, from_an_end // PIECES_TO_AN_END)
        return self._piece_samples * max(1, longest // self._piece_samples)

    def _add_batch(self) -> None:
        if not self._batch:
            return
        samples, self._batch = np.hstack(self._batch) if len(self._batch) > 1 else self._batch[0], []
        for framer in (self._frames, self._excerpts, self._blocks):
            framer.push(samples)
        self._add_spectra(self._frames.take_all(self._fft.size // 2))
        while (frame := self._excerpts.take(self._excerpt_hop)) is not None:
            self._excerpt = self._better_excerpt(frame)
            self._excerpts_seen += 1
        while (block := self._blocks.take(self._block_samples)) is not None:
            if not self._far or self._blocks_seen % self._far_interval == 0:
                self._far = [*self._far, *self._far_echo(block)][-FAR_BLOCKS:]
            self._blocks_seen += 1

    def statistics(self) -> SufficientStatistics:
        """Return the statistics up to the latest sample."""
        self._add_batch()
        stretches, spectra = self._stretches, self._spectra.copy()
        if spectra.shape[1] < self._fft.size:  # real signals have mirrored spectra
            spectra = np.concatenate([spectra, spectra[:, -2:0:-1].conj()], axis=1)
        if not self._is_card and (sums := self._unfinished_piece()) is not None:
            stretches = self._stretches_with(sums)
            if len(stretches) > 1 and stretches[-1].count < 2 * self._lags:
                stretches = [*stretches[:-2], stretches[-2] + stretches[-1]]
        _, excerpt_at, excerpt = self._better_excerpt(self._excerpts.rest())
        far = sorted(self._far or self._far_echo(self._blocks.rest())) or [(0.0, 0)]
        return SufficientStatistics(
            tuple(stretches),
            spectra,
            excerpt,
            excerpt_at,
            *far[(len(far) - 1) // 2],
            self._frozen_fit(),
            self._silent_for,
            self._left_out,
            b"" if self._keeper is None else self._keeper.packed(),
        )

    def _unfinished_piece(self) -> CorrelationSums | None:
        # The sums look ahead of d, and x counts as zero past the end.
        rest = np.pad(self._pieces.rest(), ((0, 0), (0, self._lags_before_response)))
        return self._sums(rest) if rest.shape[1] > self._lags else None

    def _sums(self, piece: Array) -> CorrelationSums | None:
        """Return the correlation sums of one piece, or None if it has no usable samples.

        Its rows are x, d and the mask of usable samples, with the margins that the lags need.
        """
        span = slice(self._lags - self._lags_before_response, -self._lags_before_response)
        whole = piece[2, span] != 0
        whole[: max(0, self._first_usable - self._position)] = False
        # A live input's silence must not displace its signal.
        if not whole.any() or (self._is_live and self._is_quiet(piece[0, span][whole])):
            return None
        return CorrelationSums.of(self._position, piece[0], piece[1, span], whole).compacted()

    def _is_quiet(self, x: Array) -> Array:
        is_loud: Array = _variation(x) > self._quiet_power * x.shape[-1]
        return ~is_loud

    def _stretches_with(self, newest: CorrelationSums) -> list[CorrelationSums]:
        """Add the sums of one more stretch of samples, and merge or drop others to stay within the limits."""
        stretches = [*self._stretches, newest]
        if self._is_live and not self._is_card:
            covered = max(self._length, 4 * self._piece_samples)
            while sum(sums.count for sums in stretches[1:]) >= covered:
                del stretches[0]
        while len(stretches) > self._max_stretches or sum(sums.size for sums in stretches) > self._max_bytes:
            if len(stretches) == 1:  # a long filter with very many gaps, so the later samples are left out
                return self._stretches
            if self._is_card or (self._is_live and len(stretches) <= self._max_stretches):
                del stretches[0]
            else:
                k = min(range(len(stretches) - 1), key=lambda k: self._cost_of_merging(stretches, k))
                stretches[k : k + 2] = [(stretches[k] + stretches[k + 1]).compacted()]
        return stretches

    def _cost_of_merging(self, stretches: list[CorrelationSums], k: int) -> tuple[bool, int]:
        """Return a sort key for merging the statistics of the consecutive stretches of samples k and k + 1.

        Short pairs go first, but not at either end.
        """
        length = stretches[k + 1].stop - stretches[k].first
        is_opening = (
            not self._is_live
            and k < len(stretches) // 4
            and length > MAX_INITIAL_PIECES * self._piece_samples
        )
        return is_opening or k >= len(stretches) - 3, length

    def _frozen_fit(self) -> tuple[float, float]:
        """Return the energy of d, and of the error of an earlier response on the samples since then."""
        half = len(self._stretches) // 2
        if not self._is_live or not half:
            return 0.0, 0.0
        since = functools.reduce(operator.add, self._stretches[half:]).centred()
        response = np.pad(self._frozen_responses[self._stretches[half - 1].stop], margins(self._taps))
        return max(0.0, float(since.energy)), float(since.residual(response))

    def _add_spectra(self, frames: Array) -> None:
        counts = frames[:, 2].real.min(axis=1) > 0
        if self._is_live:
            counts &= ~self._is_quiet(frames[:, 0])
        signals = (frames if counts.all() else frames[counts])[:, :2]
        if self._keeper is not None:  # codes come with their offsets
            signals = signals - signals.mean(axis=-1, keepdims=True)
        spectra = self._fft.forward(np.multiply(signals, _hann(self._fft.size), order="C"))
        if kernels := compiled.kernels:
            kernels.add_spectra(self._spectra, spectra, self._frame_kept)
            return
        x, d = spectra.swapaxes(0, 1)
        weights = self._frame_kept ** np.arange(len(x))[::-1]
        fresh = np.array([weights @ each for each in (power(x), power(d), x.conj() * d)])
        self._spectra = self._frame_kept ** len(x) * self._spectra + fresh

    def _better_excerpt(self, frame: Array) -> tuple[float, int, Array]:
        merit, start, excerpt = self._excerpt
        if frame.size and not frame[2, -1]:
            frame = frame[:, : len(np.trim_zeros(frame[2], "b"))]
        could_be_better = frame.shape[1] >= self._taps and np.vdot(frame[1], frame[1]).real > merit
        if could_be_better and (fresh := float(_variation(frame[1]))) > merit:
            return fresh, self._excerpts_seen * self._excerpt_hop - self._excerpt_lead, frame[:2].copy()
        return merit * self._excerpt_kept, start, excerpt

    def _far_echo(self, block: Array) -> list[tuple[float, int]]:
        """Return the fraction of the response's energy beyond the margins, with its lag, or [] if x is
        silent.
        """
        if block.shape[1] < self._lags:
            return []
        finder = LagFinder(
            min(self._longest_lag, block.shape[1] // 2), block.shape[1], np.iscomplexobj(block)
        )
        if self._keeper is not None and (usable := block[2] != 0).any():
            block = (block - block[:, usable].mean(axis=1, keepdims=True)) * usable
        finder.add(block[0], block[1])
        energy = finder.energy(significant=FAR_SIGNIFICANT)
        if not (total := energy.sum()):
            return [(0.0, 0)] if block[0].any() else []
        lags = np.arange(len(energy)) - finder.reach
        energy[(-self._lags_before_response <= lags) & (lags < self._lags - self._lags_before_response)] = 0
        return [(float(energy.sum() / total), int(lags[energy.argmax()]))]


def _variation(signal: Array) -> Array:
    """Return the energy of a signal about its mean, along the last axis."""
    centred = signal - signal.sum(axis=-1, keepdims=True) / signal.shape[-1]
    energy: Array = np.vecdot(centred, centred).real
    return energy


@functools.cache
def _hann(size: int) -> Array:
    window: Array = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    return window
