"""This package captures an agent's x and d from a sound card."""

from .capture import CardMissing
from .card import SoundCard, inspect_card
from .card_options import CardOptions

__all__ = ["CardMissing", "CardOptions", "SoundCard", "inspect_card"]
