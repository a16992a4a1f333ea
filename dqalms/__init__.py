"""Quantization-aware diffusion LMS. The names below are the whole public API; see docs/python.md."""

from .arrays import identify
from .errors import DivergenceError, InputError
from .load import load_scenario
from .prediction import Prediction, predict
from .quantizer import Quantizer, lloyd_max
from .result import Result
from .scenario import Scenario
from .simulator import simulate

__all__ = [
    "DivergenceError",
    "InputError",
    "Prediction",
    "Quantizer",
    "Result",
    "Scenario",
    "identify",
    "lloyd_max",
    "load_scenario",
    "predict",
    "simulate",
]
