"""A system that drifts has a best step size: a short step lags, and a long one is noisy. Writes sweep.png."""

import numpy as np
from matplotlib import pyplot

import dqalms

steps = np.geomspace(0.005, 0.2, 7)
for bits in (2, 3, "full"):
    runs = [
        dqalms.simulate(bits=bits, step_size=step, trials=3, system={"walk_variance": 1e-5}) for step in steps
    ]
    levels = [run.steady_state_msd_db for run in runs]
    pyplot.semilogx(steps, levels, "o-", label=f"bits: {bits}")
    print(f"bits {bits}: {min(levels):.1f} dB, at a step of {steps[np.argmin(levels)]:.3f}")
pyplot.xlabel("Step size")
pyplot.ylabel("Steady-state MSD (dB)")
pyplot.legend()
pyplot.savefig("sweep.png")
