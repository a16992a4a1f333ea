"""Test `SoundCard` and the commands `devices` and `check`, on virtual cards through the real PortAudio."""

import json
from contextlib import closing

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from rigs.echo import ECHO_PATH, delayed, least_squares, noise_and_echo
from rigs.sound import JackLoop, PulseCards, read_until, use
from support import misalignment_db

from dqalms.errors import InputError
from dqalms_agent.inputs.sound import CardMissing, CardOptions, SoundCard, capture, inspect_card
from dqalms_agent.inputs.sound.commands import check, devices

pytestmark = pytest.mark.system

RATE = 8000
FILTER = np.array([0.8, -0.4, 0.2, 0.1])


@pytest.fixture
def cards(monkeypatch):
    with PulseCards(2) as rig:
        yield use(rig, monkeypatch)


@pytest.fixture
def loop(monkeypatch):
    with JackLoop(FILTER) as rig:
        yield use(rig, monkeypatch)


def sound(x, d):
    return np.isfinite(x).all() and x.std() > 1e-3 and d.std() > 1e-3


def test_two_channels_give_the_echo_path(cards):
    cards.play("card1", *noise_and_echo(80_000))
    with closing(SoundCard(CardOptions("card1"), RATE, 64, 0)) as card:
        read_until(card, sound, "sound")
        x, d = read_until(card, sound, "a second of sound", 8000)
    assert misalignment_db(least_squares(x, d, 64), ECHO_PATH) < -35
    assert not [child for child in psutil.Process().children() if "portaudio" in " ".join(child.cmdline())]


def test_sound_that_a_stalled_agent_missed_is_counted_as_lost(cards):
    cards.play("card1", *noise_and_echo(8000))
    with closing(SoundCard(CardOptions("card1"), 48_000, 8, 0)) as stalled:
        read_until(stalled, sound, "sound")
        with closing(SoundCard(CardOptions("card1"), RATE, 8, 0)) as clock:
            read_until(clock, lambda x, d: True, "three seconds", 3 * RATE)
        read_until(stalled, lambda x, d: stalled.status().lost > 48_000 and sound(x, d), "the count")


def test_the_probe_finds_the_filter_at_the_same_tap_after_the_delay_jumps(loop):
    expected = np.concatenate([[0, 0], FILTER, np.zeros(10)])
    with closing(SoundCard(CardOptions("loop", "probe"), RATE, 16, None)) as card:

        def fits(x, d):
            return sound(x, d) and misalignment_db(least_squares(x, d, 16), expected) < -30

        x, _ = read_until(card, fits, "the filter", 2048)
        assert 20 * np.log10(x.std()) == pytest.approx(-30, abs=1)
        before = card.status().delay
        loop.change(delayed(FILTER, 300))
        read_until(card, lambda x, d: card.status().delay != before and fits(x, d), "the jump", 2048)
        assert card.status().delay == before + 300


def test_a_card_that_is_absent_at_first_is_taken_up_when_it_comes(cards):
    cards.unplug("card1")
    with pytest.raises(CardMissing, match="plug it in"):
        inspect_card(CardOptions("card1"))
    with pytest.raises(CardMissing, match=r"choose from .*'card2'"):
        inspect_card(CardOptions("card3"))
    with closing(SoundCard(CardOptions("card1"), RATE, 8, 0)) as card:
        read_until(card, lambda x, d: np.isnan(x).all() and "card1" in card.status().problem, "the report")
        cards.plug("card1")
        cards.play("card1", *noise_and_echo(8000))
        read_until(card, sound, "sound")
        assert "plug it in" not in card.status().problem


def test_a_frozen_server_does_not_hang_the_inspection(cards, monkeypatch):
    monkeypatch.setattr(capture, "OPEN_TIMEOUT", 1.0)
    with cards.frozen(), pytest.raises(CardMissing, match="does not answer"):
        inspect_card(CardOptions("card1"))


def test_a_mono_card_is_refused_for_two_channels_but_serves_as_a_microphone(cards):
    with pytest.raises(InputError, match=r"is mono.*--wiring microphone") as refusal:
        inspect_card(CardOptions("mono"))
    assert not isinstance(refusal.value, CardMissing)
    info = inspect_card(CardOptions("mono", "microphone", sample_rate=RATE))
    assert (info.kind, info.label, info.sample_rate) == ("microphone", "mono", RATE)


def test_a_refused_rate_is_answered_with_those_that_the_card_takes(loop):
    with pytest.raises(InputError, match=r"does not take 44100 Hz; set --sample-rate to one of 8000$"):
        inspect_card(CardOptions("loop", "probe", sample_rate=44100))


def test_without_portaudio_the_package_to_install_is_named(tmp_path, monkeypatch):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match="libportaudio2"):
        inspect_card(CardOptions("any"))


def test_devices_lists_each_card_with_the_wirings_that_it_allows(cards):
    listed = {
        card["name"]: card for card in json.loads(CliRunner().invoke(devices, "--json").stdout)["devices"]
    }
    assert listed["card2"]["wirings"] == ["two-channel", "probe", "microphone"]
    assert "two-channel" not in listed["mono"]["wirings"]
    assert "card2" in CliRunner().invoke(devices).stdout


def test_check_finds_the_delay_of_a_sound_wiring_and_takes_options_from_the_environment(cards):
    cards.play("card1", *noise_and_echo(80_000, delayed(FILTER, 100)))
    env = {"DQALMS_DEVICE": "card1", "DQALMS_SAMPLE_RATE": "8000", "DQALMS_SECONDS": "1"}
    found = json.loads(CliRunner().invoke(check, "--json", env=env).stdout)
    assert (found["d_depends_on_x"], found["delay_samples"], found["clipped"]) == (True, 100, 0)


def test_check_fails_on_a_silent_card(cards):
    result = CliRunner().invoke(check, "--device card2 --seconds 0.5")
    assert result.exit_code == 1
    assert "x (input 1) is silent" in result.stdout


def test_behind_a_sound_server_input_1_is_not_a_mix_of_both(cards):
    cards.play("card1", np.zeros(8000), noise_and_echo(8000)[0])
    result = CliRunner().invoke(check, "--device card1 --wiring microphone --sample-rate 8000 --seconds 1")
    assert "x (input 1) is silent" in result.stdout
