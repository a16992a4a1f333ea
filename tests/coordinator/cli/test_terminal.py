"""Test the first commands that a newcomer types, and their output in a terminal of 80 columns."""

import contextlib
import os
import pty
import subprocess
import termios

import pytest
from support import BIN, command, refusal


def in_terminal(*arguments, program="dqalms", columns=80):
    """Run a command in a pseudo-terminal, and return the lines of its standard error."""
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, columns))
    shown = b""
    with subprocess.Popen([BIN / program, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=device):
        os.close(device)
        with contextlib.suppress(OSError):  # which is how a terminal ends
            while data := os.read(screen, 4096):
                shown += data
    os.close(screen)
    return shown.decode().splitlines()


def test_the_bare_command_points_to_the_demo():
    done = command("dqalms")
    assert done.returncode == 0
    assert "Start with `dqalms demo`" in done.stdout
    assert done.stdout.partition("Commands:")[2].split()[0] == "demo"


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("devices", "`dqalms-agent devices`"),
        ("demo --agents 5", "--nodes N"),
        ("simulate --agents=5", "--nodes N"),
        ("demo --port 9000", "--dashboard PORT"),
        ("serve --port 9000", "--listen HOST:PORT"),
        ("status --port 9000", "--coordinator HOST:PORT"),
        ("simulate --port 9000", "`dqalms demo --dashboard PORT`"),
    ],
)
def test_a_commonly_guessed_option_or_command_gets_a_hint(arguments, hint):
    assert hint in refusal(*arguments.split())


@pytest.mark.parametrize("columns", [80, 60])
def test_a_warning_breaks_between_words_in_a_terminal_and_is_one_line_in_a_log(columns):
    words = ("simulate", "--nodes", 2, "--step-size", 0.3, "--iterations", 1, "--no-figure")
    warning = command("dqalms", *words).stderr.splitlines()[0]
    assert warning.startswith("Warning: ") and len(warning) > columns
    lines = in_terminal(*words, columns=columns)
    lines = lines[: next(k for k, line in enumerate(lines) if k and not line.startswith("  "))]
    assert max(map(len, lines)) < columns
    assert " ".join(lines).split() == warning.split()


def test_a_refusal_keeps_the_command_that_it_names_on_one_line():
    lines = in_terminal("devices", columns=45)
    assert len(lines) > 1 and any("`dqalms-agent devices`" in line for line in lines)
