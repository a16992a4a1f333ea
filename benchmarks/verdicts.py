"""The table of docs/explanations/verdict.md: both verdicts against the known truth, on seeded signals.

It also follows the advice on every input. It needs espeak-ng, and takes about 10 minutes on two cores.
"""

import argparse
import itertools
from collections import Counter, defaultdict
from multiprocessing import Pool

import measuring  # noqa: F401  (one BLAS thread, and the path to the rigs)
import numpy as np
from rigs.advice import follow_advice
from rigs.excitations import FAULTS, SIGNALS, answers, draw
from rigs.short_records import SHORT_SIGNALS, draw_short

import dqalms
from dqalms.algorithms import ALGORITHMS

WRONG, RIGHT = -10, -20  # dB of misalignment
WRONG_GAIN = 0.35
SETTINGS = list(itertools.product(ALGORITHMS, (1, 3, "full")))
ALL, ONE_SWEEP, REST_ASSUMED = (
    "All of these",
    "One sweep, with drift",
    "A step or a blow, with `rest-assumed`",
)
COLUMNS = {
    "Wrong, but `good`": ("wrong and good", "wrong"),
    "`partial`, but wrong within its bands": ("wrong within bands", "partial"),
    "Claims 0 Hz, with a wrong gain": ("wrong gain", "claims gain"),
    "Right, and `good`": ("right and good", "right"),
    "Advice ends within two commands": ("ends", "inputs"),
}


def judged(case, response, verdict, bands):
    """Under drift a response is wrong if it is so at every moment, and right if it is so on average."""
    levels = case.misalignments_db(response)
    is_wrong, is_right = levels.min() > WRONG, np.mean(10 ** (levels / 10)) < 10 ** (RIGHT / 10)
    claims_gain = verdict != "poor" and bands[0][0] == 0
    return {
        "wrong": is_wrong,
        "wrong and good": is_wrong and verdict == "good",
        "partial": verdict == "partial",
        "wrong within bands": verdict == "partial" and case.misalignments_db(response, bands).min() > WRONG,
        "claims gain": claims_gain,
        "wrong gain": claims_gain and case.gain_error(response) > WRONG_GAIN,
        "right": is_right,
        "right and good": is_right and verdict == "good",
    }


def counts_of(key):
    """Return the row and the counts of one input. Least squares counts once, whatever the algorithm."""
    kind, *fault, _ = key
    case = draw(*key) if fault else draw_short(*key)
    advised = follow_advice(case.x, case.d)
    found = answers(advised[0]) + [answers(each)[0] for each in advised[1:]]
    rng = np.random.default_rng([key[-1], len(case.x)])
    for algorithm, bits in (SETTINGS[k] for k in rng.choice(len(SETTINGS), 3 if fault else 1, replace=False)):
        found += answers(dqalms.identify(case.x, case.d, algorithm=algorithm, bits=bits))[:1]
    counts = Counter({"inputs": 1, "ends": len(advised) <= 3})
    for answer in found:
        counts.update({name: int(holds) for name, holds in judged(case, *answer).items()})
    if (
        any(counts[name] for name in ("wrong and good", "wrong within bands", "wrong gain"))
        or len(advised) > 3
    ):
        print(key, dict(+counts), flush=True)
    if any(each.code == "rest-assumed" for each in advised[0].warning_details):
        return REST_ASSUMED, counts
    return ONE_SWEEP if "sweep" in kind and fault == ["drift"] else kind.capitalize(), counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=200, help="the first seed; tuning used those below it")
    parser.add_argument(
        "--draws", type=int, default=6, help="of each long kind; a short one gets five times that"
    )
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    keys = [
        *itertools.product(SIGNALS, FAULTS, range(options.first, options.first + options.draws)),
        *itertools.product(SHORT_SIGNALS, range(options.first, options.first + 5 * options.draws)),
    ]
    rows = defaultdict(Counter)
    with Pool(options.processes) as pool:
        for name, counts in pool.imap(counts_of, keys):
            for row in [name] if name in (ONE_SWEEP, REST_ASSUMED) else [name, ALL]:
                rows[row].update(counts)
    print("| x |", " | ".join(COLUMNS), "|")
    for name in [*map(str.capitalize, [*SIGNALS, *SHORT_SIGNALS]), ALL, ONE_SWEEP, REST_ASSUMED]:
        cells = (f"{rows[name][part]:,} of {rows[name][whole]:,}" for part, whole in COLUMNS.values())
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
