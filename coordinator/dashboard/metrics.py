"""Export the network's status in the text format of Prometheus."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dqalms.results.warning_codes import PAST_EVENT_CODES
from dqalms.validation.findings import Verdict

from ..core.member import State

# These map a key of the status to its metric's name and help text. A value of None is left out.
NETWORK_METRICS = {
    "iteration": ("iteration", "The median number of samples that the agents have processed."),
    "epoch": ("epoch", "Rises with each change of graph or settings."),
    "msd_db": ("msd_db", "The network's mean square deviation."),
    "fit_db": ("fit_db", "The power of d over that of the error."),
    "response_fit_db": (
        "response_fit_db",
        "The fit of the current response, held fixed, to the samples so far.",
    ),
    "disagreement_db": ("disagreement_db", "The spread of the agents' estimates about their average."),
    "verdict_age_seconds": ("verdict_age_seconds", "The age of the newest samples that the verdict covers."),
    "last_save_age_seconds": ("last_save_age_seconds", "The time since the run was last saved."),
    "adc_power_watts": ("adc_power_watts", "The modelled power of all running agents' ADCs."),
    "radio_power_watts": ("radio_power_watts", "The modelled power of all running agents' radios."),
}
AGENT_METRICS = {
    "round": ("agent_round", "The agent's next round."),
    "msd_db": ("agent_msd_db", "The agent's square deviation."),
    "fit_db": ("agent_fit_db", "The agent's fit."),
    "payload_bytes": ("agent_payload_bytes_total", "Estimates published, counted once."),
    "wire_bytes": ("agent_wire_bytes_total", "Bytes sent to all neighbours."),
    "links": ("agent_links", "The agent's links on which both ends hear each other."),
    "group": ("agent_group", "The agent's group; 1 is the group that most agents are in."),
    "restarts": ("agent_restarts_total", "Times that the agent's estimate blew up."),
    "is_behind": ("agent_behind", "1 while the agent is slower than real time."),
    "lost": ("agent_lost_samples_total", "Samples that never arrived, could not be read, or were skipped."),
    "clipped": ("agent_clipped_samples_total", "Samples at full scale."),
    "step_in_force": ("agent_step_size", "The step size that the agent really takes."),
}


class _StatusCollector(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, agents = self._status, self._status["agents"]
        for key, (name, text) in NETWORK_METRICS.items():
            if status[key] is not None:
                yield GaugeMetricFamily(f"dqalms_{name}", text, status[key])
        states = {(state,): sum(agent["state"] == state for agent in agents) for state in get_args(State)}
        yield _metric_family("agents", "Agents in each state.", ["state"], states)
        if status["verdict"] is not None:
            verdicts = {(verdict,): verdict == status["verdict"] for verdict in get_args(Verdict)}
            yield _metric_family("verdict", "1 for the response's verdict.", ["verdict"], verdicts)
        dropped = {(reason,): count for reason, count in status["dropped"].items()}
        yield _metric_family("dropped_total", "Messages the coordinator refused.", ["reason"], dropped)
        yield _metric_family(
            "warnings", "Sentences in the status's warnings.", [], {(): len(status["warnings"])}
        )
        codes = {
            (each["code"], each["agent"] or "", "false" if each["code"] in PAST_EVENT_CODES else "true"): 1
            for each in status["warning_details"]
        }
        yield _metric_family("warning", "1 for each warning.", ["code", "agent", "ongoing"], codes)
        odd = {(agent["name"], agent["differs"]): 1 for agent in agents if agent["differs"] is not None}
        yield _metric_family("agent_differs", "1 for how it differs from group 1.", ["agent", "how"], odd)
        dead = {(agent["name"], other): 1 for agent in agents for other in agent["dead_links"]}
        yield _metric_family("dead_link", "1 for a link that carries nothing.", ["agent", "neighbour"], dead)
        present = [agent["input"] | agent for agent in agents if agent["state"] not in ("left", "lost")]
        for key, (name, text) in AGENT_METRICS.items():
            values = {(agent["name"],): agent[key] for agent in present if agent[key] is not None}
            yield _metric_family(name, text, ["agent"], values)


def _metric_family(name: str, text: str, labels: list[str], values: Mapping[Any, float]) -> Metric:
    """Return a metric with one sample for each entry of `values`, whose keys are tuples of label values."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"dqalms_{name}", text, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def prometheus_text(status: dict[str, Any]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    return generate_latest(registry)
