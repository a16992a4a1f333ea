"""Test the commands of docs/guides/show.md, in a network namespace with a virtual microphone."""

import contextlib
import shlex
from pathlib import Path

import pytest
from rigs.guide import is_printed, steps
from rigs.hosts import Hosts
from rigs.page import dashboard
from rigs.sound import PulseCards
from rigs.voice import RATE, headless, spoken
from support import command, require

pytestmark = pytest.mark.system


def test_showing_it_to_a_room_goes_as_the_guide_says():
    require("ip", "nsenter", "espeak-ng", root=True)
    talk, report, replay, microphone = steps("show.md")

    def typed(step):
        program, *words = shlex.split(step.typed)
        assert program == "dqalms"
        return dashboard(*words, port=None, env=headless(cards))

    def follow():
        with typed(talk) as board:
            board.await_status(lambda status: status["iteration"] > 0, "the network to start")
            board.change("talk", step=1)
            board.await_status(lambda status: status["talk"]["holds"], "the first tick")
            board.stop()
        printed = command(*shlex.split(report.typed)).stderr
        assert all(is_printed(line, printed) for line in report.shown)
        assert Path("talk.pdf").read_bytes().startswith(b"%PDF")
        with typed(replay) as board:
            board.await_status(lambda status: status["talk"]["step"] == 1, "the talk to give itself")
        cards.play("card1", speech := spoken("de+m3"), speech, 60)
        with typed(microphone) as board:
            board.await_status(lambda status: (status["msd_db"] or 0) < -12, "the voice to teach it")

    with contextlib.closing(Hosts()) as hosts, PulseCards(rate=RATE) as cards:
        with (cards.folder / "asound.conf").open("a") as alsa:
            alsa.write("pcm.!default card1\n")
        hosts.call("laptop", follow)
