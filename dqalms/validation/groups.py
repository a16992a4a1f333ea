"""Sort the agents into groups that see the same system, and say how the groups differ.

Measured agents are compared by their own samples, and simulated ones by their scenario. Their estimates
cannot be used for this, because diffusion has mixed them. See docs/explanations/faulty-sensors.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from ..numeric import Array, decibels, power
from ..scenario.schema import Scenario
from ..signals.source import InputInfo
from ..signals.true_system import TrueSystem
from .assessment import Assessment, spectrum_size, sum_stretches
from .findings import Difference, Group
from .statistics import SufficientStatistics, margins

SILENT_SECONDS = 3.0  # how long a live input must be silent, since less may be a pause
# An estimate is an outlier if it is this far from its group's median (−15 dB), and ten times as far as is
# typical.
OUTLIER_DISTANCE, OUTLIER_RATIO = 0.03, 10

# If this fraction of the output changes over a recording, its end is also compared by itself.
CHANGE_THRESHOLD = 0.01
LATEST_SECONDS = 1.5
LATEST_SAMPLES = 8000  # replaces LATEST_SECONDS for a recording, whose newest stretches are short at any rate
MIN_SAMPLES_PER_LAG = 6  # the fewest samples for each lag
# If x has less than this fraction of its usual power, the latest samples reach further back.
PAUSE_POWER_FRACTION = 0.25

# −20 dB, as from a gain of 1 dB, which is about where the adaptive weights separate agents too.
GROUP_DISTANCE = 0.01
CHANCE_VARIANCES = 6.0  # variances; two measurements of one system differ by more at one frequency in 400
MAX_UNEXPLAINED = 0.1  # a gain and a delay explain a difference if they leave less than this fraction of it
MIN_POWER_RATIO = 1e-3  # a signal with less than this fraction of the power counts as absent
STEPS_PER_SAMPLE = 20  # the resolution of the search for a delay


SILENT_X_DIFFERENCE = Difference("silent", "has a silent x", "check that cable, and that it is not muted")
SILENT_D_DIFFERENCE = Difference("silent", "has a silent d", "check that cable, and that it is not muted")


@dataclass(frozen=True, eq=False)
class AgentResponse:
    """The frequency response as estimated from one agent's own samples."""

    spectrum: Array  # the response at each frequency, in the FFT's order
    variance: Array
    lacks: Literal["", "x", "d", "relation"] = ""  # what is missing, if it shows no system at all
    gain: float = 0.0  # the power of d over that of x
    lag: int | None = None  # from the first tap, if most of the response lies outside the taps


class AgentToGroup(NamedTuple):
    """What is known of an agent that is to be assigned to a group."""

    name: str
    number: int  # counted from 0
    estimate: Array
    info: InputInfo
    statistics: SufficientStatistics | None


@dataclass
class _AgentCluster:
    responses: list[AgentResponse]  # those of its most certain member, with that of the latest samples first
    members: list[int]


def sort_into_groups(scenario: Scenario, agents: Sequence[AgentToGroup], iteration: int) -> list[Group]:
    """Return the groups of agents that see the same system. The largest that sees any system comes first."""

    def group(places: list[int], how: Difference | None = None) -> Group:
        return _averaged_group([agents[place] for place in sorted(places)], how)

    with np.errstate(all="ignore"):
        seen, unknown = _first_clusters(scenario, agents, iteration)
        clusters: list[_AgentCluster] = []
        for each in sorted(seen, key=lambda each: _relative_variance(each.responses[-1])):
            distances = [max(map(distance, other.responses, each.responses)) for other in clusters]
            if min(distances, default=np.inf) <= GROUP_DISTANCE:
                clusters[int(np.argmin(distances))].members += each.members
            else:
                clusters.append(each)
        clusters.sort(key=_rank)
        # Without a valid response to compare with, no agent is singled out. The verdict then says what is
        # wrong.
        if not clusters or clusters[0].responses[0].lacks or clusters[0].responses[0].lag is not None:
            return [_averaged_group(agents, None)]
        first, *others = clusters
        odd = (group(each.members, _difference(scenario, first, each)) for each in others)
        return [group(first.members + unknown), *odd]


def _averaged_group(agents: Sequence[AgentToGroup], how: Difference | None) -> Group:
    """Return a group with the mean of its agents' estimates, leaving out outliers.

    A fault in an input's last moments hardly shows in its sums, but has already spoiled its estimate.
    """
    estimates = np.array([agent.estimate for agent in agents])
    median = np.median(estimates.view(float), axis=0).view(estimates.dtype)
    away = power(estimates - median).sum(axis=1)
    far = away > max(OUTLIER_DISTANCE * power(median).sum(), OUTLIER_RATIO * np.median(away))
    far &= [agent.info.has_measured_output for agent in agents]
    # An agent that has not started is also left out, but is not reported.
    outliers = tuple(
        agent.name for agent, out in zip(agents, far, strict=True) if out and agent.estimate.any()
    )
    return Group([agent.name for agent in agents], estimates[~far].mean(axis=0).conj(), how, outliers)


