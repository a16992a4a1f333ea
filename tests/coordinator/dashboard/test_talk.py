"""Test the guided talk, the page's explanations and the QR code, in Chromium."""

import contextlib
import io
import re

import matplotlib.image
import numpy as np
import pytest
import segno
from playwright.sync_api import expect
from rigs.hosts import Hosts
from rigs.page import PHONE, ROOM, chromium, dashboard, press, smallest_type, visiting
from support import require

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("talk")]

DEMO = ("demo", "--no-open", "--timeout", 30)
VICTIM, FAULTY = "agent-04", "agent-19"


def running(status):
    return {agent["name"]: agent for agent in status["agents"] if agent["state"] == "running"}


def error_db(agents):
    levels = [np.nan if agent["msd_db"] is None else agent["msd_db"] for agent in agents]
    return 10 * np.log10(np.mean(10 ** (np.array(levels) / 10)))


def hearers(status, name):
    return [each for other, each in running(status).items() if other != name and name in each["weights"]]


def trust(status, name):
    return max(each["weights_in_force"][name] for each in hearers(status, name))


def is_connected(status):
    agents, reached = running(status), {"agent-01"}
    for _ in agents:
        reached |= {other for name in reached & agents.keys() for other in agents[name]["weights"]}
    return reached == agents.keys()


# Each step's algorithm, bits and number of agents, and its claim in the status's own figures. Over 60
# filters, theory has the paper's network at −16 dB alone, at −26 to −24 with 3 bits, and −16 to −12 with 1.
CLAIMS = {
    1: ("dqa-lms", 3, 20, lambda s: -19 < s["msd_db"] < -10 and not hearers(s, "agent-01")),
    2: ("dqa-lms", 3, 20, lambda s: s["msd_db"] < -21),
    3: ("dqa-lms", 1, 20, lambda s: s["msd_db"] > -18 and s["adc_power_watts"] < 0.26 * 31.6e-6),
    4: ("dqa-lms", 1, 20, lambda s: s["msd_db"] > -18 and s["disagreement_db"] < s["msd_db"] - 6),
    5: ("vanvleck", 1, 20, lambda s: s["msd_db"] < -20),
    6: ("vanvleck", 1, 19, lambda s: s["msd_db"] < -20 and VICTIM not in running(s) and is_connected(s)),
    7: ("dqa-lms", 3, 19, lambda s: error_db(hearers(s, FAULTY)) > -21 and trust(s, FAULTY) > 0.1),
    8: ("dqa-lms", 3, 19, lambda s: error_db(hearers(s, FAULTY)) < -21 and trust(s, FAULTY) < 0.02),
}


def await_claim(board, step):
    algorithm, bits, count, claim = CLAIMS[step]

    def is_true(status):
        agents = running(status).values()
        return (
            (status["talk"]["step"], status["algorithm"]) == (step, algorithm)
            and [(agent["bits"], agent["epoch"]) for agent in agents] == [(bits, status["epoch"])] * count
            and status["talk"]["holds"]
            and claim(status)
        )

    return board.await_status(is_true, f"the claim of step {step}")


def extent(page):
    return page.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]")


def test_each_steps_claim_comes_true_forwards_and_back_and_reads_from_the_last_row(browser):
    with dashboard(*DEMO) as board, visiting(browser, board.link, **ROOM) as page:

        def arrive_at(step):
            says = await_claim(board, step)["talk"]["says"]
            expect(page.locator("#says")).to_have_text(says)
            expect(page.locator("#proof")).to_contain_text("✓")
            assert extent(page) == [1280, 720]
            assert smallest_type(page, "#says") >= 28
            assert 17 <= smallest_type(page, "#curve text, #taps text, #proof, h2") < 28
            return says

        page.get_by_role("button", name="Guided talk").click()
        for step in range(1, 8):
            arrive_at(step)
            page.get_by_role("button", name="Next").click()
        says = arrive_at(8)
        expect(page.locator(".node.odd")).to_have_attribute("data-name", FAULTY)
        with visiting(browser, board.url, **PHONE) as phone:
            expect(phone.locator("#says")).to_have_text(says)
            expect(phone.locator("#lead")).to_be_hidden()
            assert extent(phone)[0] == 390
        for step in range(7, 0, -1):
            page.keyboard.press("PageUp")  # as a presenter's clicker does
            arrive_at(step)
        page.get_by_role("button", name="End talk").click()
        expect(page.locator("#controls")).to_be_visible()


