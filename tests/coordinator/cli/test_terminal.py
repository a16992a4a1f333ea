"""Test the first commands that a newcomer types, and their output in a terminal of 80 columns."""

import contextlib
import os
import pty
import signal
import socket
import subprocess
import termios
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import psutil
import pytest
from rigs.sensors import readings, text
from support import BIN, command, refusal, wait_until


def in_terminal(*arguments, program="dqalms", columns=80, with_output=False):
    """Run a command in a pseudo-terminal. Return the lines of its standard error, or of all its output."""
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, columns))
    shown = b""
    output = device if with_output else subprocess.DEVNULL
    with subprocess.Popen([BIN / program, *map(str, arguments)], stdout=output, stderr=device):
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
    moment, level, warning = warning.split(" ", 2)
    assert abs(datetime.fromisoformat(moment) - datetime.now(UTC)) < timedelta(minutes=5)
    assert level == "WARNING" and len(warning) > columns
    lines = in_terminal(*words, columns=columns)
    lines = lines[: next(k for k, line in enumerate(lines) if k and not line.startswith("  "))]
    assert max(map(len, lines)) < columns
    assert " ".join(lines).split() == ["Warning:", *warning.split()]


@pytest.mark.slow
def test_a_wide_table_fits_without_cutting_words(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    shown = "\n".join(in_terminal("predict", "--nodes", 3, "--target-msd", -15, with_output=True))
    assert "every 250" in shown and "…" not in shown
    shown = "\n".join(in_terminal("simulate", "--nodes", 3, "--no-figure", with_output=True))
    assert " Assumptions  The power is for" in shown


def test_a_refusal_keeps_the_command_that_it_names_on_one_line():
    lines = in_terminal("devices", columns=45)
    assert len(lines) > 1 and any("`dqalms-agent devices`" in line for line in lines)


@pytest.mark.slow
def test_control_characters_in_a_files_name_reach_no_output_raw():
    name = "a\x1b]0;title\x07\x9b\r\u202e.csv"
    Path(name).write_text(text(readings(3000)))
    runs = [
        ("identify", name, "--no-figure"),
        ("run", "--stream", name, "--no-figure"),
        ("identify", f"no{name}"),
    ]
    for words in runs:
        done = command("dqalms", *words)
        printed = done.stdout + done.stderr
        assert r"a\x1b]0;title" in printed or "a ]0;title" in printed
        assert printed.replace("\n", "").isprintable()
    shown = "".join(in_terminal("identify", f"no{name}"))
    assert r"\x1b]0;title" in shown and shown.isprintable()


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["dqalms", "run", "--mode", "live"], ["dqalms-agent", "--token-file", "token"]]
)
def test_ctrl_c_while_the_libraries_load_prints_no_traceback(words):
    command("dqalms", "token", "--token-file", "token")
    nobody = socket.create_server(("127.0.0.1", 0))
    extra = (
        ["--coordinator", f"127.0.0.1:{nobody.getsockname()[1]}"]
        if words[0] == "dqalms-agent"
        else ["--nodes", "1", "--no-figure"]
    )
    for delay in (0, 0.05, 0.1, 0.2, 0.4):
        with subprocess.Popen(
            [BIN / words[0], *words[1:], *extra], stderr=subprocess.PIPE, text=True
        ) as process:
            loaded = psutil.Process(process.pid).memory_maps
            wait_until(lambda loaded=loaded: any("numpy" in each.path for each in loaded()), "NumPy to load")
            time.sleep(delay)  # the moment is the test's input
            process.send_signal(signal.SIGINT)
            printed = process.communicate(timeout=60)[1]
        assert process.returncode == 130 and "Traceback" not in printed, printed
    nobody.close()


@pytest.mark.slow
def test_a_scenario_that_is_too_large_to_send_is_refused_on_sockets_but_simulated():
    response = np.random.default_rng(0).integers(1, 9, 131_072).tolist()
    events = "".join(
        f'[[schedule]]\nat = {at}\naction = "new-system"\nresponse = {response}\n' for at in (2, 3, 4)
    )
    Path("long.toml").write_text(
        f"iterations = 5\n[network]\nnodes = 1\n[system]\nresponse = {response}\n{events}"
    )
    assert "past the limit of 4" in refusal("run", "long.toml")
    assert "past the limit of 4" in refusal(
        "serve", "long.toml", "--token-file", "t", "--listen", "127.0.0.1:0"
    )
    assert command("dqalms", "simulate", "long.toml", "--step-size", 1e-6, "--no-figure").returncode == 0
