"""Try a sound card without having one: PulseAudio gets a virtual card, with noise and its echo on it.

Needs a running PulseAudio or PipeWire, `pactl` and `paplay`, and ALSA's pulse plug-in. Nothing is audible.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile

if (
    not shutil.which("pactl")
    or subprocess.run(["pactl", "info"], capture_output=True, check=False).returncode
):
    sys.exit("no sound server answers `pactl info`: install pactl, and start PulseAudio or PipeWire")

response = np.array([0, 0, 0.6, -0.3, 0.15, 0, 0, -0.05])
x = np.random.default_rng(3).normal(0, 0.1, 120 * 8000)
soundfile.write("two-channels.wav", np.column_stack([x, np.convolve(x, response)[: len(x)]]), 8000)
np.savetxt("response.txt", response)

programs = Path(sys.executable).parent
card = ["--device", "pulse", "--sample-rate", "8000"]
env = os.environ | {"PULSE_SOURCE": "dqalms_example.monitor"}
sink = ["module-null-sink", "sink_name=dqalms_example", "rate=8000", "channels=2", "norewinds=1"]
module = subprocess.check_output(["pactl", "load-module", *sink], text=True).strip()
player = subprocess.Popen(["paplay", "--device", "dqalms_example", "two-channels.wav"])
try:
    subprocess.run([programs / "dqalms-agent", "check", *card], env=env, check=False)
    run = ["run", *card, "--reference", "response.txt", "--iterations", "24000"]
    subprocess.run([programs / "dqalms", *run], env=env, check=True)
finally:
    player.terminate()
    player.wait()
    subprocess.run(["pactl", "unload-module", module], check=True)
