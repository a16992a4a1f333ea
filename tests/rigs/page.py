"""Start a command with a dashboard, and open it in Chromium. The benchmarks use this too."""

import contextlib
import http.client
import json
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright
from support import BIN, wait_until

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
ROOM = {"viewport": {"width": 1280, "height": 720}}
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}


class Dashboard:
    def __init__(self, process, log):
        self.process, self._log = process, log

        def announced():
            assert process.poll() is None, self.log()
            return re.search(r"Dashboard: (http://127\.0\.0\.1:(\d+)/)#(\S+)\n", self.log())

        self.url, port, self.secret = wait_until(announced, "the dashboard's link").groups()
        self.port, self.link = int(port), f"{self.url}#{self.secret}"

    def log(self):
        return self._log.read_text()

    def request(self, path, body=None, headers=()):
        """Send a request, as a POST if it has a body. Return the status, the headers and the body."""
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request("GET" if body is None else "POST", path, body, dict(headers))
            response = connection.getresponse()
            return response.status, response.headers, response.read()

    def get(self, path):
        """Return a route's JSON, asking again while the coordinator says that it is busy."""

        def answer():
            return (got := self.request(f"/api/{path}"))[0] != 503 and got

        status, _, body = wait_until(answer, "the coordinator to answer")
        assert status == 200, body
        return json.loads(body)

    def post(self, action, body):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        status, _, answer = self.request(f"/api/{action}", data, {"Authorization": f"Bearer {self.secret}"})
        return status, json.loads(answer)

    def change(self, action, **body):
        status, answer = self.post(action, body)
        assert status == 200, answer
        return answer

    def await_status(self, condition, what, timeout=90):
        return wait_until(lambda: condition(status := self.get("status")) and status, what, timeout)

    def await_agents(self, count, timeout=90):
        """Wait until this many agents run, and each has confirmed the latest change."""

        def settled(status):
            running = [agent for agent in status["agents"] if agent["state"] == "running"]
            return [agent["epoch"] for agent in running] == [status["epoch"]] * count

        return self.await_status(settled, f"{count} agents to follow the coordinator", timeout)

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(120)


@contextlib.contextmanager
def dashboard(*arguments, port=0, **options):
    """Start `dqalms ARGUMENTS --dashboard PORT`, and wait for its link. `port=None` omits the option."""
    with tempfile.NamedTemporaryFile() as log:
        listening = () if port is None else ("--dashboard", port)
        words = [str(word) for word in (BIN / "dqalms", *arguments, *listening)]
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=log, **options) as process:
            try:
                yield Dashboard(process, Path(log.name))
            finally:
                process.kill()


@contextlib.contextmanager
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        raise SystemExit("this needs Chromium on the PATH: apt-get install chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        try:
            yield browser
        finally:
            browser.close()


@contextlib.contextmanager
def visiting(browser, link, expected=(), **options):
    """Open the page. Fail on an unexpected console error, and on any request to another origin."""
    errors, requests = [], []
    with browser.new_context(**options) as context:
        page = context.new_page()
        page.set_default_timeout(60_000)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(link)
        yield page
    assert [error for error in errors if not any(words in error for words in expected)] == []
    assert [url for url in requests if not url.removeprefix("blob:").startswith(link.partition("#")[0])] == []


def shown_level(page):
    """Return the level in the page's first tile in dB, or NaN while it shows none."""
    text = page.locator("#accuracy strong").text_content()
    return float(text.replace("−", "-").removesuffix(" dB").replace("–", "nan"))


def press(page, group, label):
    page.locator(f"#{group}").get_by_role("button", name=label, exact=True).click()


def smallest_type(page, selector):
    """Return the size of the smallest visible text, in pixels."""
    return page.evaluate(
        """(selector) => Math.min(...[...document.querySelectorAll(selector)]
            .filter((each) => each.checkVisibility() && each.textContent)
            .map((each) => parseFloat(getComputedStyle(each).fontSize) * (each.getScreenCTM?.().a ?? 1)))""",
        selector,
    )
