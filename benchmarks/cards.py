"""A table of docs/explanations/measured-inputs.md: each wiring on virtual cards, in real time.

It needs PulseAudio and JACK, and for the microphone's rows the outside test data.
"""

import os

from measuring import machine, run, show

# isort: split
import numpy as np
import soundfile
from rigs.echo import ECHO_PATH, noise_and_echo
from rigs.sound import JackLoop, PulseCards
from support import SHARED, misalignment_db, vector


def on(rig, seconds, *options):
    return run("--sample-rate", rig.rate, "--seconds", seconds, *options, env=os.environ | rig.env)


def measured(found):
    error = misalignment_db(vector(found["impulse_response"]), ECHO_PATH)
    return f"Misalignment {error:.1f} dB, fit {found['fit_db']:.1f} dB, {found['verdict']}"


def wirings():
    with PulseCards(4) as cards:
        for k, name in enumerate(cards.names):
            cards.play(name, *noise_and_echo(80_000, seed=k))
        yield "Two channels, four cards", measured(on(cards, 5, *(f"--device={n}" for n in cards.names)))
    with JackLoop(ECHO_PATH) as loop:
        np.savetxt(truth := loop.folder / "truth.txt", ECHO_PATH)
        yield "Probe", measured(on(loop, 5, "--device=loop", "--wiring=probe", f"--reference={truth}"))
    if files := sorted(SHARED.glob("echo/speech-*.wav")):
        talk = np.concatenate([soundfile.read(file)[0][:, 0] for file in files])
        for option in ("--bits=3", "--bits=full", "--algorithm=vanvleck"):
            with PulseCards() as cards:
                cards.play("card1", talk, 0 * talk)
                found = on(cards, 10, "--device=card1", "--wiring=microphone", option)
            yield f"One microphone, {option}", f"MSD {found['steady_state_msd_db']:.1f} dB"


if __name__ == "__main__":
    print(f"On {machine()}")
    show(("Wiring", "Result"), wirings())
