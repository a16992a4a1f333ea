"""A rule of your own: sign-error LMS, which no single wild sample can throw far.

Run this file, or use it as a plug-in: dqalms run --plugin sign_error.py --algorithm sign-error
"""

import numpy as np

import dqalms


class SignError(dqalms.UpdateRule, name="sign-error"):
    def update(self, w, x, d):
        e = d - np.vecdot(w, x)
        return w + self.step_size * x * np.sign(e).conj()[..., None]


if __name__ == "__main__":
    impulses = {"impulse_probability": 0.02, "impulse_variance": 100}
    for name in ("dlms", "sign-error"):
        result = dqalms.simulate(algorithm=name, bits="full", step_size=0.02, trials=10, signal=impulses)
        print(f"{name}: {result.steady_state_msd_db:.1f} dB")
