"""Settings that may be given as a time, such as "0.5s" or "200ms", in place of a count of samples."""

import re
from typing import Any

TIMED = ("system.taps", "iterations")
PATTERN = r"(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})? ?m?s"


def is_time(value: Any) -> bool:
    return isinstance(value, str) and len(value) < 40 and re.fullmatch(PATTERN, value) is not None


def in_samples(time: str, rate: float) -> int:
    return round(min(float(time.rstrip("ms")) * rate / (1000 if time.endswith("ms") else 1), 2**62))
