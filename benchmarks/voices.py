"""The figures of docs/reference/dashboard.md for `dqalms demo --device`: the MSD after ten seconds of speech.

Each run has another seed, and so another filter. It needs espeak-ng and PulseAudio, and 15 s for each run.
"""

import argparse
import contextlib
import itertools
import tempfile
from pathlib import Path

import measuring  # noqa: F401  (one BLAS thread, and the path to the rigs)
import numpy as np
from rigs.speech import VOICES
from rigs.voice import recorded, spoken, taught


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path, help="more voices: the first channel is played")
    parser.add_argument("--runs", type=int, default=3, help="for each voice")
    arguments = parser.parse_args()
    voices = {voice: spoken(voice) for voice in VOICES}
    voices |= {path.name: recorded(path) for path in arguments.recordings}
    seeds, levels = itertools.count(), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, speech in voices.items():
            own = [taught(speech, "--seed", next(seeds))[1]["msd_db"] for _ in range(arguments.runs)]
            print(f"{name:16}", *(f"{level:6.1f}" for level in own), flush=True)
            levels += own
    print(f"{len(levels)} runs: median {np.median(levels):.1f} dB, worst {max(levels):.1f} dB")


if __name__ == "__main__":
    main()
