"""Three loggers watch one heater. Each writes a CSV with an offset and a gap, and 2-bit ADCs suffice."""

import subprocess
import sys
from pathlib import Path

import numpy as np

random = np.random.default_rng(2)
response = 0.05 * 0.7 ** np.arange(12)  # degrees for each watt
files = [Path(f"logger-{number}.csv") for number in (1, 2, 3)]
for file in files:
    power = random.normal(0, 10, 5000)
    temperature = np.convolve(power, response)[: len(power)] + random.normal(0, 0.02, len(power))
    rows = [f"{k};{40 + power[k]:.2f};{21 + temperature[k]:.3f};45" for k in range(len(power))]
    rows[1234] = "1234;38.50;;45"
    file.write_text("\n".join(["Time (s);Power (W);Temperature (C);Humidity", *rows]).replace(".", ","))
np.savetxt("heater.txt", response)

dqalms = Path(sys.executable).with_name("dqalms")
choices = ["--x", "power", "--d", "temperature", "--bits", "2", "--reference", "heater.txt"]
subprocess.run([dqalms, "identify", *files, *choices], check=True)
