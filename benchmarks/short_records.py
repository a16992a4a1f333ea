"""A table of docs/explanations/measured-inputs.md: least squares with no option, beside impulseest.

impulseest (from PyPI) uses the same kind of prior, but must be told the number of taps. It gets the best one,
judged by the true response, and the better of two ways to remove the offsets. It takes some minutes.
"""

import argparse
import contextlib
import itertools
import sys
import warnings
from multiprocessing import Pool

import measuring  # noqa: F401  (one BLAS thread, and the path to the rigs)
import numpy as np
from impulseest import impulseest
from rigs.excitations import Case
from rigs.short_records import SHORT_SIGNALS, draw_short
from support import SHARED

import dqalms

TAPS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)
FILES = (
    "few-rows", "short-log", "early-step", "slow-step", "first-row-step", "ringing-step", "hammer",
    "ringing-square", "slow-square",
)  # fmt: skip
FOLDER = SHARED / "new-faults" / "measurements"

# Two helpers of impulseest 1.0 fail with today's NumPy. These build the same regressors and outputs.
peer = sys.modules["impulseest.impulseest"]
peer.create_Phi = lambda u, taps, _: np.lib.stride_tricks.sliding_window_view(u[1:, 0], taps)[:, ::-1].T
peer.create_Y = lambda y, taps, _: y[taps:]


def case_of(key):
    if key in FILES:
        *_, x, d = np.loadtxt(FOLDER / f"{key}.csv", delimiter=",", skiprows=1).T
        return Case(x, d, np.loadtxt(FOLDER / f"{key}.true.csv"))
    return draw_short(*key)


def best_of_peer(case):
    """Return the peer's lowest misalignment, with its taps. More taps are tried for as long as they help."""
    best = 0.0, 0
    energy = np.cumsum(case.response**2) / np.sum(case.response**2)
    for level in (np.mean, lambda signal: signal[:2].mean()):
        errors = []
        for taps in (each for each in TAPS if each < len(case.x) - 2):
            if len(errors) > 2 and min(errors[-2:]) > min(errors) + 1:
                break
            if energy[min(taps, len(energy)) - 1] > 0.3:
                with contextlib.suppress(np.linalg.LinAlgError), warnings.catch_warnings(action="ignore"):
                    found = impulseest(case.x - level(case.x), case.d - level(case.d), taps, "DC")
                    errors.append(case.misalignments_db(np.ravel(found)).item())
                    best = min(best, (errors[-1], taps))
    return best


def compare(key):
    case = case_of(key)
    result, ours = dqalms.identify(case.x, case.d), 0.0
    if result.least_squares is not None:
        delay = result.summary["delay_samples"]
        ours = case.misalignments_db(np.pad(result.least_squares.impulse_response, (delay, 0))).item()
    theirs, taps = best_of_peer(case)
    print(f"{key}: {ours:.1f} dB at {len(result.estimate)} taps; theirs {theirs:.1f} at {taps}", flush=True)
    return ours, theirs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100, help="the first seed; tuning used 0 to 49")
    parser.add_argument("--draws", type=int, default=2)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--no-files", action="store_true", help="leave out the files in DQALMS_TEST_DATA")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.draws)
    sets = {"Seeded draws": list(itertools.product(SHORT_SIGNALS, seeds))} if seeds else {}
    if FOLDER.is_dir() and not options.no_files:
        sets["Files"] = list(FILES)
    with Pool(options.processes) as pool:
        found = {name: np.array(pool.map(compare, keys, 1)).T for name, keys in sets.items()}
    print("| Records | Count | Ours, median | impulseest, median | Ours at worst | Over 3 dB worse |")
    for name, (ours, theirs) in found.items():
        excess = ours - theirs
        print(
            f"| {name} | {len(ours)} | {np.median(ours):.1f} dB | {np.median(theirs):.1f} dB | "
            f"{excess.max():+.1f} dB | {np.count_nonzero(excess > 3)} |"
        )


if __name__ == "__main__":
    main()
