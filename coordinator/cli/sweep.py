"""Turn the lists of values that `dqalms compare` is given into the settings of each run."""

import itertools
from collections.abc import Sequence
from typing import Any

from dqalms.algorithms import ALGORITHMS
from dqalms.errors import InputError
from dqalms.loading.building import with_options
from dqalms.loading.defaults import graph_settings
from dqalms.network.rules import COMBINATIONS
from dqalms.scenario.options import ALIASES
from dqalms.scenario.settings import Settings, parse_value
from dqalms.theory.design import EXCHANGE_INTERVALS
from dqalms.warning import RunWarning

DEFAULT_SWEEP: dict[str, list[Any]] = {
    "algorithm": ["dlms", "dqa-lms", "vanvleck"],
    "bits": [1, 2, 3],
    "link_bits": ["full", 2],
}
# A search for a target goes further, since many more ADC bits still cost less than a radio does.
TARGET_SWEEP: dict[str, list[Any]] = {"bits": [1, 2, 3, 4, 6], "link_bits": ["full", 4, 2]}
LINK_SETTINGS = ("link_bits", "exchange_every")  # these mean nothing without cooperation
MAX_RUNS = 1000
_OPTION_NAMES = {key: name for name, key in ALIASES.items()}


class Sweep:
    """The settings that a comparison varies, and all combinations of their values."""

    def __init__(
        self, settings: Settings, lists: dict[str, str | None], varied: Sequence[str], has_target: bool
    ) -> None:
        """Parse the lists of values.

        `lists` has the text of each option that takes a list, and `varied` has the values of --vary, as in
        "KEY=A,B". With a target, the default lists are longer, and apply whatever else varies.
        """
        self.settings = settings
        self._has_target = has_target
        self.warnings: list[RunWarning] = []
        self.axes = {name: _parse_list(text) for name, text in lists.items() if text is not None}
        steps = self.axes.get("step_size", ())
        if len(steps) > 1 and len(steps) == graph_settings(settings)["network.nodes"]:
            self.axes["step_size"] = [steps]
            message = (
                "--step-size has one value for each agent, so each agent got its own. "
                "To sweep these values, use --vary step_size=..."
            )
            self.warnings.append(RunWarning("step-size-per-agent", message))
        for text in varied:
            key, equals, values = (each.strip() for each in text.partition("="))
            if not equals or not values:
                raise InputError(f"--vary {text!r} has no values: write KEY=A,B, as step_size=0.01,0.05")
            name = _OPTION_NAMES.get(key, key.replace("-", "_") if key.replace("-", "_") in ALIASES else key)
            if name in self.axes:
                raise InputError(f"{key} is given twice: put all its values in one list")
            self.axes[name] = _parse_list(values)
        if has_target or not (varied or self.extra_keys):
            self._add_default_lists()

    @property
    def extra_keys(self) -> list[str]:
        """The settings that vary, other than the algorithm, the bits and the link bits."""
        return [name for name, values in self.axes.items() if name not in DEFAULT_SWEEP and len(values) > 1]

    def runs(self) -> list[tuple[dict[str, Any], Settings]]:
        """Return, for each run, its values of `extra_keys` and its complete settings."""
        names = sorted(self.axes, key=lambda name: [*DEFAULT_SWEEP, *self.axes].index(name))
        lists = [
            [each for k, each in enumerate(self.axes[name]) if each not in self.axes[name][:k]]
            for name in names
        ]
        first = {name: values[0] for name, values in self.axes.items() if name in LINK_SETTINGS and values}

        def is_needed(choice: dict[str, Any]) -> bool:
            is_alone = self._has_target and choice.get("weights") == "none"
            return not is_alone or all(choice[name] == value for name, value in first.items())

        combinations = (dict(zip(names, each, strict=True)) for each in itertools.product(*lists))
        choices = list(itertools.islice(filter(is_needed, combinations), MAX_RUNS + 1))
        if not 0 < len(choices) <= MAX_RUNS:
            raise InputError(
                f"a sweep must have 1 to {MAX_RUNS:,} runs: give more or fewer values in the lists"
            )
        return [
            ({name: each[name] for name in self.extra_keys}, with_options(self.settings, each))
            for each in choices
        ]

    def _add_default_lists(self) -> None:
        """Add the default lists of algorithms, bits and link bits, and every plug-in that is loaded."""
        rules, weights = (
            [name for name, rule in table.items() if rule.plugin_name] for table in (ALGORITHMS, COMBINATIONS)
        )
        defaults = DEFAULT_SWEEP | {"algorithm": DEFAULT_SWEEP["algorithm"] + rules}
        own = self.settings.get("network.weights", "metropolis")
        if self._has_target:
            defaults |= TARGET_SWEEP
            if graph_settings(self.settings)["network.nodes"] == 1:
                del defaults["link_bits"]
            else:
                weights += ["metropolis" if own == "none" else "none"]
                if not self.settings.get("inputs"):  # a recording's interval suits its rate and its length
                    defaults["exchange_every"] = list(EXCHANGE_INTERVALS)
        if weights:
            defaults["weights"] = [own, *weights]
        self.axes = defaults | self.axes


def _parse_list(text: str) -> list[Any]:
    """Parse a comma-separated list. A list in brackets counts as one value, with an entry for each agent."""
    values = parse_value(f"[{text}]" if text.lstrip().startswith("[") else text)
    return values if isinstance(values, list) else [values]
