"""Define the commands `dqalms-agent devices` and `dqalms-agent check`."""

import json
from typing import Any, get_args

import click
import msgspec

from dqalms.command_line.help import INPUT_HELP, CommandWithTopics
from dqalms.errors import InputError
from dqalms.platform.console import STDOUT, printable, wrapped
from dqalms.scenario.schema import Wiring

from .capture import query_portaudio
from .card import inspect_card
from .card_options import CardOptions
from .diagnosis import diagnose, listen
from .hints import HINTS

_json_option = click.option(
    "--json", "as_json", is_flag=True, envvar="DQALMS_JSON", help="Print the result as JSON."
)


@click.command(cls=CommandWithTopics, example="dqalms-agent devices")
@_json_option
def devices(as_json: bool) -> None:
    """List the sound cards, first those that can record and then those that can only play."""
    cards = _list_cards()
    if as_json:
        click.echo(json.dumps({"devices": cards}, indent=2))
        return
    if not cards:
        _print_wrapped(f"No sound card is there; {HINTS.no_card}.")
        return
    width = max(len("Name"), *(len(str(card["name"])) for card in cards))
    click.echo(f"Index  {'Name':<{width}}  Inputs  Outputs  Rate (Hz)  Wirings")
    for card in cards:
        inputs, outputs = (
            "busy" if side in card["busy"] else card[f"{side}s"] for side in ("input", "output")
        )
        uses = ", ".join(card["wirings"]) or ("as --output-device" if card["outputs"] else "")
        click.echo(
            f"{'-' if card['index'] is None else card['index']:>5}  {printable(card['name']):<{width}}  "
            f"{inputs:>6}  {outputs:>7}  {card['sample_rate']:>9g}  {uses}"
        )
    click.echo()
    _print_wrapped("Test one with: dqalms-agent check --device NAME. An index may change; a name is safer.")


@click.command(cls=CommandWithTopics, example="dqalms-agent check --device USB --wiring probe")
@click.option(
    "--device",
    envvar="DQALMS_DEVICE",
    metavar="NAME",
    help="The card, or a word of its name. [default: the only one, or 'default']",
)
@click.option(
    "--output-device",
    envvar="DQALMS_OUTPUT_DEVICE",
    default="",
    metavar="NAME",
    help=INPUT_HELP["output-device"],
)
@click.option(
    "--wiring",
    envvar="DQALMS_WIRING",
    type=click.Choice(get_args(Wiring)),
    default="two-channel",
    show_default=True,
    help=INPUT_HELP["wiring"],
)
@click.option(
    "--x", envvar="DQALMS_X", metavar="N", help="The channel of x, from 1. For a probe, the output."
)
@click.option("--d", envvar="DQALMS_D", metavar="N", help="The channel of d, from 1.")
@click.option(
    "--sample-rate",
    envvar="DQALMS_SAMPLE_RATE",
    type=float,
    default=0.0,
    metavar="HZ",
    help="The sample rate at which to listen.  [default: the card's]",
)
@click.option(
    "--probe-level",
    envvar="DQALMS_PROBE_LEVEL",
    type=float,
    default=CardOptions("").probe_level,
    metavar="DBFS",
    show_default=True,
    help=INPUT_HELP["probe-level"],
)
@click.option(
    "--seconds",
    envvar="DQALMS_SECONDS",
    type=float,
    default=3.0,
    show_default=True,
    help="How long to listen.",
)
@_json_option
def check(
    device: str | None,
    output_device: str,
    wiring: Wiring,
    x: str | None,
    d: str | None,
    sample_rate: float,
    probe_level: float,
    seconds: float,
    as_json: bool,
) -> None:
    """Listen to a sound card and report any problems. The exit status is 1 if there are any."""
    if not 0.5 <= seconds <= 30:
        raise InputError(f"--seconds {seconds:g} is out of range; give from 0.5 to 30")
    options = CardOptions(
        _default_card() if device is None else device, wiring, x, d, sample_rate, probe_level, output_device
    )
    info = inspect_card(options)
    doing = f"Playing noise at {probe_level:g} dBFS and listening" if wiring == "probe" else "Listening"
    click.echo(wrapped(f"{doing} to {info.label!r} for {seconds:g} s at {info.sample_rate:g} Hz."), err=True)
    result = diagnose(options, info.label, info.sample_rate, *listen(options, info.sample_rate, seconds))
    if as_json:
        click.echo(json.dumps({"ok": not result.problems, **msgspec.to_builtins(result)}, indent=2))
    else:
        for finding in result.findings:
            _print_wrapped(finding, "ok")
        for unchecked in result.unchecked:
            _print_wrapped(unchecked, "unknown")
        for problem in result.problems:
            _print_wrapped(problem, "problem")
        if not result.problems and not result.unchecked:
            click.echo(f"The card is ready for the {wiring} wiring.")
    if result.problems:
        raise SystemExit(1)


def _print_wrapped(sentences: str, heading: str = "") -> None:
    margin = heading and f"{heading:9}"
    click.echo(wrapped(margin + sentences, STDOUT, len(margin)))


def _list_cards() -> list[dict[str, Any]]:
    cards = []
    for device in query_portaudio({"do": "list"})["devices"]:
        inputs, outputs = device["max_input_channels"], device["max_output_channels"]
        able = {"two-channel": inputs > 1, "probe": inputs and outputs, "microphone": inputs}
        cards.append(
            {
                "name": device["name"],
                "index": device["index"],
                "system": device["system"],
                "inputs": inputs,
                "outputs": outputs,
                "busy": device["busy"],
                "default": device["default"],
                "sample_rate": device["default_samplerate"],
                "wirings": [wiring for wiring, can in able.items() if can],
            }
        )
    return sorted(cards, key=lambda card: not card["inputs"])


def _default_card() -> str:
    """Return the only card that can record, or the default one. Raise InputError if the user must choose."""
    cards = [card for card in _list_cards() if card["inputs"]]
    names: list[str] = [card["name"] for card in cards]
    if len(names) == 1:
        return names[0]
    if any("input" in card["default"] for card in cards):
        return "default"
    if not names:
        raise InputError(f"no sound card can record; {HINTS.no_card}")
    raise InputError(f"there are several sound cards; give --device one of {', '.join(map(repr, names))}")
