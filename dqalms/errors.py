"""The errors that users see, each as one line."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the mend."""


class RunError(RuntimeError):
    """The input was good, but the run failed."""


class DivergenceError(RunError):
    """Most agents' estimates blew up."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The mend for a misspelt word: the nearest choice, or else all of them."""
    known = list(choices)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
