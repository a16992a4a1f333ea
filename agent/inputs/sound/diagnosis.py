"""Capture a few seconds from a sound card, and check its levels, wiring, delay and clock drift."""

import math
import time

import msgspec
import numpy as np

from dqalms.numeric import Array
from dqalms.signals.clocks import HARMLESS_SLIP, LAGS, SEGMENT_SAMPLES, segment_response, steady_drift
from dqalms.signals.lag_finder import LagFinder, onset

from .alignment import LONGEST_DELAY
from .capture import NO_ANSWER, OPEN_TIMEOUT, Capture, CardMissing
from .capture_buffer import STARTUP_DISCARD
from .card import STALL_TIMEOUT
from .card_options import CardOptions
from .hints import HINTS
from .monitoring import SILENCE_DBFS, FrameLossDetector, count_clipped

QUIET_DBFS = -60.0


class Diagnosis(msgspec.Struct, kw_only=True):
    """What `dqalms-agent check` measured, with sentences for what is right, unknown and wrong."""

    device: str
    wiring: str
    sample_rate: float
    level_dbfs: dict[str, float | None] = {}  # of x and d, where they are inputs; None means digital silence
    clipped: int = 0
    lost: int = 0
    identical: bool = False
    d_depends_on_x: bool | None = None  # None if the wiring has no d, or if x is unsuitable for the test
    delay_samples: int | None = None  # the lag of the response's onset; negative if d comes before x
    drift_ppm: float | None = None  # how much faster the clock of d is than that of x, if measurable
    findings: list[str] = []
    unchecked: list[str] = []
    problems: list[str] = []


def listen(options: CardOptions, sample_rate: float, seconds: float) -> tuple[Array, int]:
    """Capture x and d, of shape (2, frames), and return them with the number of frames that were lost."""
    capture, meter = Capture(options, sample_rate), FrameLossDetector(sample_rate)
    captured: list[Array] = []
    frames = lost = 0
    deadline = time.perf_counter() + OPEN_TIMEOUT
    try:
        while frames < seconds * sample_rate:
            time.sleep(0.02)
            for block in capture.blocks():
                deadline = time.perf_counter() + STALL_TIMEOUT
                if block.position >= STARTUP_DISCARD * sample_rate:
                    lost += meter.lost_before(block)
                    captured.append(block.samples)
                    frames += block.samples.shape[1]
            if time.perf_counter() > deadline:
                raise CardMissing(NO_ANSWER)
    finally:
        capture.stop(timeout=1.0)
    return np.nan_to_num(np.concatenate(captured, axis=1), posinf=1.0, neginf=-1.0), lost


def diagnose(options: CardOptions, name: str, sample_rate: float, samples: Array, lost: int) -> Diagnosis:
    """Check the captured samples for silence, clipping, lost frames and a dependence of d on x."""
    result = Diagnosis(device=name, wiring=options.wiring, sample_rate=sample_rate, lost=lost)
    inputs = {"two-channel": "xd", "probe": "d", "microphone": "x"}[options.wiring]
    has_signal = [
        _check_level(result, role, channel, signal)
        for role, channel, signal in zip("xd", options.channels(), samples, strict=True)
        if role in inputs
    ]
    if lost:
        result.problems.append(f"{lost:,} frames were lost. Lower --sample-rate, or stop other programs.")
    if options.wiring == "microphone" or not all(has_signal):
        return result
    result.identical = options.wiring == "two-channel" and np.array_equal(*samples)
    if result.identical:
        result.problems.append(
            "The two channels are identical: this is a mono input, doubled. "
            "Use --wiring probe or --wiring microphone, or a card with two inputs."
        )
    else:
        _check_dependence(result, samples - samples.mean(axis=1, keepdims=True))
    return result


def _check_level(result: Diagnosis, role: str, channel: int, signal: Array) -> bool:
    """Add a finding or a problem about the signal's level to `result`. Return False if it is silent."""
    power = float(signal.var())
    level = 10 * math.log10(power) if power > 1e-20 else None
    result.level_dbfs[role] = None if level is None else round(level, 1)
    subject = f"{role} (input {channel})"
    clipped = count_clipped(signal)
    result.clipped += clipped
    if level is None or level < SILENCE_DBFS:
        result.problems.append(f"{subject} is silent; {HINTS.silence}.")
        return False
    if clipped:
        result.problems.append(
            f"{subject} clips in {clipped:,} samples, at {level:.0f} dBFS. Turn its gain down."
        )
    elif level < QUIET_DBFS:
        result.problems.append(f"{subject} is very quiet, at {level:.0f} dBFS. Turn its gain up.")
    else:
        result.findings.append(f"{subject} has a good level, {level:.0f} dBFS, and does not clip.")
    return True


def _check_dependence(result: Diagnosis, samples: Array) -> None:
    frames = samples.shape[1]
    finder = LagFinder(min(int(LONGEST_DELAY * result.sample_rate), frames // 2), frames)
    finder.add(*samples)
    energy = finder.energy()
    if finder.is_inconclusive:
        result.unchecked.append(
            "x repeats, is narrow in band or seldom changes, and cannot show whether d follows it. "
            "Check with noise or speech."
        )
        return
    result.d_depends_on_x = bool(energy.any())
    if not energy.any():
        hint = (
            "Check that the output reaches the input, and turn the volume up."
            if result.wiring == "probe"
            else "Check that x is what drives the system, and that it is broad in band, like noise or speech."
        )
        result.problems.append(f"d does not depend on x within {LONGEST_DELAY:g} s. {hint}")
        return
    if energy.argmax() >= finder.reach:  # a smaller peak at a negative lag is due to chance
        energy[: finder.reach] = 0
    result.delay_samples = delay = onset(energy) - finder.reach
    span = f"{abs(delay):,} samples ({abs(delay) / result.sample_rate * 1000:.1f} ms)"
    if delay < 0:
        result.problems.append(f"d comes {span} before x. Swap the two channels with --x and --d.")
    else:
        result.findings.append(f"d depends on x, and follows it by {span}.")
        if result.wiring == "probe":
            _check_clock_drift(result, samples, delay)


def _check_clock_drift(result: Diagnosis, samples: Array, delay: int) -> None:
    x, d = samples[0, : samples.shape[1] - delay], samples[1, delay:]
    part = max(LAGS, min(len(d) // 6, SEGMENT_SAMPLES))
    drift = steady_drift(
        [
            segment_response(at, x[at : at + part], d[at : at + part])
            for at in range(0, len(d) - part + 1, part)
        ]
    )
    if abs(drift) * len(d) > HARMLESS_SLIP:
        result.drift_ppm = round(1e6 * drift, 1)
        result.findings.append(f"The two clocks drift by {result.drift_ppm:+.0f} ppm, which a run corrects.")
