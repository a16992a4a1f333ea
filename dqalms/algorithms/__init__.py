"""The update rules: from w and quantized samples to h. A new one is one file, and one line here."""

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
