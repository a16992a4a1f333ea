"""Test the plug-ins skips.py and watchdog.py, on small test suites of their own."""

import os
import signal
import sys
from pathlib import Path

import pytest
from support import ROOT, command

pytestmark = pytest.mark.slow


def run_pytest(code, *options, **popen):
    Path("test_inner.py").write_text(f"import pytest, signal, subprocess, sys\n{code}")
    env = os.environ | {
        "PYTHONPATH": str(ROOT / "tests"),
        "PYTEST_ADDOPTS": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    plugins = ("-p", "pytest_timeout", "-p", "skips", "-p", "watchdog")
    return command(sys.executable, "-m", "pytest", *plugins, *options, env=env, **popen).stdout


def test_a_skip_is_a_failure_only_on_request_and_only_if_it_is_not_listed():
    code = """
def test_listed(): pytest.skip("this clone is shallow")
def test_unlisted(): pytest.skip("needs a tool")
@pytest.mark.skipif(True, reason="on a whim")
def test_marked(): pass
"""
    assert "3 skipped" in run_pytest(code)
    assert "1 failed, 1 skipped, 1 error" in run_pytest(code, "--fail-on-skip")


def test_a_test_that_waits_for_a_stuck_child_ends_soon_after_its_timeout():
    code = """
def test_stuck():
    with subprocess.Popen(["sleep", "infinity"], stdout=subprocess.PIPE) as child:
        child.stdout.read()
"""
    assert "Timeout" in run_pytest(code, "--timeout", 0.2)


def test_children_can_be_interrupted_even_if_the_suite_runs_in_the_background():
    code = """
def test_interrupt():
    assert subprocess.run([sys.executable, "-c", "import signal; signal.raise_signal(2)"]).returncode
"""
    assert "1 passed" in run_pytest(code, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN))
