"""Turn captured blocks of sound into a continuous stream of x and d, with NaN for lost frames.

This module does no I/O. The caller passes in the time.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from dqalms.numeric import Array
from dqalms.signals.source import InputStatus

from .alignment import Aligner
from .capture import CapturedBlock
from .card_options import CardOptions
from .hints import HINTS
from .monitoring import FrameLossDetector, LevelMonitor, count_clipped

# These times are in seconds.
STARTUP_DISCARD = 0.25  # the start of a new stream is dropped, since it may contain old sound
GAP_AFTER = 0.5  # after this long without a block, NaN is inserted at the pace of the computer's clock
# The same wait at the start, so that a short run does not end before the card is ready.
FIRST_BLOCK_TIMEOUT = 3.0
MAX_BACKLOG = 2.0  # an agent that falls further behind skips the oldest sound


class CaptureBuffer:
    """A bounded queue of aligned samples from a sound card, which also counts losses and reports problems."""

    def __init__(
        self,
        options: CardOptions,
        sample_rate: float,
        taps: int,
        delay: int | None,
        now: float,
        reference: Sequence[float] = (),
    ) -> None:
        self._options, self._rate = options, sample_rate
        self._level_monitor = LevelMonitor(sample_rate)
        self._loss_detector = FrameLossDetector(sample_rate)
        delay = 0 if options.wiring == "microphone" else delay
        self._aligner = Aligner(
            sample_rate, taps, delay, options.wiring == "probe", reference, bool(options.output_device)
        )
        self._queue: deque[Array] = deque()
        self._queued_frames = self._clipped_samples = self._lost_frames = 0
        self._max_queued = round(MAX_BACKLOG * sample_rate)
        self._failure_message = ""
        self._has_started = self._was_read = False
        self._last_block = self._filled_to = now + FIRST_BLOCK_TIMEOUT - GAP_AFTER
        self._inserted_frames = 0  # frames of NaN inserted since the last block

    def accept(self, block: CapturedBlock, now: float) -> None:
        if block.position < STARTUP_DISCARD * self._rate:
            return
        if self._failure_message:
            self._lost_frames += self._inserted_frames
            self._failure_message = ""
        if lost := self._loss_detector.lost_before(block):
            self._lost_frames += lost * self._was_read
            self._aligner.interrupt()
            if self._has_started:
                self._append(_gap(min(max(1, lost - self._inserted_frames), self._max_queued)))
        if not np.isfinite(samples := block.samples).all():
            samples = np.nan_to_num(samples, nan=0.0, posinf=1.0, neginf=-1.0)
        self._clipped_samples += count_clipped(
            samples if self._options.wiring == "two-channel" else samples[1]
        )
        aligned = self._aligner.align(self._level_monitor.remove_offset(samples))
        self._has_started = self._has_started or self._aligner.is_locked or now > self._last_block + GAP_AFTER
        if self._has_started:
            self._append(aligned)
            self._last_block = self._filled_to = now
            self._inserted_frames = 0

    def fail(self, reason: str) -> None:
        """Record that the stream has failed. Any later blocks come from a newly opened stream."""
        self._failure_message = reason
        self._loss_detector = FrameLossDetector(self._rate)
        self._aligner.interrupt()

    def has_samples(self, count: int) -> bool:
        return self._queued_frames >= count

    def wait(self, count: int, now: float) -> float:
        """Return the seconds until `count` samples are likely to be ready, or 0.0 if they are."""
        self._max_queued = max(self._max_queued, 2 * count)
        if now > self._last_block + GAP_AFTER:
            frames = int((now - self._filled_to) * self._rate)
            self._filled_to += frames / self._rate
            self._inserted_frames += frames
            self._append(_gap(min(frames, self._max_queued)))
        if self.has_samples(count):
            return 0.0
        # Blocks come in bursts. When they are late, asking again at once would cost more than the round.
        least = max(0.005, count / self._rate / 4)
        return max(least, (count - self._queued_frames) / self._rate - max(0.0, now - self._filled_to))

    def read(self, count: int) -> tuple[Array, Array]:
        self._was_read = True
        samples = _gap(count)
        filled = 0
        while filled < count and self._queue:
            block = self._take(count - filled)
            samples[:, filled : filled + block.shape[1]] = block
            filled += block.shape[1]
        return samples[0], samples[1]

    def status(self) -> InputStatus:
        lost = self._lost_frames + (self._inserted_frames if self._failure_message else 0)
        return InputStatus(
            self._problem(),
            self._clipped_samples,
            lost,
            self._aligner.delay,
            drift_ppm=self._aligner.drift_ppm,
        )

    def _problem(self) -> str:
        """Return a sentence about what is wrong with the card now, or "" if nothing is."""
        card, wiring = repr(self._options.device), self._options.wiring
        if self._failure_message:
            return f"{self._failure_message[0].upper()}{self._failure_message[1:]}."
        if self._inserted_frames and not self._has_started:
            return f"No sound has come from {card} yet."
        x_silent, d_silent = self._level_monitor.silent
        if x_silent or d_silent:
            channel = self._options.channels()[0 if x_silent else 1]
            return f"Input {channel} of {card} is silent; {HINTS.silence}."
        if wiring == "two-channel" and self._level_monitor.identical:
            return f"Both channels of {card} are identical, as from a mono input; try --wiring probe."
        if self._aligner.failed_searches > 2 and wiring == "probe":
            return f"The probe is not heard on {card}, so adaptation pauses; check the loop and its volume."
        if self._aligner.failed_searches > 2:
            return f"No delay is found on {card}, so adaptation pauses; check the wiring, or give --delay."
        if self._aligner.is_drifting:
            return (
                f"The delay on {card} drifts in jumps; "
                "choose the card itself with --device, not a sound server."
            )
        return ""

    def _append(self, samples: Array) -> None:
        if samples.size:
            self._queue.append(samples)
            self._queued_frames += samples.shape[1]
        if self._queued_frames > self._max_queued:
            # Dropping half of the queue makes one long gap. Many short gaps would each restart the delay
            # line.
            while self._queued_frames > self._max_queued // 2:
                skipped = self._take(self._queued_frames - self._max_queued // 2)
                self._lost_frames += int(np.isfinite(skipped[1]).sum()) * self._was_read
            self._queue.appendleft(_gap(1))
            self._queued_frames += 1

    def _take(self, max_frames: int) -> Array:
        block = self._queue.popleft()
        if block.shape[1] > max_frames:
            self._queue.appendleft(block[:, max_frames:])
            block = block[:, :max_frames]
        self._queued_frames -= block.shape[1]
        return block


def _gap(frames: int) -> Array:
    return np.full((2, frames), np.nan)
