"""Makes dashboard.png and talk.png: uses `dqalms demo` in Chromium, and photographs it.

Run it from a clone, with the `ui` and `test` extras:  python docs/images/screenshot.py
"""

import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1] / "tests"))

from rigs.page import ROOM, chromium, dashboard, press  # noqa: E402


def main() -> None:
    with (
        chromium() as browser,
        tempfile.TemporaryDirectory() as folder,
        dashboard("demo", "--no-open", cwd=folder) as board,
    ):

        def after(iterations: int) -> None:
            goal = board.get("status")["iteration"] + iterations
            board.await_status(lambda status: status["iteration"] >= goal, f"iteration {goal}")

        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        page.goto(board.link)
        after(450)
        page.locator('.node[data-name="agent-12"]').click()
        page.locator("#kill").click()
        after(350)
        press(page, "bits", "1")
        after(450)
        press(page, "algorithm", "vanvleck")
        after(800)
        page.locator('.node[data-name="agent-17"]').click()
        page.mouse.move(0, 0)
        page.locator("#controls").evaluate("(panel) => panel.scrollTo(0, 0)")
        after(100)
        page.screenshot(path=HERE / "dashboard.png")

        page.set_viewport_size(ROOM["viewport"])
        for step in range(1, 9):
            board.change("talk", step=step)
            after(500)
        page.screenshot(path=HERE / "talk.png")


if __name__ == "__main__":
    main()
