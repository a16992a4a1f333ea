"""The table of docs/verdict.md: the verdict against the known truth, over a seeded grid of signals.

It needs espeak-ng, and takes about a minute for each draw on two cores.
"""

import argparse
import itertools
from multiprocessing import Pool

import measuring  # noqa: F401  (one BLAS thread, and the path to the rigs)
import numpy as np
from rigs.excitations import FAULTS, SIGNALS, draw

import dqalms
from dqalms.algorithms import ALGORITHMS

WRONG, RIGHT = -10, -20  # dB of misalignment


def runs(key):
    """Under drift a response is wrong if it is so at every moment, and right if it is so on average."""
    case, found = draw(*key), []
    for algorithm, bits in itertools.product(ALGORITHMS, (1, 3, "full")):
        result = dqalms.identify(case.x, case.d, algorithm=algorithm, bits=bits)
        levels = case.misalignments_db(result.impulse_response)
        off = levels.min()
        if bits != "full":
            plain = dqalms.identify(case.x, case.d, algorithm=algorithm, bits=bits, emphasis="off")
            off = case.misalignments_db(plain.impulse_response).min()
        is_right, is_partial = np.mean(10 ** (levels / 10)) < 10 ** (RIGHT / 10), result.verdict == "partial"
        found.append(
            {
                "Runs": True,
                "Wrong": levels.min() > WRONG,
                "of those, good": levels.min() > WRONG and result.verdict == "good",
                "Partial": is_partial,
                "of those, wrong within bands": is_partial
                and case.misalignments_db(result.impulse_response, result.measured_bands).min() > WRONG,
                "Right": is_right,
                "of those, good and unwarned": is_right and result.verdict == "good" and not result.warnings,
                "Reach −10 dB without emphasis": bits != "full" and off <= WRONG,
                "of those, 1 dB worse with auto": off <= WRONG and levels.min() > off + 1,
            }
        )
        if found[-1]["of those, 1 dB worse with auto"]:
            print(
                f"{key} {algorithm} {bits}: {off:.1f} dB without emphasis, {levels.min():.1f} with",
                flush=True,
            )
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--first", type=int, default=100, help="the first seed; the method was tuned on 0 to 15"
    )
    parser.add_argument("--draws", type=int, default=8)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    keys = list(itertools.product(SIGNALS, FAULTS, range(options.first, options.first + options.draws)))
    rows = {}
    with Pool(options.processes) as pool:
        for (kind, fault, _), found in zip(keys, pool.imap(runs, keys), strict=True):
            is_blind_spot = "sweep" in kind and fault == "drift"
            for name in ["one sweep, with drift"] if is_blind_spot else [kind, "all of these"]:
                rows.setdefault(name, []).extend(found)
    print("| x |", " | ".join(found[0]), "|")
    for name in [*SIGNALS, "all of these", "one sweep, with drift"]:
        print(f"| {name} |", " | ".join(str(sum(run[key] for run in rows[name])) for key in found[0]), "|")


if __name__ == "__main__":
    main()
