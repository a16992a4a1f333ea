"""Warn when live agents are slower than real time, and name the changes with which they would keep up."""

import math
from collections.abc import Collection, Iterator, Sequence

from dqalms.algorithms import ALGORITHMS, learns_from_codes
from dqalms.compiled import SWITCH
from dqalms.scenario.schema import Scenario
from dqalms.signals.source import USUAL_RATES
from dqalms.warning import RunWarning, format_names, sole_agent

from .membership import Membership
from .telemetry import Telemetry

CPU_HEADROOM = 2.0  # an advised rate or round aims at half of a core, since a machine has other work too
COST_HEADROOM = 1.2  # the margin of the other remedies, whose gain is estimated from `sample_cost`
HIGH_ROUND_RATE = 100  # rounds a second above which the overhead of rounds is much of the work
SHORT_ROUND = 1024  # samples; only rounds shorter than this gain much from being lengthened
# What the input costs for each sample, and the rest for each round, in the unit of `sample_cost`.
INPUT_COST, ROUND_COST = 0.2, 300
MIN_ADVISED_TAPS = 16


def falling_behind(membership: Membership, telemetry: Telemetry) -> RunWarning | None:
    """Return a warning if any agent is slower than real time."""
    running = [each for each in membership.in_order() if each.state == "running"]
    if not (slow := [each for each in running if telemetry.log(each.name).report.load > 1]):
        return None
    names, reports = [each.name for each in slow], [telemetry.log(each.name).report for each in slow]
    are_streams = all(each.info.kind == "stream" for each in slow)
    load, kernels = max(each.load for each in reports), {each.kernels for each in reports}
    message = behind_message(membership.scenario, names, load, are_streams, kernels)
    return RunWarning("falling-behind", message, sole_agent(names))


def behind_message(
    scenario: Scenario, names: Sequence[str], load: float, are_streams: bool, kernels: Collection[str]
) -> str:
    """Return the message for agents that are slower than real time, with settings that would keep up.

    `load` is the duration of the slowest agent's round divided by the round's period. `kernels` has the
    values of that field in these agents' reports.
    """
    every = scenario.network.exchange_every
    remedies = list(_cheaper_work(scenario, load, set(kernels)))
    if scenario.sample_rate / every > HIGH_ROUND_RATE and every < SHORT_ROUND:
        remedies.append(f"--exchange-every {1 << math.ceil(math.log2(every * load * CPU_HEADROOM))}")
    sustainable_rate = scenario.sample_rate / load / CPU_HEADROOM
    rate = next(
        (rate for rate in USUAL_RATES[::-1] if rate <= sustainable_rate), float(f"{sustainable_rate:.2g}")
    )
    hint, loss = f"--sample-rate {rate:g}", "so samples will be lost if that lasts"
    if are_streams:  # dqalms cannot set a stream's rate, and its producer may be able to wait
        hint, loss = f"a stream of at most {rate:g} Hz", "so a producer that cannot wait will lose samples"
    return (
        "Falling behind: "
        f"{format_names(names)} {'works' if len(names) == 1 else 'work'} at {1 / load:.0%} of real time, "
        f"{loss}. To keep up, use {' or '.join([*remedies, hint])}."
    )


def _cheaper_work(scenario: Scenario, load: float, kernels: set[str]) -> Iterator[str]:
    """Yield each change that would by itself make up for this load: the kernels, an algorithm, fewer taps."""
    if learns_from_codes(scenario):  # the costs were not measured for that, and other rules cannot use codes
        return
    name, taps, is_compiled = scenario.algorithm.name, scenario.system.taps, "on" in kernels

    def cost(name: str, taps: int, is_compiled: bool) -> float:
        overhead = INPUT_COST + ROUND_COST / scenario.network.exchange_every
        return overhead + ALGORITHMS[name].sample_cost(taps, is_compiled)

    affordable = cost(name, taps, is_compiled) / load / COST_HEADROOM  # NaN for a plug-in: no remedy passes
    if kernels <= {"missing", "off"} and cost(name, taps, True) <= affordable:
        yield f"the fast extra with {SWITCH}=on" if "missing" in kernels else f"{SWITCH}=on"
    other = min(("dqa-lms", "dqa-fdaf"), key=lambda each: cost(each, taps, is_compiled))
    if cost(other, taps, is_compiled) <= affordable:
        yield f"--algorithm {other}"
    fewer = (1 << power for power in reversed(range(MIN_ADVISED_TAPS.bit_length() - 1, taps.bit_length())))
    if enough := next((each for each in fewer if cost(name, each, is_compiled) <= affordable), None):
        yield f"--taps {enough}"
