"""Test that the dashboard's download describes its run, and that the run's changes can be replayed."""

import json
import zipfile
from pathlib import Path

import pytest
from rigs.page import dashboard
from support import ROOT, command, refusal, wait_until

import dqalms
from dqalms.theory.prediction import prediction_for

pytestmark = pytest.mark.slow

DEMO = ("demo", "--no-open", "--timeout", 30)
STORED = ROOT / "tests/stored/talk-1.zip"


def download(board, name):
    Path(name).write_bytes(board.request("/api/results.zip")[2])
    return dqalms.load_result(name), json.loads(zipfile.Path(name, "changes.json").read_text())["changes"]


def test_a_download_has_the_agents_that_are_there_and_their_prediction_and_can_be_run_again():
    with dashboard(*DEMO, "--nodes", 3, "--topology", "ring", "--sample-rate", 100) as board:
        board.await_agents(3)
        for count in (4, 5):
            board.change("add")
            board.await_agents(count)
        board.change("kill", agent="agent-02")
        board.await_agents(4)
        board.change("settings", bits=2)
        begins = int(board.change("new-system")["done"].split()[-1].replace(",", ""))
        board.await_status(lambda status: status["iteration"] > begins + 100, "the new system")
        shown = wait_until(lambda: board.get("view")["prediction"]["msd_db"], "the prediction")
        run, changes = download(board, "talk.zip")
    assert "4 agents" in repr(run)
    assert run.summary["predicted_msd_db"] == pytest.approx(shown, abs=0.01)
    assert prediction_for(run.scenario).steady_state_msd_db == pytest.approx(shown, abs=0.01)
    assert [change["action"] for change in changes] == ["add", "add", "kill", "settings", "new-system"]
    assert command("dqalms", "report", "talk.zip").returncode == 0

    with dashboard(*DEMO, "talk.zip", "--out", "again") as board:
        board.await_status(lambda status: not status["changes_to_replay"], "the replay")
        agents = board.await_agents(4)["agents"]
        board.stop()
    assert [(each["number"], each["bits"]) for each in agents if each["state"] == "running"] == [
        (number, 2) for number in (1, 3, 4, 5)
    ]
    made = json.loads(Path("again/changes.json").read_text())["changes"]
    assert [change | {"at": 0} for change in made] == [change | {"at": 0} for change in changes]
    assert all(again["at"] >= first["at"] for again, first in zip(made, changes, strict=True))


def test_a_stored_talk_is_given_again():
    with dashboard(*DEMO, STORED) as board:
        status = board.await_status(lambda status: not status["changes_to_replay"], "the replay")
    assert (status["talk"]["title"], {agent["bits"] for agent in status["agents"]}) == ("Fewer bits", {1})


@pytest.mark.parametrize(
    ("text", "reason"),
    [("[", "damaged"), ("[]", "damaged"), ('{"format": 1}', "damaged"), ('{"format": 2}', "upgrade dqalms")],
)
def test_a_journal_that_cannot_be_read_is_refused_by_its_name_in_the_zip(text, reason):
    with zipfile.ZipFile("bad.zip", "w") as archive:
        archive.writestr("summary.json", "{}")
        archive.writestr("changes.json", text)
    said = refusal("demo", "--no-open", "bad.zip")
    assert "bad.zip/changes.json" in said and reason in said
