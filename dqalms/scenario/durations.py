"""Settings that may be given as a time, such as "0.5s" or "200ms", in place of a count of samples."""

import re
from typing import Any

TIMED = ("system.taps", "iterations")
PATTERN = r"(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})? ?[muµn]?s"
_IN_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "µs": 1e6, "ns": 1e9}


def is_time(value: Any) -> bool:
    return isinstance(value, str) and len(value) < 40 and re.fullmatch(PATTERN, value) is not None


def in_samples(time: str, rate: float) -> int:
    number = time.rstrip("muµns")
    return round(min(float(number) * rate / _IN_A_SECOND[time[len(number) :]], 2**62))
