"""Many runs in one command: what `compare` varies, and how it and `paper` start each run."""

import itertools
from collections.abc import Sequence
from typing import Any

from dqalms.algorithms import ALGORITHMS
from dqalms.errors import InputError
from dqalms.loading.building import under
from dqalms.loading.defaults import graph_settings
from dqalms.loading.plan import RunPlan
from dqalms.network.rules import COMBINATIONS
from dqalms.results.result import Result
from dqalms.scenario.settings import ALIASES, Settings, parse_value
from dqalms.warning import RunWarning

from ..runner import Runner

USUAL: dict[str, list[Any]] = {
    "algorithm": ["dlms", "dqa-lms", "vanvleck"],
    "bits": [1, 2, 3],
    "link_bits": ["full", 2],
}
MAX_RUNS = 1000
_SHORT = {key: name for name, key in ALIASES.items()}


class Sweep:
    def __init__(self, settings: Settings, lists: dict[str, str | None], varied: Sequence[str]) -> None:
        """`lists` are the options that take one, by name, and `varied` are as in "KEY=A,B"."""
        self.settings = settings
        self.warnings: list[RunWarning] = []
        self.axes = {name: _values(text) for name, text in lists.items() if text is not None}
        steps = self.axes.get("step_size", ())
        if len(steps) > 1 and len(steps) == graph_settings(settings)["network.nodes"]:
            self.axes["step_size"] = [steps]
            self.warnings.append(
                RunWarning(
                    "step-size-per-agent",
                    "--step-size gave each agent its own. To sweep these, use --vary step_size=...",
                )
            )
        for text in varied:
            key, equals, values = (each.strip() for each in text.partition("="))
            if not equals or not values:
                raise InputError(f"--vary {text!r} has no values: write KEY=A,B, as step_size=0.01,0.05")
            name = _SHORT.get(key, key.replace("-", "_") if key.replace("-", "_") in ALIASES else key)
            if name in self.axes:
                raise InputError(f"{key} is given twice: put all its values in one list")
            self.axes[name] = _values(values)
        if not varied and not self.further:
            self._add_the_usual()

    @property
    def further(self) -> list[str]:
        """The keys that vary, beyond the usual three."""
        return [name for name, values in self.axes.items() if name not in USUAL and len(values) > 1]

    def runs(self) -> list[tuple[dict[str, Any], Settings]]:
        """Each with the values that it has of the further keys."""
        names = sorted(self.axes, key=lambda name: [*USUAL, *self.axes].index(name))
        lists = [
            [each for k, each in enumerate(self.axes[name]) if each not in self.axes[name][:k]]
            for name in names
        ]
        choices = [
            dict(zip(names, each, strict=True))
            for each in itertools.islice(itertools.product(*lists), MAX_RUNS + 1)
        ]
        if not 0 < len(choices) <= MAX_RUNS:
            raise InputError(f"a sweep takes 1 to {MAX_RUNS:,} runs: change the lists' lengths")
        return [({name: each[name] for name in self.further}, under(self.settings, each)) for each in choices]

    def _add_the_usual(self) -> None:
        """And every plug-in."""
        rules, weights = (
            [name for name, rule in table.items() if rule.plugin_name] for table in (ALGORITHMS, COMBINATIONS)
        )
        self.axes = USUAL | {"algorithm": USUAL["algorithm"] + rules} | self.axes
        if (
            weights
            and "weights" not in self.axes
            and (own := self.settings.get("network.weights")) != "matrix"
        ):
            self.axes["weights"] = [own or "metropolis", *weights]


def one_of_many(plan: RunPlan, label: str, sockets: bool) -> Result:
    runner = Runner(label=label)
    return runner.run(plan) if sockets else runner.simulate(plan)


def _values(text: str) -> list[Any]:
    """A list in brackets is one value, as for each agent its own."""
    values = parse_value(f"[{text}]" if text.lstrip().startswith("[") else text)
    return values if isinstance(values, list) else [values]
