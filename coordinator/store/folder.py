"""A results folder. Earlier results are never overwritten unasked."""

import contextlib
import csv
import io
import itertools
import json
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dqalms.durable import unused_name, write_whole
from dqalms.errors import InputError, RunError
from dqalms.host.filesystem import check_writable
from dqalms.host.locks import Unlock, lock_folder
from dqalms.results.curve import Curve
from dqalms.results.curvefile import CurveFile, cell
from dqalms.results.details import DETAILS_FILE
from dqalms.results.outcome import Outcome
from dqalms.results.response_tables import TABLE_FILES, response_tables
from dqalms.results.summary import summarise
from dqalms.scenario.schema import Scenario
from dqalms.scenario.settings import to_toml

FILES = (
    "summary.json",
    "scenario.toml",
    "curve.csv",
    "estimates.csv",
    DETAILS_FILE,
    "figure.png",
    "response.wav",
    "least_squares.wav",
    *TABLE_FILES,
    "groups.csv",
    "groups.png",
    "changes.json",
    "state.json",
    "state.previous.json",
)


class FileHeld(RunError):
    """As Windows refuses to replace a file that a spreadsheet or a player has open."""


def write_failure(path: Path, error: Exception) -> RunError:
    cause = f"cannot write {path} ({getattr(error, 'strerror', None) or error})"
    if isinstance(error, PermissionError):
        return FileHeld(f"{cause}: close any program that has it open, or check its permissions")
    return RunError(f"{cause}: free some space")


def as_json(document: object) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def as_csv(rows: Iterable[Sequence[object]]) -> bytes:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def safe(value: object) -> object:
        if isinstance(value, str):
            return f"'{value}" if value.startswith(("=", "+", "-", "@")) else value
        return cell(value) if isinstance(value, float) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(safe, row) for row in rows)
    return text.getvalue().encode()


