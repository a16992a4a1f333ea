"""A sensor on a serial port. A pseudo-terminal stands in for a board that prints two 10-bit readings a line.

With a real one, this is all: dqalms run --stream /dev/ttyACM0 --baud 115200 --taps 8
"""

import os
import pty
import subprocess
import sys
import threading
import tty
from pathlib import Path

import numpy as np

response = np.array([0.5, 0.3, -0.2, 0.1])
board, port = pty.openpty()
tty.setraw(port)


def measure():
    random, recent = np.random.default_rng(0), np.zeros(len(response))
    while True:
        recent = np.append(random.normal(0, 100), recent[:-1])
        os.write(board, b"%d,%d\r\n" % (512 + recent[0], 400 + response @ recent + random.normal(0, 2)))


threading.Thread(target=measure, daemon=True).start()
np.savetxt("board.txt", response)
dqalms = Path(sys.executable).with_name("dqalms")
options = ["--taps", "8", "--iterations", "20000", "--reference", "board.txt"]
subprocess.run([dqalms, "run", "--stream", os.ttyname(port), *options], check=True)
