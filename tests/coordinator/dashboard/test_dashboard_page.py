"""Test the dashboard's page in headless Chromium, with real agent processes."""

import contextlib
import http.server
import re
import socket
import subprocess
import threading
import zipfile

import numpy as np
import pytest
from playwright.sync_api import expect
from rigs.page import PHONE, dashboard, press, shown_level, visiting
from support import BIN, ROOT, misalignment_db, vector, wait_until

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("page")]

LIVE = ("--sample-rate", 200, "--timeout", 30)
DEMO = ("demo", "--no-open", *LIVE)


def drawn_heights(page):
    """Return the heights of the network's curve, in pixels from the top."""
    path = page.locator("#curve path.first").get_attribute("d")
    return [float(y) for y in re.findall(r"[ML][\d.]+ ([\d.]+)", path)]


def await_level(page, condition, what):
    wait_until(lambda: condition(shown_level(page)), what, 120)


def test_the_page_shows_the_network_learn_lose_agents_and_recover(browser):
    with (
        dashboard(*DEMO, "--nodes", 5, "--topology", "line", "--bits", 1) as board,
        visiting(browser, board.link) as page,
    ):
        await_level(page, lambda level: level < -8, "the curve to fall")
        assert drawn_heights(page)[-1] > drawn_heights(page)[0] + 20
        expect(page.locator("#curve path.predicted").first).to_be_attached()
        board.await_status(lambda status: status["iteration"] > 600, "dqa-lms to settle")
        stalled = min(level for level in board.get("view")["curves"]["whole"]["network"]["db"] if level)

        press(page, "algorithm", "vanvleck")
        await_level(page, lambda level: level < stalled - 3, "vanvleck to pass dqa-lms's best")
        expect(page.locator("#curve .event text")).to_have_text(["vanvleck"])
        expect(page.locator("#learning .legend")).to_have_text("predicted")  # its line has ended

        page.locator('.node[data-name="agent-03"]').click()
        expect(page.locator("#hits .bar")).to_have_count(2)
        expect(page.locator("#input")).to_contain_text("RMS")
        page.get_by_role("button", name="Kill this agent").click()
        expect(page.locator(".node.lost")).to_have_attribute("data-name", "agent-03")
        expect(page.locator("#links .patch")).to_have_attribute("data-link", "2-4")

        page.get_by_role("button", name="New system").click()
        expect(page.locator("#curve .event text").first).to_have_text("new system")

        def hurt():
            view = board.get("view")
            curve, since = view["curves"]["whole"]["network"], view["events"][-1][0]
            return any(at > since and db > -3 for at, db in zip(curve["iteration"], curve["db"], strict=True))

        wait_until(hurt, "the new system to throw the estimate off")
        await_level(page, lambda level: level < stalled, "the network to recover")


def test_every_control_works_by_keyboard_and_a_refusal_is_shown(browser):
    def tab_to(selector):
        for _ in range(80):
            if page.locator(selector).evaluate("element => element === document.activeElement"):
                return
            page.keyboard.press("Tab")
        pytest.fail(f"Tab never reaches {selector}")

    def use(selector, key, done):
        tab_to(selector)
        page.keyboard.press(key)
        expect(page.locator("#answer")).to_contain_text(done)

    with dashboard(*DEMO, "--nodes", 2) as board, visiting(browser, board.link, ["400"]) as page:
        expect(page.locator("#state")).to_have_text("Live")
        assert page.url == board.url
        page.reload()
        expect(page.locator("#kill")).to_be_enabled()
        use("#bits button:nth-child(2)", "Enter", "2-bit ADC")
        expect(page.locator("#bits [aria-pressed=true]")).to_have_text("2")
        use("#link-bits button:nth-child(4)", "Space", "4-bit links")
        use("#step-size", "ArrowLeft", "step 0.03")
        use("#topology", "ArrowUp", "grid graph")
        use("#own-bits button:last-child", "Enter", "agent-01: full-resolution ADC")
        use("#own-links button", "Enter", "link 1-2 cut")
        expect(page.locator("#warnings")).to_contain_text("split")
        use("#own-links button", "Enter", "link 1-2 restored")
        use("#kill", "Enter", "agent-01 killed")
        expect(page.locator("#chosen")).to_have_text("agent-02")  # the panel leaves the dead
        tab_to("#agents tr:last-child button")
        page.keyboard.press("ArrowUp")
        expect(page.locator("#kill")).to_be_disabled()
        page.keyboard.press("ArrowDown")
        expect(page.locator("#chosen")).to_have_text("agent-02")
        page.keyboard.press("Shift+Tab")
        use("#kill", "Enter", "Refused: agent-02 is the last agent")
        page.locator("#download").focus()
        with page.expect_download() as download:
            page.keyboard.press("Enter")
        assert "summary.json" in zipfile.ZipFile(download.value.path()).namelist()
        use("#cooperation button:last-child", "Enter", "cooperation off")
        use("#add", "Enter", "agent-01 started")
        expect(page.locator(".node.running")).to_have_count(2)


