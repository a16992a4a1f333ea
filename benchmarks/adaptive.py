"""Compare adaptive with fixed weights, on the paper's network and with one faulty recording of four."""

from measuring import show

# isort: split
import numpy as np
from rigs.echo import ECHO_PATH, echo, noise_and_echo
from rigs.faulty import FAULTS, spoiled
from rigs.speech import VOICES, speech
from support import misalignment_db

import dqalms
from dqalms.scenario import preset

ACROSS = np.array(preset.published()["positions"])[:, 0]
RIGHT_HALF = (np.flatnonzero(np.median(ACROSS) < ACROSS) + 1).tolist()
NETWORKS = {
    "All healthy": ({}, []),
    "All healthy, 1 bit": ({"bits": 1}, []),
    "Odd-numbered agents 1 bit, the others full": ({"bits": [1, "full"] * 10}, []),
    "Agents 4, 12 and 17 see another system": ({"systems": [{"agents": [4, 12, 17]}]}, [4, 12, 17]),
    "Agent 4 is inverted": ({"systems": [{"agents": [4], "gain": -1}]}, [4]),
    "The two halves see two systems": ({"systems": [{"agents": RIGHT_HALF}]}, []),
}
SAMPLES = 70_000


def sound_msd_db(result, faulty):
    levels = [
        each["steady_state_msd_db"] for each in result.summary["agents"] if each["number"] not in faulty
    ]
    return 10 * np.log10(np.mean(10 ** (np.array(levels) / 10)))


def networks():
    for name, (options, faulty) in NETWORKS.items():
        results = (
            dqalms.simulate(weights=each, trials=50, **options) for each in ("metropolis", "none", "adaptive")
        )
        yield name, *(f"{sound_msd_db(result, faulty):.1f}" for result in results)


def recordings():
    noise = [noise_and_echo(SAMPLES, seed=seed) for seed in range(10, 14)]
    voices = [
        (x, echo(x, seed=seed)) for seed, x in enumerate(speech(voice)[:SAMPLES] for voice in VOICES[2:])
    ]

    def row(fourth):
        for pairs in (noise, voices):
            x, d = np.swapaxes([*pairs[:3], *fourth(pairs[3])], 0, 1)
            for weights in ("metropolis", "adaptive"):
                yield f"{misalignment_db(dqalms.identify(x, d, weights=weights).estimate, ECHO_PATH):.1f}"

    yield "none", *row(lambda pair: [])
    yield "healthy", *row(lambda pair: [pair])
    for fault in FAULTS:
        yield fault, *row(lambda pair, fault=fault: [spoiled(fault, pair)])


if __name__ == "__main__":
    show(("MSD of the healthy agents, dB", "metropolis", "none", "adaptive"), networks())
    show(
        ("The fourth recording", "Noise: metropolis", "adaptive", "Speech: metropolis", "adaptive"),
        recordings(),
    )
