"""Find and restore the earlier run that a restarted `serve` continues. A damaged file never stops it."""

import contextlib
import logging
import shutil
from pathlib import Path

from dqalms.durable import rename_as_damaged, unused_name
from dqalms.errors import InputError
from dqalms.platform.filesystem import rename
from dqalms.results.curve import restore_curve
from dqalms.results.files import RESULT_FILES
from dqalms.results.folder import ResultsFolder
from dqalms.results.journal import read_journal
from dqalms.results.reading import read_result
from dqalms.wire.keys import write_private

from ..core.checkpoint import STATE_FILES, Checkpoint, DamagedState
from ..core.coordinator import Coordinator

log = logging.getLogger(__name__)


class LastRunPointer:
    """A file beside the coordinator's key that holds the path of the results folder of a token's
    latest run.
    """

    def __init__(self, state_dir: Path, network: str) -> None:
        self._path, self.network = state_dir / f"{network}.results", network

    def read(self) -> Path | None:
        if not self._path.exists():
            return None
        text = self._path.read_text(encoding="utf-8", errors="replace")
        if text.isprintable() and Path(text).is_absolute():
            return Path(text)
        log.warning(
            "The file that names the last run's folder was damaged, and was moved to %s.",
            rename_as_damaged(self._path),
        )
        return max(Path("results").resolve().glob("serve-*"), default=None)  # the folders' names sort by date

    def write(self, folder: ResultsFolder) -> None:
        write_private(self._path, str(folder.path.resolve()).encode())


def resume_earlier_run(
    coordinator: Coordinator, out: Path | None, last_run: LastRunPointer, even_if_ended: bool
) -> ResultsFolder | None:
    """Restore this token's earlier run into the coordinator and return its folder, or None to start a new
    run.
    """
    remembered = last_run.read()
    if (path := out or remembered) is None or not path.is_dir():
        return None
    folder = ResultsFolder(path).locked()
    had_state = any((path / name).exists() for name in STATE_FILES)
    if (checkpoint := _newest_state(path)) is None and had_state:
        log.warning("No saved state could be read, so a new run begins.")
    if checkpoint is None and out is not None and (had_state or path.resolve() == remembered):
        _move_results_aside(path)
    if checkpoint and checkpoint.network == last_run.network and (even_if_ended or not checkpoint.ended):
        if checkpoint.was_launched_with(coordinator.status.settings):
            journal = None
            with contextlib.suppress(InputError):
                journal = read_journal(path, home=path)
            coordinator.restore(checkpoint, journal)
            _restore_curve(coordinator, path / "curve.csv", checkpoint.curve_rounds)
            if checkpoint.ended:
                with contextlib.suppress(InputError):
                    coordinator.status.result = read_result(path)
            return folder
        if out is not None:
            raise InputError(f"the run in {path} has other settings: repeat those, or choose another --out")
    folder.unlock()
    return None


def _newest_state(path: Path) -> Checkpoint | None:
    for name in STATE_FILES:
        try:
            if (checkpoint := Checkpoint.read(path, name)) is not None:
                return checkpoint
        except DamagedState:
            log.warning(
                "%s was damaged, and was renamed to %s.", path / name, rename_as_damaged(path / name).name
            )
    return None


def _move_results_aside(path: Path) -> None:
    """Move the results of an earlier run into a subfolder, so that a new run does not replace them."""
    if results := [name for name in RESULT_FILES if (path / name).exists()]:
        earlier = unused_name(path / "earlier")
        earlier.mkdir()
        for name in results:
            rename(path / name, earlier / name)
        log.warning("The results of the last run were moved to %s.", earlier)


def _restore_curve(coordinator: Coordinator, path: Path, rounds: int | None) -> None:
    curve, scenario = coordinator.status.curve, coordinator.status.scenario
    try:
        restore_curve(path, curve, scenario, rounds)
        # Older rounds share rows, and the row that was being written may have been lost.
        if rounds is None or curve.rounds >= rounds - 1:
            return
    except InputError:
        if not path.exists():
            log.warning("%s is missing, so the curve begins again here.", path)
            return
    copy = shutil.copyfile(path, unused_name(path.with_name(f"{path.name}.damaged")))
    kept = scenario.iteration_at(curve.rounds)
    log.warning(
        "%s was damaged, and was renamed to %s. Its first %s iterations are kept.",
        path,
        copy.name,
        f"{kept:,}",
    )
