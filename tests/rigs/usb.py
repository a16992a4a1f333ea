"""Simulate USB cards inside ALSA, under the real PortAudio. `usb_cards.c` says how they behave."""

import fcntl
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from support import require

from .sound import Rig


class UsbCards(Rig):
    def __init__(self, response=(1.0,)):
        """Build the cards. What an output plays reaches an input through `response`."""
        require("gcc", headers=["alsa/pcm_external.h"])
        super().__init__()
        library, source = self.folder / "cards.so", Path(__file__).with_name("usb_cards.c")
        subprocess.run(
            [
                "gcc",
                "-O3",
                "-fassociative-math",
                "-fno-signed-zeros",
                "-fno-trapping-math",
                "-shared",
                "-fPIC",
                "-DPIC",
                "-o",
                library,
                source,
                "-lasound",
                "-lm",
            ],
            check=True,
        )
        np.asarray(response, np.float32).tofile(self.folder / "filter")
        self.env |= {"LD_PRELOAD": str(library), "USB_CARDS": str(self.folder)}

    def plug(self, number, model="Codec", inputs=2, outputs=2, rates=(8000,), ppm=0, hears=-1):
        """Plug in a card, and return its name."""
        lines = [model, f"{inputs} {outputs}", " ".join(map(str, rates)), str(ppm), str(hears)]
        (self.folder / "draft").write_text("\n".join(lines))
        (self.folder / "draft").replace(self.folder / f"card{number}")
        return f"{model}: PCM (hw:{number},0)"

    def unplug(self, number):
        (self.folder / f"card{number}").unlink()

    @contextmanager
    def held(self, number, side):
        """Keep a card's "input" or "output" busy, as another program would."""
        with (self.folder / f"{side}{number}").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