def test_without_the_secret_a_phone_can_watch_and_another_site_can_do_nothing(browser):
    class Elsewhere(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

        def log_message(self, *_):
            pass

    attempts = """([url, secret]) => Promise.allSettled([
        fetch(url + "api/settings", {method: "POST", body: '{"bits": 1}', mode: "no-cors"}),
        fetch(url + "api/add", {method: "POST", headers: {Authorization: "Bearer " + secret}}),
        fetch(url + "api/status"),
    ]).then((results) => results.map((result) => result.value?.ok ?? false))"""
    with dashboard(*DEMO, "--nodes", 2) as board:
        epoch = board.await_agents(2)["epoch"]
        with visiting(browser, board.url, **PHONE) as page:
            expect(page.locator("#access")).to_have_text("View only")
            expect(page.locator(".node.running")).to_have_count(2)
            expect(page.locator("#controls")).to_be_hidden()
            assert board.get("view")["audience"] is None
            assert page.evaluate("document.documentElement.scrollWidth") == 390
            page.goto(f"{board.url}#an-older-secret")
            expect(page.locator("#access")).to_contain_text("out of date")
        with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Elsewhere) as site, browser.new_page() as page:
            threading.Thread(target=site.serve_forever, daemon=True).start()
            page.goto(f"http://127.0.0.1:{site.server_port}/")
            assert page.evaluate(attempts, [board.url, board.secret]) == [False] * 3
            site.shutdown()
        assert board.get("status")["epoch"] == epoch


def test_a_name_stays_text_and_the_page_comes_back_after_a_restart(browser):
    name = '<img src=x onerror="alert(1)">  & <b>co'
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    serve = ("serve", "--listen", address, "--token-file", "token", "--mode", "live", "--nodes", 1, *LIVE)
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(dashboard(*serve))
        page = stack.enter_context(visiting(browser, first.link, ["net::ERR_"]))
        expect(page.locator("#state")).to_have_text("Waiting for agents")
        words = [BIN / "dqalms-agent", "--coordinator", address, "--token-file", "token", "--name", name]
        agent = stack.enter_context(subprocess.Popen(words, stderr=subprocess.DEVNULL))
        stack.callback(agent.kill)

        press(page, "own-bits", "2")
        expect(page.locator("#hits .bar")).to_have_count(4)
        expect(page.locator("#curve .event text")).to_contain_text("<img src=x")
        assert page.locator("#agents th").inner_text() == name
        assert page.locator("#chosen").text_content() == name
        assert page.locator("main img, main bdi *").count() == 0
        expect(page.locator("#kill")).to_be_hidden()

        first.stop()
        expect(page.locator("#lost")).to_be_visible()
        second = stack.enter_context(dashboard(*serve, port=first.port))
        expect(page.locator("#lost")).to_be_hidden()
        expect(page.locator("#bits [aria-pressed=true]")).to_have_text("2")
        second.process.kill()
        expect(page.locator("#lost")).to_contain_text("Lost the coordinator")
        expect(page.locator("#step-size")).to_be_disabled()
        stack.enter_context(dashboard(*serve, port=first.port))
        press(page, "algorithm", "dlms")
        expect(page.locator("#title")).to_contain_text("dlms")
        page.close()


def test_measured_input_is_shown_by_its_verdict_fit_and_disagreement(browser):
    for seed in (1, 2):
        x = np.random.default_rng(seed).standard_normal(200_000)
        np.save(f"{seed}.npy", np.stack([x, np.convolve(x, [0.2, 1, -0.5])[: len(x)]], axis=1))
    inputs = 'inputs=[{recording="1.npy"}, {recording="2.npy"}]'
    with (
        dashboard("demo", "--no-open", "--set", inputs, "--sample-rate", 1000, "--timeout", 30) as board,
        visiting(browser, board.link) as page,
    ):
        expect(page.locator("#accuracy")).to_contain_text(
            re.compile(r"good\s+held still, fits [23]\d"), timeout=60_000
        )
        expect(page.locator("#accuracy")).to_have_attribute("title", re.compile(r"disagreement −\d"))
        expect(page.locator("#curve path.second")).to_have_attribute("d", re.compile("^M[^M]*L[^M]*$"))
        expect(page.locator("#input")).to_contain_text("1.npy")
        assert "MSD" not in page.locator("body").inner_text()
        expect(page.locator("#new-system")).to_be_hidden()


def test_the_page_says_that_d_is_simulated_with_one_microphone(browser):
    def as_microphone(route):
        response = route.fetch()
        route.fulfill(body=response.text().replace('"input":"simulated"', '"input":"microphone"'))

    with dashboard(*DEMO, "--nodes", 1) as board, visiting(browser, board.url) as page:
        page.route("**/api/view", as_microphone)
        for where in ("#title", "#input"):
            expect(page.locator(where)).to_contain_text("one microphone (d simulated)")
        page.unroute_all(behavior="wait")


def test_plugins_are_on_the_page_and_the_api_gives_the_filter(browser):
    plugins = [f"--plugin={ROOT}/examples/{name}.py" for name in ("sign_error", "median")]
    systems = "--set=systems=[{agents=[4], gain=-1}]"
    with (
        dashboard(
            *DEMO, "--nodes", 4, "--bits", "full", "--set=response=[0.6,-0.8]", systems, *plugins
        ) as board,
        visiting(browser, board.link) as page,
    ):
        expect(page.locator("#state")).to_have_text("Live")
        press(page, "algorithm", "sign-error")
        expect(page.locator("#answer")).to_contain_text("sign-error")
        page.locator("#weights").select_option("median")
        expect(page.locator("#answer")).to_contain_text("median weights")

        def is_right():
            found = board.get("estimate")
            return (
                len(found["groups"]) == 2
                and misalignment_db(vector(found["impulse_response"]), [0.6, -0.8]) < -20
                and found
            )

        found = wait_until(is_right, "the median to outvote the inverted agent")
        assert found["groups"][1]["agents"] == ["agent-04"] and found["iteration"] > 0
        assert all(tap != round(tap, 8) for tap in found["impulse_response"]["real"])
