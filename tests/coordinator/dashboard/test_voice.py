"""Test that `dqalms demo --device` learns from speech, through the real PortAudio."""

import pytest
from rigs.voice import spoken, taught

pytestmark = pytest.mark.system


@pytest.mark.parametrize(("voice", "options"), [("en-gb", ()), ("fr+f4", ("--seed", 1))])
def test_ten_seconds_of_speech_at_a_cards_own_rate_teach_the_filter(voice, options):
    before, after = taught(spoken(voice), *options)
    assert before["msd_db"] in (None, pytest.approx(0))  # silence teaches nothing
    assert after["msd_db"] < -12
    assert [agent["input"]["kind"] for agent in after["agents"]] == ["microphone"]
