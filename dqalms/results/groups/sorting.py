"""Sorts the agents into groups: measured ones by their own samples, simulated ones by their scenario."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...numeric import Array, power
from ...scenario.schema import Scenario
from ...signals.source import InputInfo
from ...signals.true_system import TrueSystem
from ..judging.evidence import Evidence
from . import sight
from .differences import DIFFERENT, difference, distance
from .group import Difference, Group
from .sight import Sight

SILENT_SECONDS = 3.0  # of a live input. Less may be a pause.
# An estimate strays if it is this far from its group's median (−15 dB), and ten times as far as is usual.
STRAY, UNUSUAL = 0.03, 10


class Candidate(NamedTuple):
    name: str
    number: int  # counted from 0
    estimate: Array
    info: InputInfo
    evidence: Evidence | None


@dataclass
class _Cluster:
    sights: list[Sight]  # of its surest member: the latest samples first
    members: list[int]


def sort_into_groups(scenario: Scenario, agents: Sequence[Candidate], iteration: int) -> list[Group]:
    """The largest that sees a system comes first."""

    def group(places: list[int], how: Difference | None = None) -> Group:
        return _averaged([agents[place] for place in sorted(places)], how)

    with np.errstate(all="ignore"):
        seen, unknown = _sights(scenario, agents, iteration)
        clusters: list[_Cluster] = []
        for each in sorted(seen, key=lambda each: _doubt(each.sights[-1])):
            distances = [max(map(distance, other.sights, each.sights)) for other in clusters]
            if min(distances, default=np.inf) <= DIFFERENT:
                clusters[int(np.argmin(distances))].members += each.members
            else:
                clusters.append(each)
        clusters.sort(key=_rank)
        # With no sound response to compare with, nobody is odd. The verdict then says what is wrong.
        if not clusters or clusters[0].sights[0].lacks or clusters[0].sights[0].lag is not None:
            return [_averaged(agents, None)]
        first, *others = clusters
        odd = (group(each.members, _difference(scenario, first, each)) for each in others)
        return [group(first.members + unknown), *odd]


def _averaged(agents: Sequence[Candidate], how: Difference | None) -> Group:
    """A fault in an input's last moments hardly shows in its sums, but has already thrown its estimate."""
    estimates = np.array([agent.estimate for agent in agents])
    median = np.median(estimates.view(float), axis=0).view(estimates.dtype)
    away = power(estimates - median).sum(axis=1)
    far = away > max(STRAY * power(median).sum(), UNUSUAL * np.median(away))
    far &= [agent.info.is_measured for agent in agents]
    # One that has not begun is left out too, but is no fault.
    strays = tuple(agent.name for agent, out in zip(agents, far, strict=True) if out and agent.estimate.any())
    return Group([agent.name for agent in agents], estimates[~far].mean(axis=0).conj(), how, strays)


def _sights(
    scenario: Scenario, agents: Sequence[Candidate], iteration: int
) -> tuple[list[_Cluster], list[int]]:
    """A cluster for each measured agent and each simulated system; and those of whom nothing is known."""
    clusters, unknown = [], []
    simulated = [place for place, agent in enumerate(agents) if not agent.info.is_measured]
    truth = TrueSystem(replace(scenario, trials=1), [agents[place].number for place in simulated])
    systems = np.broadcast_to(truth.at(max(0, iteration - 1)), (len(simulated), 1, scenario.system.taps))
    alike: dict[bytes, _Cluster] = {}
    for place, (w,) in zip(simulated, systems, strict=True):
        if (key := w.tobytes()) not in alike:
            alike[key] = _Cluster([sight.exact(w.conj())] * 2, [])
        alike[key].members.append(place)
    for place, agent in enumerate(agents):
        if agent.info.is_measured and (sights := _measured(scenario, agent)):
            clusters.append(_Cluster(sights, [place]))
        elif agent.info.is_measured:
            unknown.append(place)
    return [*alike.values(), *clusters], unknown


def _measured(scenario: Scenario, agent: Candidate) -> list[Sight]:
    if (evidence := agent.evidence) is None:
        return []
    taps, is_live, rate = (
        scenario.system.taps,
        scenario.mode == "live",
        agent.info.judged_rate(scenario.sample_rate),
    )
    if is_live and evidence.silent_for > SILENT_SECONDS * rate:
        return [sight.blind(taps, "x")] * 2
    if not evidence.stretches:
        return []
    wanted = sight.LATEST_SECONDS * rate if agent.info.is_live else sight.LATEST_SAMPLES
    try:
        if is_live:
            sights = [sight.latest(evidence, taps, min(wanted, sight.LATEST_SECONDS * rate))] * 2
        else:
            sights = sight.over_time(evidence, taps, wanted)
    except np.linalg.LinAlgError:
        return []
    # An input that has shown no system yet may still be in its lead-in.
    patience = SILENT_SECONDS * rate if is_live else np.inf
    ending = 0.9 * min(agent.info.length or np.inf, scenario.last_iteration)
    return [] if sights[-1].lacks and evidence.stretches[-1].stop < min(patience, ending) else sights


def _rank(cluster: _Cluster) -> tuple[bool, int, bool, int]:
    seen = cluster.sights[0]
    return bool(seen.lacks), -len(cluster.members), seen.lag is not None, min(cluster.members)


def _doubt(seen: Sight) -> float:
    """An agent that knows few bands agrees with everyone, so a group must not be known by it."""
    return float(seen.variance.sum() / max(power(seen.spectrum).sum(), 1e-300))


def _difference(scenario: Scenario, first: _Cluster, other: _Cluster) -> Difference:
    pairs = list(zip(first.sights, other.sights, strict=True))
    a, b = next((pair for pair in pairs if distance(*pair) > DIFFERENT), pairs[0])
    return difference(a, b, scenario.system.taps, scenario.is_complex)
