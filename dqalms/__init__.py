"""Quantization-aware diffusion LMS: many agents identify one linear system through 1- to 3-bit ADCs.

The names in `__all__` are the whole public API. docs/python.md gives an overview.
"""

import importlib
from typing import TYPE_CHECKING

from .adc.quantizer import Quantizer, lloyd_max
from .algorithms import UpdateRule
from .errors import DivergenceError, InputError, RunError
from .network.rules import CombinationRule
from .scenario.schema import Scenario

if TYPE_CHECKING:
    from .api import Prediction, Result, identify, load_result, load_scenario, predict, run, simulate

    __version__: str

__all__ = [
    "CombinationRule",
    "DivergenceError",
    "InputError",
    "Prediction",
    "Quantizer",
    "Result",
    "RunError",
    "Scenario",
    "UpdateRule",
    "identify",
    "lloyd_max",
    "load_result",
    "load_scenario",
    "predict",
    "run",
    "simulate",
]


def __getattr__(name: str) -> object:
    """Import the rest of the API on first use. An agent never uses it, and so stays small."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("dqalms")
    if name not in __all__:
        raise AttributeError(f"module 'dqalms' has no attribute {name!r}")
    return getattr(importlib.import_module(".api", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
