"""Cut a reference response to the length of the filter, since a measured one is often longer."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..numeric import Array, power
from ..scenario.schema import MAX_TAPS, Scenario
from ..scenario.settings import Settings
from ..signals.lag_finder import place_taps
from ..signals.source import FOUND_RATE_TOLERANCE
from ..warning import RunWarning

# A fraction of the energy; 60 dB down is below any MSD that quantized samples reach.
NEGLIGIBLE_ENERGY_FRACTION = 1e-6
RESPONSE_KEYS = ("system.response", "system.response_imag")


def with_reference(settings: Settings, taps: Array, sample_rate: float) -> Settings:
    """Return the settings with a reference response from a file.

    "reference_rate" is not a key of a scenario. It marks a response that may be cut to the filter's length.
    """
    return settings | response_settings(taps) | {"reference_rate": sample_rate}


def response_settings(response: Array) -> Settings:
    imag = tuple(response.imag.tolist()) if response.imag.any() else ()
    return dict(zip(RESPONSE_KEYS, (tuple(response.real.tolist()), imag), strict=True))


def response_within_taps(given: Settings) -> Settings:
    """Return the settings for the part of the response that the taps cover, or {} if they cover all of it."""
    whole = _response(given)
    taps, delay = given.get("system.taps", MAX_TAPS), given.get("system.delay", 0)
    if len(whole) <= taps:
        return {}
    energy = power(whole)
    # The response may start at the first tap, or it may include the bulk delay as leading zeros.
    starts = [place_taps(energy, taps)] if delay == "auto" else [0, delay]
    start = max(starts, key=lambda start: energy[start : start + taps].sum())
    if not (part := whole[start : start + taps]).any():
        raise InputError(
            f"the reference is silent within the {taps:,} taps, and peaks at {energy.argmax():,}: "
            "use --delay auto, or more --taps"
        )
    return response_settings(part)


def reference_warnings(given: Settings, scenario: Scenario, has_rate: bool) -> Iterator[RunWarning]:
    whole, kept = _response(given), np.array(scenario.system.reference)
    if (
        len(whole) > len(kept)
        and (lost := 1 - power(kept).sum() / (power(whole).sum() or 1)) > NEGLIGIBLE_ENERGY_FRACTION
    ):
        message = (
            f"The reference has {len(whole):,} taps, and the MSD covers {len(kept):,} of them. The rest "
            f"holds {10 * np.log10(lost):.1f} dB of its energy; raise --taps to learn that too."
        )
        yield RunWarning("reference-cut", message)
    rate = given.get("reference_rate")
    if has_rate and rate and abs(rate / scenario.sample_rate - 1) > FOUND_RATE_TOLERANCE:
        message = (
            f"The reference is sampled at {rate:g} Hz and the input at {scenario.sample_rate:g} Hz, so "
            "the MSD means little: resample the reference."
        )
        yield RunWarning("reference-rate", message)


def _response(given: Settings) -> Array:
    real, imag = (np.array(given.get(key, ())) for key in RESPONSE_KEYS)
    return real + 1j * imag if len(imag) == len(real) else real
