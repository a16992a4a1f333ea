"""Messages, keys and sockets. docs/protocol.md describes them; none of this is public API."""

VERSION = 1


class BadMessage(ValueError):
    """Its text is the reason under which the message is counted."""
