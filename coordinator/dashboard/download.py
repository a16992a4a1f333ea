"""The results so far, as a zipped results folder."""

import copy
import io
import tempfile
import zipfile
from pathlib import Path

from dqalms.errors import InputError
from dqalms.results.outcome import Outcome

from ..hub.hub import Hub
from ..hub.journal import Journal
from ..store.changes import write_changes
from ..store.folder import Folder


def result_so_far(hub: Hub) -> tuple[Outcome, Journal | None]:
    """On the hub's thread. The hub's later work leaves them as they are."""
    if not hub.telemetry.curve.rounds:
        raise InputError("there are no results yet: wait until the run has begun")
    return hub.overview.snapshot(hub.status, is_detailed=True), copy.deepcopy(hub.overview.journal)


def zipped(result: Outcome, journal: Journal | None) -> bytes:
    """Written afresh, so that nothing else in the run's own folder can slip in."""
    data = io.BytesIO()
    with tempfile.TemporaryDirectory() as name, zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        folder = Folder(Path(name))
        folder.write_result(result, figure=True)
        if journal is not None:
            write_changes(folder, journal)
        for path in sorted(Path(name).iterdir()):
            archive.write(path, path.name)
    return data.getvalue()
