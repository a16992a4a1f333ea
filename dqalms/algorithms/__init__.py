"""The adapt step. A new algorithm is one file, and one line here."""

from .base import Algorithm, Setup
from .dlms import Dlms
from .dqa_lms import DqaLms
from .vanvleck.rule import VanVleck

ALGORITHMS: dict[str, type[Algorithm]] = {
    "dlms": Dlms,
    "dqa-lms": DqaLms,
    "vanvleck": VanVleck,
}

__all__ = ["ALGORITHMS", "Algorithm", "Setup"]
