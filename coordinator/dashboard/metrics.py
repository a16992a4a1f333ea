"""The network's status in Prometheus's text format."""

from collections.abc import Iterator
from typing import Any, get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dqalms.validation.findings import Verdict

from ..core.member import State

# A key of the status, with its metric's name and help. A null is left out.
NETWORK = {
    "iteration": ("iteration", "Samples done by the middle agent."),
    "epoch": ("epoch", "Rises with each change of graph or settings."),
    "msd_db": ("msd_db", "The network's mean square deviation."),
    "fit_db": ("fit_db", "The power of d over that of the error."),
    "response_fit_db": ("response_fit_db", "The same for the response held still."),
    "disagreement_db": ("disagreement_db", "The spread of the agents' estimates about their average."),
    "adc_power_watts": ("adc_power_watts", "The modelled power of all running agents' ADCs."),
}
AGENT = {
    "round": ("agent_round", "The agent's next round."),
    "msd_db": ("agent_msd_db", "The agent's square deviation."),
    "fit_db": ("agent_fit_db", "The agent's fit."),
    "payload_bytes": ("agent_payload_bytes_total", "Estimates published, counted once."),
    "wire_bytes": ("agent_wire_bytes_total", "Bytes sent to all neighbours."),
    "links": ("agent_links", "The agent's links on which both ends hear each other."),
    "group": ("agent_group", "1 if it sees the system that most do."),
    "restarts": ("agent_restarts_total", "Times that the agent's estimate blew up."),
    "step_in_force": ("agent_step_size", "The step size that the agent really takes."),
}


class _Status(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, agents = self._status, self._status["agents"]
        for key, (name, text) in NETWORK.items():
            if status[key] is not None:
                yield GaugeMetricFamily(f"dqalms_{name}", text, status[key])
        states = GaugeMetricFamily("dqalms_agents", "Agents in each state.", labels=["state"])
        for state in get_args(State):
            states.add_metric([state], sum(agent["state"] == state for agent in agents))
        yield states
        if status["verdict"] is not None:
            verdicts = GaugeMetricFamily(
                "dqalms_verdict", "1 for the response's verdict.", labels=["verdict"]
            )
            for verdict in get_args(Verdict):
                verdicts.add_metric([verdict], verdict == status["verdict"])
            yield verdicts
        dropped = CounterMetricFamily(
            "dqalms_dropped", "Messages the coordinator refused.", labels=["reason"]
        )
        for reason, count in status["dropped"].items():
            dropped.add_metric([reason], count)
        yield dropped
        yield GaugeMetricFamily(
            "dqalms_warnings", "Sentences in the status's warnings.", len(status["warnings"])
        )
        odd = GaugeMetricFamily(
            "dqalms_agent_differs", "1 for how it differs from group 1.", labels=["agent", "how"]
        )
        dead = GaugeMetricFamily(
            "dqalms_dead_link", "1 for a link that carries nothing.", labels=["agent", "neighbour"]
        )
        for agent in agents:
            if agent["differs"] is not None:
                odd.add_metric([agent["name"], agent["differs"]], 1)
            for neighbour in agent["dead_links"]:
                dead.add_metric([agent["name"], neighbour], 1)
        yield from (odd, dead)
        for key, (name, text) in AGENT.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"dqalms_{name}", text, labels=["agent"])
            for agent in agents:
                if agent[key] is not None and agent["state"] not in ("left", "lost"):
                    family.add_metric([agent["name"]], agent[key])
            yield family


def exposition(status: dict[str, Any]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Status(status))
    return generate_latest(registry)