class Folder:
    def __init__(self, path: Path, made: Sequence[Path] = ()) -> None:
        """`made` are the folders that were made for this one, innermost first."""
        self.path, self._made = path, made
        self._curve_file = CurveFile(path / "curve.csv")
        self._outdated: list[str] = []
        self._unlock: Unlock | None = None

    @staticmethod
    def claim(
        out: Path | None, command: str, overwrite: bool = False, files: Sequence[str] = FILES
    ) -> "Folder":
        """`out`, or else a new folder under results/."""
        stem = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
        fresh = (Path("results", stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
        for path in fresh if out is None else [out]:
            try:
                made = [folder for folder in (path, *path.parents) if not folder.exists()]
                path.mkdir(parents=True, exist_ok=out is not None)
                folder = Folder(path, made).locked()
                if not overwrite and any((path / name).exists() for name in files):
                    raise InputError(f"{out} already holds results: choose another --out, or add --overwrite")
                folder._outdated = list(files)
                check_writable(path)  # find out now, not after the run
                return folder
            except OSError as error:
                if out is not None or not isinstance(error, FileExistsError):
                    raise InputError(
                        f"cannot write to {path} ({error.strerror}): choose another --out"
                    ) from None
        raise AssertionError("there is always another name")

    def locked(self) -> "Folder":
        """Ours until this process ends, however it ends."""
        try:
            self._unlock = lock_folder(self.path)
        except BlockingIOError:
            raise InputError(f"another run is writing to {self.path}: choose another --out") from None
        except OSError:
            pass  # a folder that takes no lock at all is no reason to refuse the run
        return self

    def unlock(self) -> None:
        if self._unlock is not None:
            self._unlock()
            self._unlock = None

    @contextlib.contextmanager
    def released_if_unused(self) -> Iterator["Folder"]:
        """A command that fails before it has anything to keep leaves no empty folder."""
        try:
            yield self
        except BaseException:
            with contextlib.suppress(OSError):
                self.unlock()  # the lock may be a file in it
                for folder in self._made:
                    folder.rmdir()
            raise

    def write(self, name: str, data: bytes | str) -> None:
        try:
            self._clear()
            write_whole(self.path / name, data.encode() if isinstance(data, str) else data)
        except OSError as error:
            raise write_failure(self.path / name, error) from None

    def write_curve(self, curve: Curve, scenario: Scenario) -> None:
        self._clear()
        self._curve_file.update(curve, scenario)

    def write_scenario(self, scenario: Scenario) -> None:
        self.write("scenario.toml", to_toml(scenario))

    def write_result(self, result: Outcome, figure: bool = False) -> dict[str, Any]:
        """Everything; returns the summary. If a file cannot be replaced, all goes to a folder inside."""
        try:
            return self._write_all(result, figure)
        except (FileHeld, PermissionError) as error:
            failure = error if isinstance(error, FileHeld) else write_failure(Path(error.filename), error)
        spare = Folder(unused_name(self.path / "rescued"))
        try:
            spare.path.mkdir()
        except OSError:
            raise failure from None
        spare._write_all(result, figure)
        raise FileHeld(f"{failure}; the whole results are in {spare.path}")

    def _write_all(self, result: Outcome, figure: bool) -> dict[str, Any]:
        self.write_scenario(result.scenario)
        self.write_curve(result.curve, result.scenario)
        summary = self.write_findings(result)
        if figure:
            from dqalms.results.saved import SavedRun

            from ..figures.groups import draw_groups
            from ..figures.runs import draw_run

            run = SavedRun.load(self.path)
            draw_run(run).savefig(self.path / "figure.png")
            if len(run.groups) > 1:
                draw_groups(run).savefig(self.path / "groups.png")
        return summary

    def write_findings(self, result: Outcome) -> dict[str, Any]:
        """The summary, which it returns, the estimates and the responses. Older pictures would belie them."""
        result.judge()
        summary = summarise(result)
        self.write("summary.json", as_json(summary))
        for name in ("figure.png", "groups.png", DETAILS_FILE, *["groups.csv"] * (len(result.groups) == 1)):
            (self.path / name).unlink(missing_ok=True)
        if result.details is not None:
            self.write(DETAILS_FILE, result.details.packed())
        rows = (
            (agent.name, tap, value.real, value.imag)
            for agent in result.present()
            for tap, value in enumerate(agent.estimate.tolist())
        )
        self.write("estimates.csv", as_csv(itertools.chain([("agent", "tap", "real", "imag")], rows)))
        if result.judgement is not None:
            self._write_response(result, summary["delay_samples"], summary["sample_rate"])
        if len(result.groups) > 1:
            taps = (
                (number, tap, value.real, value.imag + 0.0)
                for number, group in enumerate(result.groups, 1)
                for tap, value in enumerate(group.impulse_response.tolist())
            )
            self.write("groups.csv", as_csv(itertools.chain([("group", "tap", "real", "imag")], taps)))
        return summary

    def _clear(self) -> None:
        """Earlier results go only when there is something to put in their place."""
        while self._outdated:
            (self.path / self._outdated[-1]).unlink(missing_ok=True)
            self._outdated.pop()

    def _write_response(self, result: Outcome, delay: int, sample_rate: float | None) -> None:
        for name, table in response_tables(result, delay, sample_rate).items():
            rows = zip(*(column.tolist() for column in table.values()), strict=True)
            self.write(name, as_csv(itertools.chain([list(table)], rows)))
        if sample_rate and any(agent.info.is_audio and agent.info.is_measured for agent in result.agents):
            import soundfile

            for name, answer in (("response.wav", result), ("least_squares.wav", result.least_squares)):
                if answer is not None:
                    response = answer.impulse_response.real.astype(np.float32)
                    soundfile.write(
                        sound := io.BytesIO(), response, round(sample_rate), "FLOAT", format="WAV"
                    )
                    self.write(name, sound.getvalue())
