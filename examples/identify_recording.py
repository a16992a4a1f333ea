"""Make a stereo WAV of noise and its late echo, and let `dqalms identify` find the echo."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile

random = np.random.default_rng(1)
x = random.normal(0, 0.1, 32_000)
echo = np.zeros(420)
echo[[400, 407, 419]] = 0.6, -0.3, 0.15
d = np.convolve(x, echo)[: len(x)] + random.normal(0, 0.002, len(x))
soundfile.write("echo.wav", np.column_stack([x, d]), 16_000)

dqalms = Path(sys.executable).with_name("dqalms")
command = [dqalms, "identify", "echo.wav", "--json"]
summary = json.loads(subprocess.check_output(command))

for lag, tap in enumerate(summary["impulse_response"]["real"], summary["delay_samples"]):
    if abs(tap) > 0.05:
        print(f"an echo of {tap:+.2f} after {lag} samples")
