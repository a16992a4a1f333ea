"""Makes dashboard.png: plays a short talk on `dqalms demo` in Chromium, and photographs its end.

Run it from a clone, with the `ui` and `test` extras:  python docs/images/screenshot.py
"""

import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1] / "tests"))

from rigs.page import chromium, dashboard, press  # noqa: E402


def main() -> None:
    with (
        chromium() as browser,
        tempfile.TemporaryDirectory() as folder,
        dashboard("demo", "--no-open", cwd=folder) as board,
    ):

        def at(iteration: int) -> None:
            board.await_status(lambda status: status["iteration"] >= iteration, f"iteration {iteration}")

        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        page.goto(board.link)
        at(450)
        page.locator('.node[data-name="agent-12"]').click()
        page.locator("#kill").click()
        at(700)
        press(page, "bits", "1")
        at(1100)
        press(page, "algorithm", "vanvleck")
        at(1950)
        page.locator("#new-system").click()
        page.locator('.node[data-name="agent-17"]').click()
        at(2300)
        press(page, "own-bits", "3")
        page.mouse.move(0, 0)
        at(2900)
        page.screenshot(path=HERE / "dashboard.png")


if __name__ == "__main__":
    main()
