"""Generate synthetic speech and synthetic echo paths, at 8 kHz."""

import functools
import io
import subprocess

import numpy as np
import soundfile
from scipy import signal
from support import require

TEXT = (
    "A small boat drifted past the harbour wall at dawn. Six fishermen shouted, waved and hauled their nets. "
    "Why should anyone measure an echo with a single bit? Because the batteries must last all year."
)
VOICES = ("en-gb", "en-us+f2", "de+m3", "fr+f4", "en+whisper", "es+m7")
PATHS = ("ringing", "sparse", "dense", "low-pass", "high-pass", "one tap")


@functools.cache
def speech(voice):
    require("espeak-ng")
    wav = subprocess.run(["espeak-ng", "-v", voice, "--stdout", TEXT], capture_output=True, check=True).stdout
    samples, rate = soundfile.read(io.BytesIO(wav))
    return signal.resample_poly(samples, 8000, rate)


def echo_path(kind, rng, taps=64):
    time = np.arange(taps)
    if kind == "ringing":
        path = np.exp(-time / rng.uniform(4, 12)) * np.sin(rng.uniform(0.4, 2) * time)
    elif kind == "sparse":
        path = np.zeros(taps)
        path[rng.choice(taps - 8, 4, replace=False)] = rng.standard_normal(4)
    elif kind == "dense":
        path = rng.standard_normal(taps) * np.exp(-time / 20)
    elif kind == "one tap":
        path = 1.0 * (time == 0)
    else:
        path = np.pad(signal.firwin(25, rng.uniform(0.2, 0.5), pass_zero=kind == "low-pass"), (0, taps - 25))
    return np.roll(path, rng.integers(8)) / np.linalg.norm(path) / 2
