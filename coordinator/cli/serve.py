import contextlib
import logging
import time
from pathlib import Path

import click

from dqalms.errors import InputError
from dqalms.results.advice import scenario_warnings
from dqalms.scenario.settings import Settings
from dqalms.wire.keys import Token, load_key, state_home, write_private
from dqalms.wire.sockets import DEFAULT_PORT, Address

from ..hub.control_port import ControlPort
from ..hub.hub import Hub
from ..hub.membership import Membership
from ..hub.starting import LIVE_TIMEOUT, new_membership
from ..store.checkpoint import Checkpoint
from ..store.folder import Folder
from ..store.recorder import Recorder
from .conduct import SAVE_EVERY, conduct
from .options import Output, Seconds, output_options, reference_option, scenario_options, timeout_option
from .page import Page, dashboard_option
from .terminal import say, warn
from .token import keep_token

log = logging.getLogger(__name__)


@click.command(short_help="Coordinate agents that are started elsewhere.")
@click.option("--listen", default=f"0.0.0.0:{DEFAULT_PORT}", metavar="HOST:PORT", show_default=True)
@click.option(
    "--token-file", type=Path, required=True, metavar="FILE", help="The join token; made if absent."
)
@click.option(
    "--state-dir", type=Path, metavar="DIR", help="Keeps the key.  [default: in ~/.local/state/dqalms]"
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
    timeout: float | None,
    page: Page | None,
    settings: Settings,
    output: Output,
) -> int:
    """Coordinate agents started with `dqalms-agent`. The run begins when --nodes of them have joined.

    Started again with the same token and settings, it takes its agents back and continues its results.
    """
    if settings.get("inputs"):
        raise InputError(
            "serve starts no agents, so it has no inputs: give dqalms-agent --recording or --device"
        )
    membership = new_membership(settings, timeout or LIVE_TIMEOUT)
    address, state_dir = Address.parse(listen), state_dir or state_home() / "coordinator"
    keys = load_key(state_dir)
    with contextlib.ExitStack() as stack:
        port = stack.enter_context(contextlib.closing(ControlPort(keys, address)))
        token = keep_token(token_file, keys, state_dir)
        hub = Hub(membership, settings, port, token)
        folder = stack.enter_context(_folder(hub, token, output, state_dir).released_if_unused())
        if mdns and not port.address.is_loopback:
            from ..hub.announce import Announcer

            stack.enter_context(contextlib.closing(Announcer(token.fingerprint, port.address)))
        say(f"Listening on {port.address}. Agents join with: dqalms-agent --token-file {token_file}")
        if page is not None:
            stack.enter_context(page.showing(hub, state_dir / "dashboard-secret"))
        hub.overview.notes = scenario_warnings(membership.scenario)
        warn(hub.overview.notes)
        recorder = Recorder(
            hub, folder, save_every, lambda: Checkpoint.of(hub, token.fingerprint, settings).write(folder)
        )
        hub.observers += [recorder, _Narrator(membership)]

        def wind_up() -> None:
            if membership.phase != "running":
                raise click.Abort  # nothing has been gathered
            recorder.save()
            if hub.status != "interrupted":  # else the agents carry on, and we may be back
                hub.dismiss()

        return conduct(hub, folder, output, wind_up)


def _folder(hub: Hub, token: Token, output: Output, state_dir: Path) -> Folder:
    """That of this token's unfinished run, which the hub then continues, or else a new one."""
    memo = state_dir / f"{token.fingerprint}.results"
    earlier = output.out or (Path(memo.read_text()) if memo.exists() else None)
    checkpoint = None if earlier is None or output.overwrite else Checkpoint.read(earlier)
    if earlier and checkpoint and checkpoint.network == token.fingerprint and not checkpoint.ended:
        if checkpoint.was_launched_with(hub.settings):
            folder = Folder(earlier).locked()
            checkpoint.restore(hub, folder, time.monotonic())
            say(f"Continuing the run in {earlier}.")
            return folder
        if output.out is not None:
            raise InputError(
                f"the run in {earlier} has other settings: repeat those, or choose another --out"
            )
    folder = output.folder("serve")
    write_private(memo, str(folder.path.resolve()).encode())
    return folder


class _Narrator:
    """Says whom the coordinator is waiting for, and who comes and goes."""

    def __init__(self, membership: Membership) -> None:
        self._membership = membership
        self._joined: list[str] | None = None
        self._last_event = membership.events[-1] if membership.events else None

    def __call__(self, now: float) -> None:
        membership = self._membership
        if membership.phase == "gathering" and (joined := sorted(membership.members)) != self._joined:
            self._joined, nodes = joined, membership.scenario.network.nodes
            names = ", ".join(joined[:8]) + (", ..." if len(joined) > 8 else "") or "nobody yet"
            log.info("Waiting for agents: %d of %d have joined (%s).", len(joined), nodes, names)
        if membership.events and membership.events[-1] is not self._last_event:
            events = list(membership.events)
            told = next((n for n, event in enumerate(events, 1) if event is self._last_event), 0)
            for iteration, what in events[told:]:
                log.info("Iteration %s: %s.", f"{iteration:,}", what)
            self._last_event = events[-1]
