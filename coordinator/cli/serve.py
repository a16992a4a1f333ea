import contextlib
from pathlib import Path

import click

from dqalms.errors import DivergenceError, InputError
from dqalms.host.filesystem import state_home
from dqalms.loading.building import overridden
from dqalms.results.advice import scenario_warnings
from dqalms.scenario.settings import Settings
from dqalms.wire.keys import load_key
from dqalms.wire.sockets import DEFAULT_PORT, Address

from ..hub.control_port import ControlPort
from ..hub.hub import Hub
from ..hub.starting import LIVE_TIMEOUT, new_membership
from ..store.checkpoint import Checkpoint
from ..store.continuing import Memo, continued
from ..store.folder import Folder
from ..store.recorder import Recorder
from ..store.snapshots import Snapshots
from .conduct import SAVE_EVERY, conduct
from .narrator import RollCall
from .options import Output, Seconds, output_options, reference_option, scenario_options, timeout_option
from .page import Page, dashboard_option
from .terminal import catching_signals, explain, say, warn
from .token import keep_token

ANY_ADDRESS = "give --listen 0.0.0.0, or this host's address on the network"


@click.command(short_help="Coordinate agents that are started elsewhere.")
@click.option("--listen", default=f"0.0.0.0:{DEFAULT_PORT}", metavar="HOST:PORT", show_default=True)
@click.option(
    "--token-file", type=Path, required=True, metavar="FILE", help="The join token; made if absent."
)
@click.option(
    "--state-dir", type=Path, metavar="DIR", help="Keeps the key.  [default: in the user's state folder]"
)
@click.option("--mdns/--no-mdns", default=True, help="Announce on the LAN, unless listening on loopback.")
@click.option(
    "--save-every",
    type=Seconds(0.1, 600),
    default=SAVE_EVERY,
    metavar="SECONDS",
    show_default=True,
    help="How often telemetry goes to disk.",
)
@click.option("--stay", is_flag=True, help="Stay after a finite run, and never repeat it: for containers.")
@timeout_option
@dashboard_option
@scenario_options()
@reference_option
@output_options
def serve(
    listen: str,
    token_file: Path,
    state_dir: Path | None,
    mdns: bool,
    save_every: float,
    stay: bool,
    timeout: float | None,
    page: Page | None,
    settings: Settings,
    output: Output,
) -> int:
    """Coordinate agents started with `dqalms-agent`. The run begins when --nodes of them have joined.

    Started again with the same token and settings, it continues its run, from the saved estimates if the
    agents were down too.
    """
    if settings.get("inputs"):
        raise InputError(
            "serve starts no agents, so it has no inputs: give dqalms-agent --recording, --device or --stream"
        )
    membership = new_membership(settings, timeout or LIVE_TIMEOUT)
    address, state_dir = Address.parse(listen), state_dir or state_home() / "coordinator"
    keys = load_key(state_dir)
    with contextlib.ExitStack() as stack:
        port = stack.enter_context(contextlib.closing(ControlPort(keys, address)))
        token = keep_token(token_file, keys, state_dir)
        hub = Hub(membership, settings, port, token)
        memo = Memo(state_dir, token.fingerprint)
        folder = None if output.overwrite else continued(hub, output.out, memo, even_if_ended=stay)
        if folder is None:
            folder = stack.enter_context(output.folder("serve").released_if_unused())
        elif not hub.has_ended:
            say(f"Continuing the run in {folder.path}.")
        memo.write(folder)
        if mdns and not port.address.is_loopback:
            from ..hub.announce import Announcer

            stack.enter_context(contextlib.closing(Announcer(token.fingerprint, port.address)))
        say(f"Listening on {port.address}. Agents join with: dqalms-agent --token-file {token_file}")
        if port.address.is_loopback and not address.is_loopback:
            warn(
                [f"{address.host} is {port.address.host} here, which no other host can reach: {ANY_ADDRESS}."]
            )
        if page is not None:
            stack.enter_context(page.showing(hub, state_dir / "dashboard-secret"))
        watchers = list(hub.observers)
        if not hub.has_ended:
            try:
                status = _run(hub, folder, output, save_every, token.fingerprint, settings)
            except DivergenceError as error:
                if not stay:
                    raise
                explain(f"dqalms: {error}")
                status = 0
            if not stay or not hub.has_ended:
                return status
        explain(f"The run in {folder.path} has ended. Staying until stopped; other settings start a new one.")
        hub.observers = watchers
        with catching_signals(lambda: None) as caught:
            hub.linger(lambda: bool(caught))
        return 0


def _run(
    hub: Hub, folder: Folder, output: Output, save_every: float, network: str, launched: Settings
) -> int:
    membership, first_round = hub.membership, hub.telemetry.curve.rounds
    hub.overview.notes = overridden(launched, membership.scenario) + scenario_warnings(membership.scenario)
    warn(hub.overview.notes)
    recorder = Recorder(hub, folder, save_every, lambda: Checkpoint.of(hub, network, launched).write(folder))
    snapshots = Snapshots(folder, save_every)
    hub.observers += [recorder, RollCall(hub)]
    hub.overview.referee.listeners.append(snapshots)

    def wind_up() -> None:
        snapshots.close()
        is_idle = not hub.has_ended and hub.telemetry.curve.rounds == first_round
        if membership.phase != "running" or (is_idle and (folder.path / "summary.json").exists()):
            raise click.Abort  # nothing has been gathered, and an earlier summary knows more than we do
        recorder.save()

    def close_the_books(_: object) -> None:
        """Only once the results are on disk, or a power cut in between would leave an ended run without."""
        if hub.has_ended:  # else the agents carry on, and we may be back
            Checkpoint.of(hub, network, launched, ended=True).write(folder)
            hub.dismiss()

    return conduct(hub, folder, output, wind_up, close_the_books)
