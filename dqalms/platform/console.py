"""Wrap text to the terminal's width, and keep unusual characters from breaking the output."""

import io
import os
import re
import sys
import textwrap

STDOUT, STDERR = 1, 2
MIN_COLUMNS = 20  # the narrowest width to wrap to; below it, wrapping would not help
DEFAULT_COLUMNS = 80  # for a terminal that does not report its width
_UNBREAKABLE = re.compile(r"`[^`]*`|--[\w-]+ [\d.]+|\d [kM]?(?:dB|Hz)")  # a command, a setting, a quantity
_NO_BREAK = "\0"  # stands for a space at which no line may break


def escape_unencodable_output() -> None:
    """Escape characters that standard output cannot encode, as happens when it is redirected on Windows."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")


def wrapped(message: str, descriptor: int = STDERR, indent: int = 2) -> str:
    """Return the message wrapped between words for a terminal. Elsewhere it stays one line, as a
    log needs.
    """
    try:
        # The last column stays free, since some terminals start a new line once it is filled.
        width = max(MIN_COLUMNS, (os.get_terminal_size(descriptor).columns or DEFAULT_COLUMNS) - 1)
    except (OSError, ValueError):
        return message
    glued = _UNBREAKABLE.sub(
        lambda m: m[0].replace(" ", _NO_BREAK) if len(m[0]) < width - indent else m[0], message
    )
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, glued.split("\n"))).replace(_NO_BREAK, " ")
