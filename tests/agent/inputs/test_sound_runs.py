"""Test whole runs on virtual sound cards, started as a user would start them."""

import json
import os
import re
import signal
import subprocess
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
import soundfile
from rigs.echo import ECHO_PATH, echo, noise_and_echo
from rigs.excitations import chords
from rigs.sound import JackLoop, PulseCards
from support import BIN, misalignment_db, summary, vector, wait_until

pytestmark = pytest.mark.system


def run_on(rig, *arguments):
    return summary("run", "--sample-rate", rig.rate, *arguments, env=os.environ | rig.env)


def test_four_agents_on_four_cards_recover_the_echo_path_at_3_bits():
    with PulseCards(4) as cards:
        for k, name in enumerate(cards.names):
            cards.play(name, *noise_and_echo(80_000, seed=k, level=0.02 * 2**k))
        found = run_on(
            cards, *(f"--device={name}" for name in cards.names), "--bits", 3, "--iterations", 32_000
        )
    assert misalignment_db(vector(found["impulse_response"]), ECHO_PATH) < -25
    assert found["steady_state_msd_db"] is None
    assert (found["verdict"], found["measured_bands"], found["least_squares"]) == ("good", [[0, 0.5]], None)
    assert min(found["fit_db"], found["response_fit_db"]) > 20
    assert found["disagreement_db"] < -20
    assert [agent["input"]["label"] for agent in found["agents"]] == cards.names


def test_a_card_whose_d_is_muted_keeps_its_response_and_is_named():
    x, d = noise_and_echo(120_000, level=0.1)
    d[32_000:] = 0
    with PulseCards() as cards:
        cards.play("card1", x, d)
        options = ["--device=card1", f"--sample-rate={cards.rate}", "--out=out", "--no-figure"]
        with started("dqalms", "run.log", "run", *options, env=os.environ | cards.env) as run:
            wait_until(lambda: "d stuck at one value" in Path("run.log").read_text(), "the warning")
            wait_until(lambda: "is silent" in Path("run.log").read_text(), "two more seconds of it")
            run.terminate()
            assert run.wait(60) == 0
    found = json.loads(Path("out/summary.json").read_text())
    assert "sensor-stuck" in [each["code"] for each in found["warning_details"]]
    assert misalignment_db(vector(found["impulse_response"]), ECHO_PATH) < -20


def test_music_through_a_card_is_not_called_good_while_it_plays_or_afterwards():
    music = chords(np.random.default_rng(0), 80_000)
    music *= 0.3 / abs(music).max()
    with PulseCards() as cards:
        cards.play("card1", music, echo(music))
        options = ["--device=card1", f"--sample-rate={cards.rate}", "--dashboard=0", "--out=out"]
        with started("dqalms", "run.log", "run", *options, env=os.environ | cards.env) as run:
            url = wait_until(lambda: re.search(r"View only: (\S+)", Path("run.log").read_text()))[1]

            def judged():
                with urllib.request.urlopen(f"{url}api/status") as answer:
                    status = json.load(answer)
                return status["iteration"] > 40_000 and status["response_fit_db"] and status

            live = wait_until(judged, "a verdict")
            run.terminate()
            assert run.wait(60) == 0
    for found in (live, json.loads(Path("out/summary.json").read_text())):
        assert found["verdict"] != "good"
        assert all(high < 0.3 for _, high in found["measured_bands"])
        assert "x has too little power" in " ".join(found["warnings"])


@pytest.mark.portable
def test_the_probe_recovers_a_known_filter_through_a_looped_card():
    np.savetxt("truth.txt", ECHO_PATH)
    with JackLoop(ECHO_PATH) as loop:
        found = run_on(loop, "--device=loop", "--wiring=probe", "--reference=truth.txt", "--iterations=32000")
    assert misalignment_db(vector(found["impulse_response"]), ECHO_PATH) < -20
    assert found["delay_samples"] >= 512
    assert found["verdict"] == "good"


def test_one_microphone_converges_on_speech_and_says_that_d_is_simulated():
    words = "She sells sea shells by the shore, and the quick brown fox jumps over six lazy dogs."
    subprocess.run(["espeak-ng", "-w", "speech.wav", words], check=True)
    speech, rate = soundfile.read("speech.wav")
    with PulseCards(rate=rate) as cards:
        cards.play("card1", speech, 0 * speech)
        wiring = ["--device=card1", "--wiring=microphone", "--sample-rate=8000", "--iterations=40000"]
        found = summary("run", *wiring, "--taps=8", "--out=out", env=os.environ | cards.env)
    # The MSD rises and falls with the spectrum of each word, and the run may end on any of them.
    msd_db = np.genfromtxt("out/curve.csv", delimiter=",", names=True)["msd_db"]
    assert np.median(msd_db[len(msd_db) // 4 :]) < -6
    assert found["fit_db"] > 9
    assert any("d is simulated" in warning for warning in found["warnings"])


@contextmanager
def started(program, log, *arguments, env=None):
    with Path(log).open("w") as file:
        process = subprocess.Popen([BIN / program, *arguments], stdout=file, stderr=file, env=env)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def test_an_agent_outlives_its_card_and_a_frozen_sound_server_and_keeps_combining():
    np.savetxt("truth.txt", ECHO_PATH)
    with ExitStack() as stack:
        cards = stack.enter_context(PulseCards())
        cards.play("card1", *noise_and_echo(80_000))
        cards.unplug("card1")
        serve = ["serve", "--listen=127.0.0.1:0", "--token-file=token", "--nodes=2", "--mode=live"]
        settings = ["--sample-rate=8000", "--reference=truth.txt", "--timeout=30"]
        stack.enter_context(started("dqalms", "serve.log", *serve, *settings))
        address = wait_until(lambda: re.search(r"127\.0\.0\.1:\d+", Path("serve.log").read_text()))[0]
        join = [f"--coordinator={address}", "--token-file=token"]
        stack.enter_context(started("dqalms-agent", "other.log", *join, "--name=other"))
        card = ["--name=card", "--device=card1", "--sample-rate=8000", "--wait"]
        agent = stack.enter_context(
            started("dqalms-agent", "card.log", *join, *card, env=os.environ | cards.env)
        )

        def state():
            return next((each for each in summary("status", *join)["agents"] if each["name"] == "card"), None)

        def plug_in():
            cards.plug("card1")
            cards.play("card1", *noise_and_echo(80_000))

        def wait_for_sound():
            wait_until(lambda: (now := state()) and not now["input"]["problem"] and (now["fit_db"] or 0) > 10)

        def goes_on_without_sound():
            before = wait_until(lambda: (now := state())["input"]["problem"] and now)
            after = wait_until(lambda: (now := state())["round"] > before["round"] + 20 and now)
            assert (after["state"], after["pid"]) == ("running", agent.pid)
            assert after["input"]["lost"] > before["input"]["lost"]
            assert after["msd_db"] < -10

        wait_until(lambda: "Waiting for the card" in Path("card.log").read_text())
        plug_in()
        wait_for_sound()
        cards.unplug("card1")
        goes_on_without_sound()
        plug_in()
        wait_for_sound()
        with cards.frozen():
            goes_on_without_sound()
        wait_for_sound()

        with cards.frozen():
            helpers = psutil.Process(agent.pid).children()
            agent.send_signal(signal.SIGTERM)
            assert agent.wait(60) == 0
            wait_until(
                lambda: not any(helper.is_running() for helper in helpers), "the capture process to end"
            )
    assert "The input is back." in Path("card.log").read_text()
    assert "card: The input is back." in Path("serve.log").read_text()
