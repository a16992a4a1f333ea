"""Test the commands of docs/guides/show.md, in a network namespace with a virtual microphone."""

import contextlib
from pathlib import Path

import pytest
from rigs.guide import steps
from rigs.hosts import Hosts
from rigs.page import dashboard
from rigs.sound import PulseCards
from rigs.voice import RATE, headless, spoken
from support import command, require

pytestmark = pytest.mark.system


def test_rehearsing_and_then_giving_the_talk_goes_as_the_guide_says_and_loses_no_results():
    require("ip", "nsenter", "espeak-ng", root=True)
    rehearsal, talk, find_folder, report, replay, microphone = steps("guides/show.md")

    def words(step):
        script = f"{find_folder.typed}; printf '%s\\n' {step.typed}"
        program, *rest = command("/bin/sh", "-c", script).stdout.splitlines()
        assert program == "dqalms"
        return rest

    def typed(step):
        return dashboard(*words(step), port=None, env=headless(cards))

    def give(step, slide):
        with typed(step) as board:
            board.await_status(lambda status: status["iteration"] > 0, "the network to start")
            board.change("talk", step=slide)
            board.await_status(lambda status: status["talk"]["holds"], "the tick")
            board.stop()
        return max(Path("results").iterdir())

    def follow():
        first = give(rehearsal, slide=2)
        rehearsed = {path: path.read_bytes() for path in first.iterdir()}
        second = give(talk, slide=1)
        for _ in range(2):
            assert command("dqalms", *words(report)).returncode == 0
        assert (second / "talk.pdf").read_bytes().startswith(b"%PDF")
        assert first / "changes.json" in rehearsed
        assert {path: path.read_bytes() for path in first.iterdir()} == rehearsed
        with typed(replay) as board:
            board.await_status(lambda status: status["talk"]["step"] == 1, "the talk to be replayed")
        cards.play("card1", speech := spoken("de+m3"), speech, 60)
        with typed(microphone) as board:
            board.await_status(lambda status: (status["msd_db"] or 0) < -12, "the voice to teach it")

    with contextlib.closing(Hosts()) as hosts, PulseCards(rate=RATE) as cards:
        with (cards.folder / "asound.conf").open("a") as alsa:
            alsa.write("pcm.!default card1\n")
        hosts.call("laptop", follow)
