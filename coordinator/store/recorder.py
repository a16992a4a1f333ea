"""Keep a results folder up to date while its run is in progress, and write little enough for an SD card."""

import shutil
import time

from dqalms.errors import RunError
from dqalms.results.files import FINDING_FILES, finding_files, setting_files
from dqalms.results.folder import ResultsFolder, write_failure
from dqalms.results.result import make_result
from dqalms.results.state import Findings, RunState
from dqalms.results.warnings import collect_warnings

from ..core.coordinator import Coordinator

# These times are in seconds.
CHECK_INTERVAL = 1.0  # between looks at the folder and its disk, and between attempts after a failure
STATE_INTERVALS = (1.0, 600.0)  # the shortest and the longest, for the curve and the checkpoint
FINDINGS_INTERVALS = (5.0, 3600.0)  # the same for the summary, the estimates and the responses
HEAD_START = 150.0  # a run may spend this much of its budget at the start, when it learns fastest
# These rates, in bytes a second, add up to 73 MB a day.
STATE_RATE, FINDINGS_RATE = 700, 150
NEWS_BURST = 20  # saves that news may cause in quick succession


class SaveSchedule:
    """Decides when to save, so that the saves stay within a budget of bytes a second. It does no I/O.

    News, such as a new warning, is saved at once. If news is frequent, its saves are limited by a second
    budget of the same size.
    """

    def __init__(self, rate: float, intervals: tuple[float, float], now: float) -> None:
        self._rate, (self._shortest, self._longest) = rate, intervals
        self._due_at = self._news_due_at = now
        # The times up to which the regular saves, and those caused by news, have used up their budgets.
        self._budget_used_until, self._news_budget_used_until = now - HEAD_START, now

    def is_due(self, now: float, has_news: bool) -> bool:
        return now >= self._due_at or (has_news and now >= self._news_due_at)

    def record(self, now: float, size: int) -> None:
        """Record that `size` bytes were saved."""
        interval = min(max(size / self._rate, self._shortest), self._longest)
        if now >= self._due_at:
            self._budget_used_until = max(self._budget_used_until, now - HEAD_START) + interval
            self._due_at = min(max(self._budget_used_until, now + self._shortest), now + interval)
        else:
            self._news_budget_used_until = max(self._news_budget_used_until, now) + interval
            self._news_due_at = self._news_budget_used_until - NEWS_BURST * interval
            self._due_at = now + interval


class Recorder:
    """An observer that saves the run to disk, and only then lets the agents discard their scores.

    A failed save never stops the network. It becomes a warning in the status, and is tried again.
    """

    def __init__(self, coordinator: Coordinator, folder: ResultsFolder, every: float | None = None) -> None:
        """Save every `every` seconds or, by default, as often as the size of the files allows."""
        self._coordinator, self._status, self._folder = coordinator, coordinator.status, folder
        now, at_least = time.monotonic(), max(every or 0, FINDINGS_INTERVALS[0])
        self._schedule = SaveSchedule(STATE_RATE, (every, every) if every else STATE_INTERVALS, now)
        self._findings_schedule = SaveSchedule(
            FINDINGS_RATE, (at_least, at_least) if every else FINDINGS_INTERVALS, now
        )
        self._is_automatic = every is None
        self._started_at = self._saved_at = self._next_check_at = now
        self._is_failing = self._was_full = False
        self._saved_epoch, self._saved_size = -1, 0
        self._saved_settings: object = None  # the scenario and the number of changes that were last written
        self._saved_diagnosis: object = None  # the verdict, the warnings' codes and the agents' states
        self._pending_findings: list[tuple[str, bytes]] | None = None

    def __call__(self, now: float) -> None:
        if self._status.phase != "running":
            self._started_at = now  # the run's age counts from its first round
            return
        # A young run learns fastest, so it is also saved each time that its age has grown by half.
        has_aged = self._is_automatic and now - self._saved_at > max(
            1, (self._saved_at - self._started_at) / 2
        )
        has_news = has_aged or self._status.epoch != self._saved_epoch
        is_due = not self._is_failing and self._schedule.is_due(now, has_news)
        if now >= self._next_check_at:
            self._next_check_at = now + CHECK_INTERVAL
            is_due = is_due or self._is_failing or self._is_at_risk()
        if is_due or (self._pending_findings and not self._is_failing):
            self.save(includes_state=is_due)

    def prepare_findings(self, state: RunState, findings: Findings) -> None:
        """Make the files of the results so far if they are due, so that a copy of the folder is complete.

        The validator calls this on its own thread, and the next save writes the files.
        """
        diagnosis = (
            findings.validation and findings.validation.verdict,
            {(each.code, each.agent) for each in collect_warnings(state, findings)},
            [(agent.name, agent.state) for agent in state.agents],
        )
        has_news = diagnosis != self._saved_diagnosis
        is_missing = not self._is_failing and not (self._folder.path / "summary.json").exists()
        if is_missing or self._findings_schedule.is_due(time.monotonic(), has_news):
            self._saved_diagnosis = diagnosis
            self._pending_findings = list(finding_files(make_result(state, findings)))

    def save(self, includes_state: bool = True) -> None:
        folder, now = self._folder, time.monotonic()
        try:
            before = folder.bytes_written
            folder.write_curve(self._status.curve, self._status.scenario)
            if includes_state:
                self._write_state()
                self._saved_epoch, self._saved_size = self._status.epoch, folder.bytes_written - before
                self._schedule.record(now, self._saved_size)
                self._saved_at = now
                self._coordinator.mark_saved()
                before = folder.bytes_written
            if files := self._pending_findings:
                folder.write_all(files, FINDING_FILES)
                self._findings_schedule.record(now, folder.bytes_written - before)
                if self._pending_findings is files:
                    self._pending_findings = None
        except (OSError, RunError) as error:
            failure = write_failure(folder.path, error) if isinstance(error, OSError) else error
            self._coordinator.report_saving(str(failure), folder.was_recreated)
            self._is_failing = True
        else:
            self._coordinator.report_saving(None, folder.was_recreated)
            self._is_failing = False

    def _write_state(self) -> None:
        folder, scenario, journal = self._folder, self._status.scenario, self._status.journal
        settings = scenario, len(journal.changes) if journal else 0
        if settings != self._saved_settings or not (folder.path / "scenario.toml").exists():
            folder.write_all(setting_files(scenario, journal, folder.path))
            self._saved_settings = settings
        if not self._coordinator.owns_agents:  # only agents that outlive the coordinator can be resumed
            self._coordinator.checkpoint().write(folder)

    def _is_at_risk(self) -> bool:
        """Return whether the last save has gone, or the next may fail. Neither test writes to the disk."""
        try:
            is_full = shutil.disk_usage(self._folder.path).free < self._saved_size
        except OSError:
            return True
        has_filled, self._was_full = is_full and not self._was_full, is_full
        return has_filled or not self._folder.is_in_place or not (self._folder.path / "curve.csv").exists()