def _first_clusters(
    scenario: Scenario, agents: Sequence[AgentToGroup], iteration: int
) -> tuple[list[_AgentCluster], list[int]]:
    """Return a cluster for each measured agent and each simulated system, and the agents with no data yet."""
    clusters, unknown = [], []
    simulated = [place for place, agent in enumerate(agents) if not agent.info.has_measured_output]
    truth = TrueSystem(msgspec.structs.replace(scenario, trials=1), [agents[k].number for k in simulated])
    systems = np.broadcast_to(truth.at(max(0, iteration - 1)), (len(simulated), 1, scenario.system.taps))
    alike: dict[bytes, _AgentCluster] = {}
    for place, (w,) in zip(simulated, systems, strict=True):
        if (key := w.tobytes()) not in alike:
            alike[key] = _AgentCluster([exact_response(w.conj())] * 2, [])
        alike[key].members.append(place)
    for place, agent in enumerate(agents):
        if agent.info.has_measured_output and (responses := _measured_responses(scenario, agent)):
            clusters.append(_AgentCluster(responses, [place]))
        elif agent.info.has_measured_output:
            unknown.append(place)
    return [*alike.values(), *clusters], unknown


def _measured_responses(scenario: Scenario, agent: AgentToGroup) -> list[AgentResponse]:
    if (statistics := agent.statistics) is None:
        return []
    taps = scenario.system.taps
    is_live = scenario.mode == "live"
    rate = agent.info.validation_rate(scenario.sample_rate)
    if is_live and statistics.silent_for > SILENT_SECONDS * rate:
        return [missing_response(taps, "x")] * 2
    if not statistics.stretches:
        return []
    wanted = LATEST_SECONDS * rate if agent.info.is_live else LATEST_SAMPLES
    try:
        if is_live:
            responses = [latest_response(statistics, taps, min(wanted, LATEST_SECONDS * rate))] * 2
        else:
            responses = latest_and_whole_response(statistics, taps, wanted)
    except np.linalg.LinAlgError:
        return []
    # An input that has shown no system yet may still be in its lead-in.
    lead_in = SILENT_SECONDS * rate if is_live else np.inf
    ending = 0.9 * min(agent.info.length or np.inf, scenario.last_iteration)
    return [] if responses[-1].lacks and statistics.stretches[-1].stop < min(lead_in, ending) else responses


def _rank(cluster: _AgentCluster) -> tuple[bool, int, bool, int]:
    seen = cluster.responses[0]
    return bool(seen.lacks), -len(cluster.members), seen.lag is not None, min(cluster.members)


def _relative_variance(seen: AgentResponse) -> float:
    """Return a response's relative variance.

    An uncertain one matches any other, so it must not lead a group.
    """
    return float(seen.variance.sum() / max(power(seen.spectrum).sum(), 1e-300))


def _difference(scenario: Scenario, first: _AgentCluster, other: _AgentCluster) -> Difference:
    pairs = list(zip(first.responses, other.responses, strict=True))
    a, b = next((pair for pair in pairs if distance(*pair) > GROUP_DISTANCE), pairs[0])
    return difference(a, b, scenario.system.taps, scenario.is_complex)


def exact_response(response: Array) -> AgentResponse:
    size = spectrum_size(len(response))
    spectrum = np.fft.fft(np.pad(response, margins(len(response))), size)
    return AgentResponse(spectrum, np.zeros(size), "" if response.any() else "d")


def missing_response(taps: int, lacks: Literal["x", "d"]) -> AgentResponse:
    return replace(exact_response(np.zeros(taps)), lacks=lacks)


def latest_and_whole_response(
    statistics: SufficientStatistics, taps: int, wanted: float
) -> list[AgentResponse]:
    """Return the responses of a recording's latest samples and of all.

    They are the same unless it has changed.
    """
    whole, variation = _response_of(statistics, taps)
    return [latest_response(statistics, taps, wanted) if variation > CHANGE_THRESHOLD else whole, whole]


def latest_response(statistics: SufficientStatistics, taps: int, wanted: float) -> AgentResponse:
    """Return the response estimated from about the latest `wanted` samples."""
    stretches = [sums.centred() for sums in statistics.stretches]
    wanted = max(wanted, MIN_SAMPLES_PER_LAG * stretches[0].lags)
    counts, energies = np.cumsum([(sums.count, sums.x_energy) for sums in stretches[::-1]], axis=0).T
    enough = (counts >= wanted) & (energies >= PAUSE_POWER_FRACTION * wanted * energies[-1] / counts[-1])
    count = max(2, int(enough.argmax()) + 1) if enough.any() else len(stretches)
    return _response_of(replace(statistics, stretches=statistics.stretches[-count:]), taps)[0]


