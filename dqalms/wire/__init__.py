"""Messages, keys and sockets. docs/protocol.md describes them; none of this is public API."""

VERSION = 1
# What a process can do within that version. 0 is the first release. 1 has adaptive weights and other
# systems, reports on its links, resumes from a saved estimate, and reports w only when it has changed.
REVISION = 1


class BadMessage(ValueError):
    """Its text is the reason under which the message is counted."""
