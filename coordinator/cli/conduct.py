"""Seeing a run through, in the simulator or on sockets: progress, Ctrl-C, and the results."""

import contextlib
import signal
import time
from collections.abc import Callable
from contextlib import AbstractContextManager

import click

from dqalms.errors import InputError, RunError
from dqalms.loading.prepared import Prepared
from dqalms.results.outcome import Outcome
from dqalms.simulator import Simulation

from ..hub.hub import Hub
from ..hub.starting import local_network
from ..store.folder import Folder
from ..store.recorder import Recorder
from .narrator import Narrator
from .options import Output
from .terminal import catching_signals, conclude, decibel_text, progress_bar, warn

SAVE_EVERY = 1.0

sockets_option = click.option(
    "--sockets", is_flag=True, help="Run agent processes over TCP, not the simulator."
)

# Something that runs beside a hub for as long as it does, such as the dashboard.
Companion = Callable[[Hub], AbstractContextManager[object]]


def run_locally(
    prepared: Prepared,
    output: Output,
    command: str,
    timeout: float | None = None,
    companion: Companion | None = None,
    after: Callable[[Outcome], None] = lambda _: None,
) -> int:
    with output.folder(command).released_if_unused() as folder, contextlib.ExitStack() as stack:
        hub = stack.enter_context(local_network(prepared, timeout))
        if companion is not None:
            stack.enter_context(companion(hub))
        warn(hub.overview.notes)
        hub.observers.append(Recorder(hub, folder, SAVE_EVERY))
        return conduct(hub, folder, output, stack.close, after)


def conduct(
    hub: Hub,
    folder: Folder,
    output: Output,
    wind_up: Callable[[], None],
    after: Callable[[Outcome], None],
) -> int:
    """Runs the hub, calls `wind_up`, writes the results and calls `after`. The exit status."""
    with interruptible(hub) as caught:
        try:
            follow(hub)
        except (RunError, InputError) as error:
            if hub.telemetry.curve.rounds:
                folder.write_result(hub.overview.result("failed"))
                kind = RunError if isinstance(error, RunError) else InputError
                raise kind(f"{error}; what was gathered is in {folder.path}") from None
            raise
        result = hub.overview.result(hub.status)
        # For a service manager, stopping an endless run is its normal end, even before it has begun.
        stopped = caught == [signal.SIGTERM] and result.scenario.iterations == "endless"
        try:
            wind_up()
        except click.Abort:
            if stopped:
                raise click.exceptions.Exit(0) from None
            raise
        status = conclude(result, folder, output, hub.overview.notes, lambda: after(result))
    return 0 if stopped else status


def follow(hub: Hub, label: str = "") -> None:
    """Runs the hub under a progress bar."""
    membership = hub.membership
    due = 0.0

    def show(now: float) -> None:
        nonlocal due
        scenario = membership.scenario
        if now >= due:
            due = now + 0.2
            msd, fit = hub.overview.accuracy()
            remark = f"MSD {decibel_text(msd)}" if msd is not None else f"tracking fit {decibel_text(fit)}"
            if (judgement := hub.overview.referee.judgement) is not None:
                remark = f"response {judgement.verdict}, {remark}"
            remark = remark if membership.phase == "running" else membership.phase
            # Until the agents' inputs are known, an endless run may pass for a finite one.
            has_end = scenario.iterations != "endless" and membership.phase != "gathering"
            update(membership.round, scenario.rounds if has_end else None, f"{label} {remark}")

    with progress_bar() as update:
        hub.observers += [Narrator(hub, announces=not label), show]
        hub.run()


def simulated(simulation: Simulation, label: str = "") -> Outcome:
    """Runs it under a progress bar, until it ends or is interrupted."""
    began = time.monotonic()
    with interruptible(simulation), progress_bar() as update:
        for done in simulation.steps():
            update(done, simulation.scenario.rounds, label)
    elapsed = time.monotonic() - began
    result = simulation.result()
    result.started_at = time.time() - elapsed
    result.rounds_per_second = simulation.round / max(elapsed, 1e-6)
    return result


def one_of_many(prepared: Prepared, label: str, sockets: bool) -> Outcome:
    """One run of a sweep."""
    if not sockets:
        return simulated(Simulation(prepared), label)
    result = unrecorded(prepared, lambda hub: follow(hub, label))
    result.judge()
    return result


def unrecorded(prepared: Prepared, run: Callable[[Hub], None]) -> Outcome:
    """A run on local agents, of which nothing is written while it lasts."""
    with local_network(prepared) as hub, interruptible(hub):
        hub.observers.append(lambda _: hub.telemetry.mark_saved())  # so that the agents need not keep it
        run(hub)
        return hub.overview.result(hub.status)


def interruptible(work: Hub | Simulation) -> AbstractContextManager[list[int]]:
    return catching_signals(lambda: setattr(work, "status", "interrupted"))
