"""Quantization-aware diffusion LMS. The names below are the whole public API; see docs/python.md."""

from .adc.quantizer import Quantizer, lloyd_max
from .api import identify, load_scenario, predict, simulate
from .errors import DivergenceError, InputError
from .results.result import Result
from .scenario.schema import Scenario
from .theory.prediction import Prediction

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
