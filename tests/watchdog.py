"""A pytest plug-in that keeps every test from outliving its timeout.

pytest-timeout raises an exception in the test, but only once. The test's clean-up may then wait for ever
for a child process, as `with Popen(...)` does. So this kills the children of a test that is overdue.
"""

import contextlib
import signal
import threading

import psutil
import pytest

GRACE = 1.0  # seconds for the exception to arrive first, so that the test is reported as timed out
FINISHED = pytest.StashKey[threading.Event]()


def pytest_configure():
    # A shell starts a background job with SIGINT ignored. Children inherit that, but tests interrupt them.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    item.stash[FINISHED] = threading.Event()
    try:
        return (yield)
    finally:
        item.stash[FINISHED].set()


@pytest.hookimpl(wrapper=True)
def pytest_timeout_set_timer(item, settings):
    if not item.config.getoption("usepdb"):
        spared = set(psutil.Process().children())  # these belong to fixtures that earlier tests share
        arguments = (settings.timeout, item.stash[FINISHED], spared)
        threading.Thread(target=_kill_when_overdue, args=arguments, daemon=True).start()
    return (yield)


def _kill_when_overdue(timeout, finished, spared):
    finished.wait(timeout)
    while not finished.wait(GRACE):
        for child in set(psutil.Process().children()) - spared:
            with contextlib.suppress(psutil.NoSuchProcess):
                for process in (*child.children(recursive=True), child):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
