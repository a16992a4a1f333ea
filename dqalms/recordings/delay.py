"""Find the bulk delay between x and d in recordings, and the drift between their clocks."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing

import numpy as np
from msgspec.structs import replace

from ..numeric import Array
from ..signals.clocks import drift_warning, find_drift
from ..signals.filters import convolved
from ..signals.lag_finder import LagFinder, place_taps
from ..warning import RunWarning
from .inspection import Recording
from .streaming import RecordingStream

LONGEST_DELAY = 65_536
_BLOCK_SAMPLES = 3 * LONGEST_DELAY
_MAX_BLOCKS = 8  # half a minute of sound at 48 kHz is enough, however long the recording is


class DelayFinder:
    """Finds one delay that suits all the recordings, or 0 if d does not correlate with x."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self._shortest = min(recording.info.length for recording in recordings)
        self._count = len(recordings)
        self._energy = np.zeros(LONGEST_DELAY + 1)
        for recording in recordings:
            energy = _response_energy(recording)
            causal = energy[len(energy) // 2 :]
            if causal.any():
                self._energy[: len(causal)] += causal / energy.sum()

    def delay_for(self, taps: int, reference: Sequence[complex] = ()) -> int:
        """Return the delay for so many taps. With a `reference`, it lines the taps up with that response."""
        return delay_for(self._energy[: max(1, self._shortest - taps)], taps, reference)

    def share_outside(self, taps: int) -> float:
        """Return the share of the response's energy that lies before lag 0 or after so many taps.

        It is 1 if no response shows at all.
        """
        return 1 - float(self._energy[:taps].sum()) / self._count


def delay_for(energy: Array, taps: int, reference: Sequence[complex]) -> int:
    """Return the delay that best places the taps, given the response's energy at each lag from 0."""
    if len(reference) and energy.any():
        return int(convolved(energy, np.abs(reference)[::-1] ** 2)[len(reference) - 1 :].argmax())
    return 0 if len(reference) else place_taps(energy, taps)


def with_drift(recording: Recording, delay: int | str, taps: int) -> Recording:
    """Mark the recording to be resampled, if its clocks drift steadily. `delay` may be "auto"."""
    reach = min(delay + taps, LONGEST_DELAY) if isinstance(delay, int) else LONGEST_DELAY
    with ExitStack() as streams:
        drift = find_drift(
            lambda: streams.enter_context(closing(RecordingStream(recording, 0))), recording.info, reach
        )
    if not drift:
        return recording
    warnings = (*recording.warnings, drift_warning(recording.info.label, drift))
    return replace(recording, drift=drift, warnings=warnings)


def alignment_warnings(recording: Recording, delay: int, taps: int) -> Iterator[RunWarning]:
    """Yield warnings about causes of a poor fit that the lag between x and d reveals before the run."""
    if recording.info.is_prediction:
        return
    info, x, d, lead = recording.info, recording.x, recording.d, find_lead(recording)
    if lead is None and info.is_audio and not info.is_pair and 0.8 < x.power / d.power < 1.25:
        yield RunWarning(
            "maybe-iq",
            f"In {info.label}, the two channels are equally strong and seem unrelated. If they are I and Q "
            "of one signal, give x and d as two files: --pair X D --iq.",
        )
    elif lead is not None and lead < 0:
        how = " after --pair" if info.is_pair else " with --x and --d" if x.track.path else ""
        yield RunWarning(
            "swapped",
            f"In {info.label}, d comes before x, so they seem to be the wrong way round: swap them{how}.",
        )
    elif lead is not None and not delay <= lead < delay + taps and "delay" not in (info.automatic or ()):
        yield RunWarning(
            "delay-outside-taps",
            f"In {info.label}, d follows x by {lead:,} samples, but the taps cover {delay:,} to "
            f"{delay + taps - 1:,}: use --delay auto.",
        )


def find_lead(recording: Recording) -> int | None:
    """Return how many samples x leads d at the response's peak, or None if the two are unrelated.

    The result is negative if d comes first.
    """
    energy = _response_energy(recording)
    return int(energy.argmax()) - len(energy) // 2 if energy.any() else None


def _response_energy(recording: Recording) -> Array:
    """Return the energy of the response at each lag, with lag 0 in the middle."""
    length = recording.info.length
    block = min(_BLOCK_SAMPLES, length)
    finder = LagFinder(min(LONGEST_DELAY, length // 2), block, recording.info.is_complex)
    used = 0
    with closing(RecordingStream(recording, 0)) as source:
        for start in range(0, length, block):
            x, d = source.read(min(block, length - start))
            if np.nansum(np.abs(x) ** 2) > 0.01 * recording.x.power * len(x):
                finder.add(x, d)
                used += 1
            if used == _MAX_BLOCKS:
                break
    return finder.energy()
