"""Provide the advice, for each operating system, that is shown when a sound card gives no sound."""

import sys
from typing import NamedTuple


class Hints(NamedTuple):
    """One operating system's advice for a card that is silent, does not answer, or is missing."""

    silence: str
    no_answer: str
    no_card: str


_CABLE_HINT = "check its cable, and that it is not muted"
_LINUX = Hints(
    silence=_CABLE_HINT,
    no_answer="restart the sound server, or plug the card in again",
    no_card="plug one in, and check that this user is in the group 'audio'",
)
# On macOS, a program without the microphone permission gets zeros and no error.
_MACOS = Hints(
    silence="give this terminal the permission in System Settings > Privacy & Security > Microphone, and "
    f"start it again; or {_CABLE_HINT}",
    no_answer="if macOS asks for permission to use the microphone, give it and try again",
    no_card="plug one in",
)
_WINDOWS = Hints(
    silence=f"let desktop apps use it in Settings > Privacy & security > Microphone; or {_CABLE_HINT}",
    no_answer="plug the card in again",
    no_card="plug one in, and let desktop apps use it in Settings > Privacy & security > Microphone",
)
HINTS = {"darwin": _MACOS, "win32": _WINDOWS}.get(sys.platform, _LINUX)
