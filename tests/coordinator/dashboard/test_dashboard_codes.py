"""Test the dashboard of agents that read the codes of real converters."""

import re
from pathlib import Path

import pytest
from playwright.sync_api import expect
from rigs.page import ROOM, chromium, dashboard, visiting
from support import require

SOURCE = """
import numpy as np

def readings():
    rng = np.random.default_rng(0)
    while True:
        x = rng.standard_normal(4096)
        yield x, np.convolve(x, [0.2, 0.7, -0.4, 0.2])[:4096] + 0.05 * rng.standard_normal(4096) > 0
"""


@pytest.mark.system
def test_the_page_says_that_only_the_shape_is_known_and_offers_only_what_suits_codes():
    require("chromium")
    Path("board.py").write_text(SOURCE)
    options = ("--source", "board.py:readings", "--d-thresholds", 0, "--taps", 8, "--no-figure")
    with dashboard("run", *options) as server, chromium() as browser:
        with visiting(browser, server.link, **ROOM) as page:
            expect(page.locator("#accuracy")).to_contain_text(
                re.compile(r"partial\s+shape only"), timeout=60_000
            )
            offered = re.split(r"\s+", page.locator("body").inner_text())
            assert {"vanvleck", "interval-lms"} <= set(offered) and "dqa-lms" not in offered
        refusals = [({"algorithm": "dqa-lms"}, "cannot use the codes"), ({"bits": 3}, "real converters")]
        for request, words in refusals:
            status, answer = server.post("settings", request)
            assert status == 400 and words in str(answer)
        server.change("settings", algorithm="vanvleck")
        later = server.await_agents(1)["iteration"] + 200_000
        status = server.await_status(
            lambda now: now["iteration"] > later and now["is_shape_only"], "vanvleck"
        )
        assert status["algorithm"] == "vanvleck"
