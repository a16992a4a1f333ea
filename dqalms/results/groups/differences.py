"""Whether two agents see one system, and if not, how the second differs."""

import numpy as np

from ...numeric import Array, decibels, power
from ..judging.evidence import margins
from .group import Difference
from .sight import Sight

DIFFERENT = 0.01  # −20 dB, as of a gain of 1 dB: about where the adaptive weights part them too
CHANCE = 6.0  # variances, by which two measurements of one system differ at one frequency in 400
EXPLAINED = 0.1  # a gain and a delay explain a difference if they leave less than this
FAINT = 1e-3  # of the power: so much weaker a signal is as good as none
FINE = 20  # steps to a sample, in the search for a delay

SILENT_X = Difference("silent", "has a silent x", "check that cable, and that it is not muted")
SILENT_D = Difference("silent", "has a silent d", "check that cable, and that it is not muted")


def distance(a: Sight, b: Sight) -> float:
    """‖a − b‖² beyond chance, over the larger of ‖a‖² and ‖b‖², in the bands that both know."""
    if a.lacks or b.lacks:
        return 0.0 if a.lacks == b.lacks else np.inf
    weights = _weights(a, b)
    beyond = (power(a.spectrum - b.spectrum) - CHANCE * (a.variance + b.variance)).clip(0)
    return float(weights @ beyond / max(weights @ power(a.spectrum), weights @ power(b.spectrum), 1e-300))


def difference(first: Sight, other: Sight, taps: int, is_complex: bool) -> Difference:
    if other.lacks in ("x", "d"):
        return SILENT_X if other.lacks == "x" else SILENT_D
    if not other.lacks and not first.lacks and (simple := _gain_and_delay(first, other, is_complex)):
        return simple
    if other.lag is not None and other.lag < 0:
        return Difference("another system", "has d before x", "check that the two are not swapped")
    if other.lag is not None:
        peak = int(np.abs(np.fft.ifft(first.spectrum)).argmax()) - margins(taps)[0]
        return _delayed(other.lag - peak)
    if not other.lacks:
        return Difference("another system", "sees another system", "identify it by itself")
    louder = other.gain / max(float(power(first.spectrum).mean()), 1e-300)
    if not FAINT < louder < 1 / FAINT:
        return SILENT_D if louder < 1 else SILENT_X
    return Difference("silent", "has only noise in d, with no trace of x", "check both cables")


def _weights(a: Sight, b: Sight) -> Array:
    """Equal wherever both are sure enough to show a difference, and falling off elsewhere."""
    sure = DIFFERENT * max(power(a.spectrum).mean(), power(b.spectrum).mean()) + 1e-300
    weights: Array = sure / (a.variance + b.variance + sure)
    return weights


def _gain_and_delay(first: Sight, other: Sight, is_complex: bool) -> Difference | None:
    weights, size = _weights(first, other), len(first.spectrum)
    cross, frequencies = weights * first.spectrum.conj() * other.spectrum, np.fft.fftfreq(size)
    peak = (int(np.abs(np.fft.ifft(cross)).argmax()) + size // 2) % size - size // 2
    delays = peak + np.arange(-FINE // 2, FINE // 2 + 1) / FINE
    best = max(delays, key=lambda delay: abs(cross @ np.exp(2j * np.pi * frequencies * delay)))
    # No delay comes first, since in a narrow band one passes for a change of sign.
    for delay, allowed in ((0.0, DIFFERENT), (best, EXPLAINED)):
        turn = np.exp(-2j * np.pi * frequencies * delay)
        gain = cross @ turn.conj() / max(weights @ power(first.spectrum), 1e-300)
        if distance(Sight(gain * turn * first.spectrum, abs(gain) ** 2 * first.variance), other) <= allowed:
            return _in_words(complex(gain if is_complex else gain.real), float(delay))
    return None


def _in_words(gain: complex, delay: float) -> Difference:
    if abs(gain) ** 2 < FAINT:
        return SILENT_D
    level, angle = float(decibels(abs(gain) ** 2)), float(np.angle(gain, deg=True))
    parts = [_delayed(delay)] if delay else []
    if abs(angle) > 170:
        parts.insert(0, Difference("inverted", "is inverted", "swap the two wires of its x or its d"))
    elif abs(angle) > 3:
        parts.append(Difference("gain", f"has its phase turned by {angle:.0f}°", "match its phase"))
    if abs(level) > 0.5 or not parts:
        words = f"has {abs(gain):.3g} times the gain ({level:+.1f} dB)"
        parts.append(Difference("gain", words, "match its levels of x and d"))
    return parts[0]._replace(words=" and ".join(part.words for part in parts))


def _delayed(delay: float) -> Difference:
    samples = f"{round(delay, 1 if abs(delay) >= 1 else 2):g} sample{'s' * (round(abs(delay), 1) != 1)}"
    return Difference("delay", f"has a delay of {samples}", "line its x and d up with the others'")
