"""The results so far, as a zipped results folder."""

import io
import tempfile
import zipfile
from pathlib import Path

from dqalms.errors import InputError
from dqalms.results.outcome import Outcome

from ..hub.hub import Hub
from ..store.folder import Folder


def result_so_far(hub: Hub) -> Outcome:
    """On the hub's thread. The hub's later work leaves it as it is."""
    if not hub.telemetry.curve.rounds:
        raise InputError("there are no results yet: wait until the run has begun")
    return hub.overview.snapshot(hub.status, is_detailed=True)


def zipped(result: Outcome) -> bytes:
    """Written afresh, so that nothing else in the run's own folder can slip in."""
    data = io.BytesIO()
    with tempfile.TemporaryDirectory() as name, zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        Folder(Path(name)).write_result(result, figure=True)
        for path in sorted(Path(name).iterdir()):
            archive.write(path, path.name)
    return data.getvalue()
