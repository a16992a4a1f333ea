"""The signals that ask a process to stop."""

import signal


def signals_named(*names: str) -> list[signal.Signals]:
    """Those that this system has: SIGHUP is not on Windows, and SIGBREAK, for Ctrl-Break, only there."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]
