"""The adapt step. A new algorithm is one file, and one line here."""

from .base import Algorithm, Setup
from .dlms import Dlms
from .dqa_lms import DqaLms

ALGORITHMS: dict[str, type[Algorithm]] = {
    "dlms": Dlms,
    "dqa-lms": DqaLms,
}

__all__ = ["ALGORITHMS", "Algorithm", "Setup"]
