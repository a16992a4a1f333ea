"""Measure identification from the codes of real converters, and the verdict on it, against the known truth.

Run `python benchmarks/codes.py [SEED [CASES]]`. It takes about seven minutes.
docs/explanations/codes.md has its figures.
"""

import itertools
import sys
from collections import Counter, defaultdict

import measuring  # noqa: F401  (one BLAS thread, and the path to the rigs)
import numpy as np
from rigs.codes import ladder, warning_codes
from scipy.signal import lfilter, max_len_seq

import dqalms

SEED = int(sys.argv[1]) if len(sys.argv) > 1 else 0
CASES = int(sys.argv[2]) if len(sys.argv) > 2 else 400
RIGHT_DB, WRONG_DB = -20, -10


def misalignment(response, truth, any_gain=False):
    size = max(len(response), len(truth))
    w, h = (np.pad(each, (0, size - len(each))) for each in (response, truth))
    w = w * abs(w @ h) / (w @ w + 1e-300) if any_gain else w
    return 10 * np.log10(np.sum((w - h) ** 2) / (h @ h))


def coloured(white, pole):
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)


def system(rng, taps):
    return rng.standard_normal(taps) * np.exp(-3 * np.arange(taps) / taps)


def output(rng, x, response, noise_db=30):
    clean = lfilter(response, 1, x)
    return clean + clean.std() * 10 ** (-noise_db / 20) * rng.standard_normal(len(x))


def from_codes(x, d, x_thresholds, d_thresholds, **options):
    x_codes = np.searchsorted(x_thresholds, x) if len(x_thresholds) else x
    d_codes = np.searchsorted(d_thresholds, d)
    return dqalms.identify(x_codes, d_codes, x_thresholds=x_thresholds, d_thresholds=d_thresholds, **options)


def both_coded(rng):
    print("Both signals coded: 200,000 samples, levels of 0.5 to 2 times nominal. Median / worst dB of 9:")
    for taps, pole in ((8, 0), (8, 0.5), (8, 0.8), (16, 0.8)):
        cells = []
        for bits in (1, 2, 3):
            errors, thresholds = [], dqalms.lloyd_max(bits).thresholds
            for x_rms, d_rms in itertools.product((0.5, 1, 2), repeat=2):
                x, h = x_rms * coloured(rng.standard_normal(200_000), pole), system(rng, taps)
                h *= d_rms / lfilter(h, 1, x).std()
                d, levels = output(rng, x, h), {"x_rms": x_rms, "d_rms": d_rms}
                if bits > 1:  # an offset that is not declared
                    x, d, levels = x + 0.2 * x_rms, d - 0.3 * d_rms, {}
                result = from_codes(x, d, thresholds, thresholds, taps=taps, **levels)
                errors.append(misalignment(result.impulse_response, h))
            cells.append(f"{np.median(errors):.1f} / {max(errors):.1f}")
        print(f"| {taps} taps, AR(1) coefficient {pole} | {' | '.join(cells)} |", flush=True)


