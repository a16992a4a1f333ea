"""Play speech to `dqalms demo --device`, through a virtual microphone at 44.1 kHz."""

import io
import os
import subprocess

import numpy as np
import soundfile
from scipy import signal

from .page import dashboard
from .sound import PulseCards
from .speech import TEXT

RATE = 44_100
SECONDS = 10


def spoken(voice):
    """Return speech that espeak-ng has synthesised."""
    wav = subprocess.run(["espeak-ng", "-v", voice, "--stdout", TEXT], capture_output=True, check=True).stdout
    return recorded(io.BytesIO(wav))


def recorded(file):
    samples, rate = soundfile.read(file, always_2d=True)
    return signal.resample_poly(samples[:, 0], RATE, rate)


def taught(speech, *options):
    """Return the demo's status before the first word, and after ten seconds of speech."""
    speech = np.resize(speech, SECONDS * RATE)
    with (
        PulseCards(rate=RATE) as cards,
        dashboard("demo", "--device", "card1", *options, env=headless(cards)) as board,
    ):
        before = board.await_status(lambda status: status["iteration"] > 0, "the microphone to open")
        soundfile.write(path := cards.folder / "speech.wav", 0.5 * speech / abs(speech).max(), RATE)
        assert cards.start("paplay", "--latency-msec=500", "-d", "card1", path).wait(120) == 0
        end = board.get("status")["iteration"] + before["sample_rate"]
        return before, board.await_status(lambda status: status["iteration"] > end, "a second of silence")


def headless(cards):
    """Return an environment in which no browser opens."""
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    return {name: value for name, value in os.environ.items() if name not in screens} | cards.env
