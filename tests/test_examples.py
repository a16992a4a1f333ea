"""Test that each example runs, and shows what it claims to show."""

import re
import sys
from pathlib import Path

import pytest
from rigs.sound import PulseCards, use
from support import ROOT, command

pytestmark = pytest.mark.slow


def output_of(name):
    done = command(sys.executable, ROOT / "examples" / f"{name}.py")
    assert done.returncode == 0, done.stderr
    return done.stdout


def levels(text):
    return [float(level) for level in re.findall(r"(-[\d.]+) dB", text)]


@pytest.mark.parametrize("name", ["sign_error", "median"])
def test_the_rule_beats_the_usual_one(name):
    usual, own = levels(output_of(name))
    assert own < usual - 5


def test_the_sweep_has_its_best_step_inside_the_range():
    steps = re.findall(r"step of ([\d.]+)", output_of("sweep_step_size"))
    assert len(steps) == 3 and all(0.01 < float(step) < 0.15 for step in steps)
    assert Path("sweep.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["serial_sensor", "identify_sensor_logs"])
def test_the_measurement_is_good(name):
    assert re.search(r"Verdict +good", output_of(name))


def test_the_echoes_are_found():
    assert re.findall(r"after (\d+) samples", output_of("identify_recording")) == ["400", "407", "419"]


@pytest.mark.alone
@pytest.mark.system
def test_the_virtual_card_is_measured(monkeypatch):
    with PulseCards(1, 8000) as rig:
        use(rig, monkeypatch)
        assert re.search(r"Verdict +good", output_of("virtual_sound_card"))


@pytest.mark.system
def test_the_virtual_card_says_what_it_needs_where_no_sound_server_answers(monkeypatch, tmp_path):
    monkeypatch.setenv("PULSE_SERVER", f"unix:{tmp_path}/absent")
    done = command(sys.executable, ROOT / "examples/virtual_sound_card.py")
    [line] = done.stderr.splitlines()
    assert done.returncode == 1
    assert "start PulseAudio" in line
