"""Measure long filters: on four virtual cards in real time, and with ten times the taps on a recording."""

import argparse
import os
import tempfile
from pathlib import Path

from measuring import BIN, machine, run, show, watched

# isort: split
import numpy as np
import soundfile
from rigs.rooms import noise_in, room
from rigs.sound import PulseCards
from support import misalignment_db, vector

RATE = 48_000


def cards(seconds):
    truth = room(32_768, 0.6, RATE)
    with PulseCards(4, RATE) as rig:
        for k, name in enumerate(rig.names):
            rig.play(name, *noise_in(truth, (seconds + 20) * RATE, seed=k), seconds=seconds + 20)
        options = [*(f"--device={name}" for name in rig.names), "--sample-rate", RATE, "--taps", 32_768]
        found = run(*options, "--seconds", seconds, env=os.environ | rig.env)
    agents = found["agents"]
    yield "Frames lost", sum(agent["input"]["lost"] for agent in agents)
    yield "Resident MB of an agent, at most", f"{found['megabytes']:.0f}"
    yield (
        "kB a second to each neighbour",
        f"{max(agent['wire_bytes'] for agent in agents) / 3 / seconds / 1e3:.0f}",
    )
    yield "Error of the response, dB", f"{misalignment_db(vector(found['impulse_response']), truth):.1f}"
    yield "Verdict", found["verdict"]
    yield (
        "Reverberation, s (true: 0.6)",
        [band["seconds"] and round(band["seconds"], 2) for band in found["reverberation"]],
    )
    yield "Warnings", found["warnings"]


def ten_times():
    with tempfile.TemporaryDirectory() as folder:
        take = Path(folder, "take.wav")
        soundfile.write(take, np.transpose(noise_in(room(13_107, 0.25, RATE), 60 * RATE)), RATE)
        for taps in (13_107, 131_072):
            found = watched([BIN / "dqalms", "identify", take, "--taps", taps, "--json", "--no-figure"])
            yield (
                f"{taps:,}",
                f"{found['seconds']:.1f}",
                f"{found['megabytes']:.0f}",
                f"{found['own_megabytes']:.0f}",
                found["verdict"],
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    arguments = parser.parse_args()
    print(f"On {machine()}")
    show(("Four cards, 48 kHz, 32,768 taps", ""), cards(arguments.seconds))
    show(("Taps, for 60 s of sound", "Seconds", "Agent's MB", "Coordinator's MB", "Verdict"), ten_times())