def exact_input(rng):
    print("x exact: 100,000 samples, 64 taps, through an RC ladder. Median / worst dB of 5:")
    h = ladder()
    for name, draw in (("±1", lambda n: rng.choice([-1.0, 1.0], n)), ("Gaussian", rng.standard_normal)):
        cells = []
        for thresholds in ([0.2], *(0.3 * dqalms.lloyd_max(bits).thresholds for bits in (2, 3))):
            signals = [(x := draw(100_000), output(rng, x, h)) for _ in range(5)]
            results = [from_codes(x, d, [], thresholds, taps=64) for x, d in signals]
            errors = [misalignment(each.impulse_response, h) for each in results]
            cells.append(f"{np.median(errors):.1f} / {max(errors):.1f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    x = np.resize(2.0 * max_len_seq(15)[0] - 1, 100_000)
    result = from_codes(x, output(rng, x, h), [], [0.2], taps=64)
    print(f"A shift register of 15 bits, at one bit: {misalignment(result.impulse_response, h):.1f}")


def random_case(rng):
    """Return a description, a result and the true response, and the group that the case belongs to."""
    count, taps, bits = (
        rng.choice([3000, 20_000, 100_000]),
        int(rng.choice([8, 16, 32, 64])),
        rng.integers(1, 4),
    )
    is_exact, pole, noise_db = (
        rng.random() < 0.5,
        rng.choice([0, 0.5, 0.8, 0.95]),
        rng.choice([5, 15, 30, 60]),
    )
    kind = rng.choice(
        ["Gaussian", "Gaussian", "±1"] if is_exact else ["Gaussian"] * 9 + ["±1", "uniform", "t"]
    )
    white = {
        "Gaussian": rng.standard_normal(count),
        "±1": rng.choice([-1.0, 1.0], count),
        "uniform": rng.uniform(-(3**0.5), 3**0.5, count),
        "t": rng.standard_t(3, count) / 3**0.5,
    }[kind]
    pole *= kind == "Gaussian"
    x, length = (
        coloured(white, pole) * 2 ** rng.uniform(-1, 1),
        rng.choice([2, 4, taps, taps, taps, 4 * taps]),
    )
    h = system(rng, length)
    h *= 2 ** rng.uniform(-1, 1) / lfilter(h, 1, x).std()
    d = output(rng, x, h, noise_db)
    if changes := rng.random() < 0.1:
        at, h = int(count * rng.uniform(0.2, 0.95)), np.roll(h, 1) if rng.random() < 0.5 else 2 * h
        d[at:] = output(rng, x, h, noise_db)[at:]
    thresholds, options = dqalms.lloyd_max(bits).thresholds + rng.uniform(-0.6, 0.6), {}
    if bits == 1 and rng.random() < 0.5:
        options = {"d_rms": d[-count // 4 :].std()} | ({} if is_exact else {"x_rms": x.std()})
    if bits > 1 or options:
        d = d + rng.uniform(-0.3, 0.3) * d.std()
    about = (
        f"{'exact' if is_exact else 'coded'} {kind} x, pole {pole}, {bits} bits, {count} samples, "
        f"{length} of {taps} taps, noise {noise_db} dB down{', changing' if changes else ''}, {list(options)}"
    )
    result = from_codes(x, d, [] if is_exact else thresholds, thresholds, taps=taps, delay=0, **options)
    if kind != "Gaussian" and not is_exact:
        return about, result, h, f"x is coded and not Gaussian, {'1 bit' if bits == 1 else '2 or 3 bits'}"
    return about, result, h, "The system changes" if changes else "The assumptions hold"


def verdicts(rng):
    print(f"The verdict on {CASES} random cases. These were misjudged:")
    counts = defaultdict(Counter)
    for _ in range(CASES):
        about, result, h, group = random_case(rng)
        error, shape = (misalignment(result.impulse_response, h, any_gain) for any_gain in (False, True))
        outcomes = (
            ("wrong, but good", error > WRONG_DB, result.verdict == "good"),
            ("wrong shape, but partial", shape > WRONG_DB, result.verdict == "partial"),
            ("right, and good", error < RIGHT_DB, result.verdict == "good"),
        )
        for name, applies, happens in outcomes:
            counts[group].update({(name, "of"): int(applies), (name, "count"): int(applies and happens)})
            if applies and happens != name.startswith("right"):
                print(f"  {result.verdict} at {error:.0f} dB: {about}; {warning_codes(result)[:1]}")
    for group, count in sorted(counts.items()):
        cells = (f"{name}: {count[name, 'count']} of {count[name, 'of']}" for name, _, _ in outcomes)
        print(f"| {group} | {' | '.join(cells)} |")


if __name__ == "__main__":
    for part in (both_coded, exact_input, verdicts):
        part(np.random.default_rng(SEED))