def test_the_page_explains_itself_and_its_controls_turn_the_graph_from_a_spoiled_sensor(browser):
    with (
        dashboard(*DEMO, "--nodes", 4, "--sample-rate", 200) as board,
        visiting(browser, board.link, ["400"], **ROOM) as page,
    ):
        expect(page.locator("#intro")).to_contain_text(re.compile("4 small devices.*3-bit.*lower is better"))
        for panel in page.locator("main .card").all():
            panel.locator(".explain").click()
            expect(page.locator(":popover-open h2")).to_be_visible()
            page.keyboard.press("Escape")
        assert page.locator("main .card").count() == page.locator("[popover][id^=about]").count()
        names = page.locator("#curve > text:is(.alone, .predicted, .perfect)")
        expect(names).to_have_text(["full resolution", "predicted", "no cooperation"])  # from the bottom up
        assert smallest_type(page, "#curve text") >= 14

        page.get_by_role("button", name="Guided talk").click()
        expect(page.locator("#talk-refusal")).to_contain_text("needs 5 to 100 agents")

        press(page, "sensor", "inverted")
        board.await_status(lambda s: error_db(hearers(s, "agent-01")) > -12, "the fault to spread")
        expect(page.locator("#talk-refusal")).to_be_hidden()
        press(page, "adaptive", "on")
        board.await_status(lambda s: error_db(hearers(s, "agent-01")) < -15, "the others to recover")
        expect(page.locator('#links .idle[data-link^="1-"]')).to_have_count(3)
        press(page, "sensor", "working")
        expect(page.locator("#links .idle")).to_have_count(0)


def test_restarts_and_the_step_in_force_are_shown(browser):
    with (
        dashboard(*DEMO, "--nodes", 2, "--sample-rate", 200, "--bits", "full") as board,
        visiting(browser, board.link, **ROOM) as page,
    ):
        expect(page.locator("#state")).to_have_text("Live")
        page.locator("#step-size").press("End")
        status = board.await_status(
            lambda s: any(a["restarts"] for a in s["agents"]), "a step of 1 to blow up"
        )
        assert [a["step_in_force"] for a in status["agents"]] == [
            0.25 ** a["restarts"] for a in status["agents"]
        ]
        expect(page.locator("#step-in-force")).to_contain_text(re.compile(r"In force: 0\.\d+.*blew up"))
        expect(page.locator("#agents .slowed").first).to_contain_text("↻")
        expect(page.locator("#warnings")).to_contain_text("blew up and restarted")
        board.change("settings", step_size=0.01)
        expect(page.locator("#step-in-force")).to_have_text("")
        assert [agent["step_in_force"] for agent in board.await_agents(2)["agents"]] == [0.01, 0.01]


def test_beyond_loopback_the_page_shows_a_qr_code_of_the_link_by_which_a_phone_watches():
    require("chromium", "ip", "nsenter", root=True)

    def watch(link):
        # Over plain HTTP beyond loopback, Chromium reports that it ignores this header.
        with chromium() as browser, visiting(browser, link, ["Cross-Origin-Opener-Policy"], **PHONE) as phone:
            expect(phone.locator("#state")).to_have_text("Live")
            expect(phone.locator("#access")).to_have_text("View only")
            expect(phone.locator(".node.running")).to_have_count(1)

    def lecture():
        hosts.add_docker0("laptop")
        with (
            dashboard(*DEMO, "--nodes", 1, port="0.0.0.0:0") as board,
            chromium() as browser,
            visiting(browser, board.link, color_scheme="dark", **ROOM) as page,
        ):
            link = f"http://{hosts.address('laptop')}:{board.port}/"
            assert f"View only: {link}\n" in board.log()
            page.locator("#invite").click()
            expect(page.locator("#invitation p")).to_have_text(link)
            expect(code := page.locator("#invitation img")).to_have_js_property("complete", True)
            picture = matplotlib.image.imread(io.BytesIO(code.screenshot()))[..., 0]
            modules = np.array(list(segno.make_qr(link).matrix_iter()), bool)
            centres = ((np.arange(len(modules)) + 0.5) * len(picture) / len(modules)).astype(int)
            assert np.array_equal(picture[np.ix_(centres, centres)] < 0.5, modules)
            hosts.call("phone", lambda: watch(link))

    with contextlib.closing(Hosts()) as hosts:
        hosts.call("laptop", lecture)
