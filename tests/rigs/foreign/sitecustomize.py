"""With this folder on PYTHONPATH, every Python lacks what Windows lacks, and refuses what it refuses.

It is still Linux: `sys.platform` stays, so only mypy sees the lines that are for Windows alone.
"""

import errno
import os
import select
import signal
import stat
import sys
import time
import warnings

sys.modules.update(dict.fromkeys(("fcntl", "resource", "termios", "pwd", "grp"), None))
for module, names in (
    (os, "fork forkpty register_at_fork killpg setsid setpriority nice mkfifo fchmod pread pwrite"),
    (signal, "SIGHUP SIGQUIT SIGPIPE SIGALRM SIGUSR1 SIGUSR2 alarm setitimer pause pthread_kill"),
):
    for name in names.split():
        delattr(module, name)

# Before Python 3.13 this clock moves 64 times a second. It never starts where `perf_counter` does.
_monotonic = time.monotonic
time.monotonic = lambda: int(_monotonic() * 64) / 64 + 1e6

# Text is in a code page, unless an encoding is named. PYTHONWARNDEFAULTENCODING brings the warning.
warnings.filterwarnings("error", category=EncodingWarning, module=r"dqalms")
warnings.filterwarnings("ignore", category=EncodingWarning, append=True)

_select = select.select


def _select_on_sockets(reading, writing, failing, *timeout):
    for each in (*reading, *writing, *failing):
        if not stat.S_ISSOCK(os.fstat(each if isinstance(each, int) else each.fileno()).st_mode):
            raise OSError(errno.ENOTSOCK, "only a socket can be waited for")
    return _select(reading, writing, failing, *timeout)


select.select = _select_on_sockets


def _open_files():
    for descriptor in os.scandir("/proc/self/fd"):
        try:
            yield os.readlink(descriptor)  # noqa: PTH115  pathlib is not to be loaded before the program
        except OSError:
            continue


def _refuse(event, arguments):
    """Refuse, as Windows does, to open a folder or to replace or delete a file that is open."""
    if event == "open":
        path, by = arguments[0], sys._getframe().f_back
        is_ours = by is not None and by.f_globals.get("__name__", "").startswith("dqalms")
        if is_ours and not isinstance(path, int) and os.path.isdir(path):  # noqa: PTH112
            raise PermissionError(errno.EACCES, "Permission denied", os.fspath(path))
    elif event in ("os.rename", "os.remove"):
        for path in arguments[: 2 if event == "os.rename" else 1]:
            # A lock is the library's affair, which does otherwise on Windows.
            if "lock" not in os.fsdecode(path).rpartition("/")[2] and os.path.realpath(path) in _open_files():
                raise PermissionError(errno.EACCES, "The file is in use", os.fspath(path))


sys.addaudithook(_refuse)
