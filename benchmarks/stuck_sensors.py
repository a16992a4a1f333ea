"""Counts how often a stuck sensor is named, and how often a healthy constant signal is taken for one."""

import argparse

from measuring import show

# isort: split
from rigs.excitations import SIGNALS, TAPS, Case, answers
from rigs.stuck import HEALTHY, STUCK, gated, healthy, stuck

import dqalms

WRONG_DB = -10


def is_wrong_but_good(samples, response):
    result, case = dqalms.identify(*samples, taps=TAPS, delay=0), Case(*samples, response)
    return any(
        verdict == "good" and case.misalignments_db(found).min() > WRONG_DB
        for found, verdict, _ in answers(result)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=5000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)

    def named(cases):
        return sum(bool(gated(each, 1024)[0].episodes) for each in cases)

    print(f"Cases that were named as stuck, of {len(seeds)} each")
    show(
        ("x", *(f"stuck {each}" for each in STUCK), *HEALTHY),
        (
            (
                kind,
                *(named(stuck(kind, signals, seed)[0] for seed in seeds) for signals in STUCK),
                *(named(healthy(kind, ending, seed) for seed in seeds) for ending in HEALTHY),
            )
            for kind in SIGNALS
        ),
    )
    cases = (stuck(kind, signals, seed) for kind in SIGNALS for signals in STUCK for seed in seeds)
    missed = [(samples, response) for samples, _, response in cases if not named([samples])]
    wrong = sum(is_wrong_but_good(*each) for each in missed)
    print(
        f"Of the {len(missed)} that were missed, {wrong} got a good answer that is worse than {WRONG_DB} dB."
    )


if __name__ == "__main__":
    main()
