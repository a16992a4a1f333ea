"""DQA-LMS in integers, as firmware would compute it. docs/guides/firmware.md explains it.

Run this file to print the tables, write test_vectors.csv, and compare rounding with truncation. Or use it as
a plug-in:

dqalms run --plugin fixed_point.py --algorithm fixed-point --weights fixed-point --set signal.kind=real
"""

import csv
import math
from pathlib import Path

import numpy as np

import dqalms

FRACTION_BITS = 10
SETTINGS = {"fraction_bits": FRACTION_BITS, "rounds": True}  # both rules read `[rules.fixed-point]`


def to_fixed(value, fraction_bits=FRACTION_BITS):
    return np.rint(np.multiply(value, 2**fraction_bits)).astype(np.int64)


def shift(value, bits, rounds=True):
    """Divide by 2^bits. Without the added half, this would always round down."""
    return (value + (1 << bits - 1) if rounds else value) >> bits


def beta(quantizer):
    """Return β for an x of variance 1, by equation (13) of the paper."""
    gain = float(quantizer.bussgang_gain(1.0))
    return gain / (gain + math.pi * math.sqrt(3) / 2 * 4.0**-quantizer.bits)


def adapt(w, u, d, step, fraction_bits=FRACTION_BITS, rounds=True):
    """Return h, from integers. The regressor u holds β times the labels of x, with the newest first."""
    error = d - shift(np.sum(w * u, axis=-1), fraction_bits, rounds)
    return w + shift(step * error[..., None] * u, 2 * fraction_bits, rounds)


def combine(h, copies, weights, fraction_bits=FRACTION_BITS, rounds=True):
    """Return w, from integers. Using the differences makes the weights sum to exactly 1."""
    return h + shift(np.tensordot(weights, copies - h, 1), fraction_bits, rounds)


class FixedPointLms(dqalms.UpdateRule, name="fixed-point"):
    settings = SETTINGS

    def update(self, w, x, d):
        if np.iscomplexobj(x) or self.quantizer is None:
            raise ValueError("this rule needs real, quantized signals: add --set signal.kind=real")
        bits = self.settings["fraction_bits"]
        integers = (to_fixed(value, bits) for value in (w, beta(self.quantizer) * x, d, self.step_size))
        return adapt(*integers, **self.settings) / 2**bits


class FixedPointMetropolis(dqalms.CombinationRule, name="fixed-point"):
    settings = SETTINGS

    def combine(self, h, copies, weights):
        bits = self.settings["fraction_bits"]
        return combine(*(to_fixed(value, bits) for value in (h, copies, weights)), **self.settings) / 2**bits


def tables(bits):
    """Return the quantizer, and the integers for each code of x and of d."""
    quantizer = dqalms.lloyd_max(bits).rescaled()
    return quantizer, to_fixed(beta(quantizer) * quantizer.labels), to_fixed(quantizer.labels)


def vector_rows(bits=3, step_size=0.05, rounds=200):
    """Yield the header and then the rows of a run of three agents in a line, which learn four taps."""
    quantizer, x_table, d_table = tables(bits)
    random = np.random.default_rng(0)
    system = np.array([0.7, -0.5, 0.4, 0.2])
    neighbours = [[1], [0, 2], [1]]
    x, (u, w) = np.zeros((3, 4)), np.zeros((2, 3, 4), np.int64)
    yield ["round", "agent", "x_code", "d_code", *(f"{name}{tap}" for name in "hw" for tap in range(4))]
    for round_ in range(rounds):
        x = np.column_stack([random.standard_normal(3), x[:, :-1]])
        x_codes = quantizer.cells(x[:, 0])
        d_codes = quantizer.cells(x @ system + 0.1 * random.standard_normal(3))
        u = np.column_stack([x_table[x_codes], u[:, :-1]])
        h = adapt(w, u, d_table[d_codes], to_fixed(step_size))
        for k, others in enumerate(neighbours):
            weights = [1 / (1 + max(len(others), len(neighbours[other]))) for other in others]
            w[k] = combine(h[k], h[others], to_fixed(weights))
            yield [round_, k + 1, x_codes[k], d_codes[k], *h[k], *w[k]]


if __name__ == "__main__":
    for depth in (1, 2, 3):
        adc, x_integers, d_integers = tables(depth)
        print(f"{depth}-bit ADC, beta {beta(adc):.4f}")
        print("  thresholds", *(f"{threshold:.4f}" for threshold in adc.thresholds))
        print("  x table   ", *x_integers)
        print("  d table   ", *d_integers)

    with Path("test_vectors.csv").open("w", newline="") as file:
        csv.writer(file).writerows(vector_rows())
    print("Wrote test_vectors.csv")

    run = {"signal": {"kind": "real"}, "step_size": 0.02, "iterations": 3000, "trials": 10}
    exact = dqalms.simulate(**run, algorithm={"name": "dqa-lms", "variance": 1})
    print(f"floating point: {exact.steady_state_msd_db:.1f} dB")
    for label, rounding in (("rounding", True), ("truncation", False)):
        rules = {"fixed-point": {"rounds": rounding}}
        result = dqalms.simulate(**run, algorithm="fixed-point", weights="fixed-point", rules=rules)
        print(f"{FRACTION_BITS} bits, {label}: {result.steady_state_msd_db:.1f} dB")
