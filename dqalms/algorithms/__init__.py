"""This package holds the update rules, which compute h from w and the quantized samples.

To add one, write it in a file of its own and list it below.
"""

from .base import ALGORITHMS, Algorithm, Setup, UpdateRule
from .dlms import Dlms
from .dqa_fdaf import DqaFdaf
from .dqa_lms import DqaLms
from .dqa_rls import DqaRls
from .drls import Drls
from .vanvleck.rule import VanVleck

ALGORITHMS |= {
    "dlms": Dlms,
    "dqa-lms": DqaLms,
    "vanvleck": VanVleck,
    "drls": Drls,
    "dqa-rls": DqaRls,
    "dqa-fdaf": DqaFdaf,
}

__all__ = ["ALGORITHMS", "Algorithm", "Setup", "UpdateRule"]