def _response_of(statistics: SufficientStatistics, taps: int) -> tuple[AgentResponse, float]:
    """Return an agent's response, and the fraction of the output that changes over the recording."""
    if lacks := statistics.constant_signal(taps):
        return missing_response(taps, lacks), 0.0
    a, sums = Assessment([statistics], taps, uses_prior=False), sum_stretches(statistics.stretches).centred()
    lag = None
    if statistics.far_share > 0.5:
        lag = statistics.far_lag
    elif a.is_related and a.before > 0.5:
        lag = int(np.abs(a.reference).argmax()) - a.tap_slice.start
    spectrum = np.fft.fft(a.reference, a.fft_size)
    gain = sums.energy / max(sums.x_energy, 1e-300)
    return AgentResponse(spectrum, a.variance, "" if a.is_related else "relation", gain, lag), a.variation


def distance(a: AgentResponse, b: AgentResponse) -> float:
    """Return ‖a − b‖² beyond chance, over the larger of ‖a‖² and ‖b‖², in the bands where both are known."""
    if a.lacks or b.lacks:
        return 0.0 if a.lacks == b.lacks else np.inf
    weights = _frequency_weights(a, b)
    beyond = (power(a.spectrum - b.spectrum) - CHANCE_VARIANCES * (a.variance + b.variance)).clip(0)
    return float(weights @ beyond / max(weights @ power(a.spectrum), weights @ power(b.spectrum), 1e-300))


def difference(first: AgentResponse, other: AgentResponse, taps: int, is_complex: bool) -> Difference:
    if other.lacks in ("x", "d"):
        return SILENT_X_DIFFERENCE if other.lacks == "x" else SILENT_D_DIFFERENCE
    if not other.lacks and not first.lacks and (simple := _gain_and_delay(first, other, is_complex)):
        return simple
    if other.lag is not None and other.lag < 0:
        return Difference("another system", "has d before x", "check that the two are not swapped")
    if other.lag is not None:
        peak = int(np.abs(np.fft.ifft(first.spectrum)).argmax()) - margins(taps)[0]
        return _delay_difference(other.lag - peak)
    if not other.lacks:
        return Difference("another system", "sees another system", "identify it by itself")
    louder = other.gain / max(float(power(first.spectrum).mean()), 1e-300)
    if not MIN_POWER_RATIO < louder < 1 / MIN_POWER_RATIO:
        return SILENT_D_DIFFERENCE if louder < 1 else SILENT_X_DIFFERENCE
    return Difference("silent", "has only noise in d, with no trace of x", "check both cables")


def _frequency_weights(a: AgentResponse, b: AgentResponse) -> Array:
    """Return a weight for each frequency, which falls where either response is too uncertain to compare."""
    sure = GROUP_DISTANCE * max(power(a.spectrum).mean(), power(b.spectrum).mean()) + 1e-300
    weights: Array = sure / (a.variance + b.variance + sure)
    return weights


def _gain_and_delay(first: AgentResponse, other: AgentResponse, is_complex: bool) -> Difference | None:
    weights, size = _frequency_weights(first, other), len(first.spectrum)
    cross, frequencies = weights * first.spectrum.conj() * other.spectrum, np.fft.fftfreq(size)
    peak = (int(np.abs(np.fft.ifft(cross)).argmax()) + size // 2) % size - size // 2
    delays = peak + np.arange(-STEPS_PER_SAMPLE // 2, STEPS_PER_SAMPLE // 2 + 1) / STEPS_PER_SAMPLE
    best = max(delays, key=lambda delay: abs(cross @ np.exp(2j * np.pi * frequencies * delay)))
    # A zero delay is tried first, since in a narrow band a delay looks like a change of sign.
    for delay, allowed in ((0.0, GROUP_DISTANCE), (best, MAX_UNEXPLAINED)):
        turn = np.exp(-2j * np.pi * frequencies * delay)
        gain = cross @ turn.conj() / max(weights @ power(first.spectrum), 1e-300)
        if (
            distance(AgentResponse(gain * turn * first.spectrum, abs(gain) ** 2 * first.variance), other)
            <= allowed
        ):
            return _describe_gain_and_delay(complex(gain if is_complex else gain.real), float(delay))
    return None


def _describe_gain_and_delay(gain: complex, delay: float) -> Difference:
    if abs(gain) ** 2 < MIN_POWER_RATIO:
        return SILENT_D_DIFFERENCE
    level, angle = float(decibels(abs(gain) ** 2)), float(np.angle(gain, deg=True))
    parts = [_delay_difference(delay)] if delay else []
    if abs(angle) > 170:
        parts.insert(0, Difference("inverted", "is inverted", "swap the two wires of its x or its d"))
    elif abs(angle) > 3:
        parts.append(Difference("gain", f"has its phase turned by {angle:.0f}°", "match its phase"))
    if abs(level) > 0.5 or not parts:
        words = f"has {abs(gain):.3g} times the gain ({level:+.1f} dB)"
        parts.append(Difference("gain", words, "match its levels of x and d"))
    return parts[0]._replace(words=" and ".join(part.words for part in parts))


def _delay_difference(delay: float) -> Difference:
    unit = "sample" if round(abs(delay), 1) == 1 else "samples"
    samples = f"{round(delay, 1 if abs(delay) >= 1 else 2):g} {unit}"
    return Difference("delay", f"has a delay of {samples}", "line its x and d up with the others'")
