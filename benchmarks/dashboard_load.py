"""What the dashboard costs. docs/explanations/performance.md gives the method and the figures.

python benchmarks/dashboard_load.py [viewers] [crowd] [memory]
"""

import argparse
import asyncio
import statistics
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from rigs.page import Dashboard, chromium, dashboard

VIEWERS = 20
PAIRS = 10
WINDOW = 4.0
SCREEN = {"width": 1920, "height": 1080}
HOUR_OF_ROUNDS = 3600 * 50
HOUR_OF_VIEWS = 3600 * 5

COUNT_DRAWINGS = """() => {
    window.drawings = 0;
    const counter = new MutationObserver(() => window.drawings++);
    counter.observe(document.querySelector("#curve"), {childList: true});
}"""
# Hands the page each view many times, so that an hour's drawings take minutes.
REPEAT_VIEWS = """{
    const real = fetch;
    let [text, left] = ["", 0];
    window.fetch = async (url, options) => {
        if (url !== "api/view") return real(url, options);
        await window.held;
        if (left-- <= 0) [text, left] = [await (await real(url, options)).text(), 200];
        return {ok: true, json: async () => JSON.parse(text)};
    };
}"""


async def viewer(url: str, agent: str, views: list[int]) -> None:
    """Asks for what an open page asks for. It draws nothing: a viewer's own device does that."""
    async with aiohttp.ClientSession(url, auto_decompress=False, raise_for_status=True) as session:
        for turn in range(sys.maxsize):
            async with session.get("/api/view") as response:
                views.append(len(await response.read()))
            if turn % 2:
                async with session.get("/api/agent", params={"name": agent}) as response:
                    await response.read()


async def round_rate(board: Dashboard, viewers: int, views: list[int]) -> float:
    async def rounds() -> tuple[float, float]:
        agents = (await asyncio.to_thread(board.get, "status"))["agents"]
        return statistics.mean(agent["round"] for agent in agents), time.monotonic()

    tasks = [asyncio.create_task(viewer(board.url, f"agent-{k + 1:02d}", views)) for k in range(viewers)]
    await asyncio.sleep(0.5)
    first, began = await rounds()
    await asyncio.sleep(WINDOW - 0.5)
    last, ended = await rounds()
    for task in tasks:
        if task.done():
            task.result()  # a viewer that failed would flatter the figure
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    return (last - first) / (ended - began)


def viewers(folder: str) -> None:
    networks = {"demo": ("demo", "--no-open"), "lock-step, flat out": ("run", "--iterations", 10**9)}
    for name, words in networks.items():
        rates: dict[int, list[float]] = {0: [], VIEWERS: []}
        views: list[int] = []
        with dashboard(*words, cwd=folder) as board:
            board.await_agents(20)
            asyncio.run(round_rate(board, VIEWERS, []))  # the prediction is worked out once, here
            for pair in range(PAIRS):
                for count in sorted(rates, reverse=pair % 2 == 1):  # so that a drift favours neither
                    rates[count].append(asyncio.run(round_rate(board, count, views)))
        alone, watched = (statistics.mean(each) for each in rates.values())
        ratios = [b / a for a, b in zip(*rates.values(), strict=True)]
        print(
            f"{name}: {alone:,.1f} rounds/s with no viewer, {watched:,.1f} with {VIEWERS}: ratio "
            f"{watched / alone:.3f} ± {statistics.stdev(ratios) / PAIRS**0.5:.3f}; each viewer got "
            f"{len(views) / VIEWERS / PAIRS / WINDOW:.1f} views/s of {statistics.mean(views) / 1e3:.1f} kB"
        )


def crowd(folder: str) -> None:
    for words in (("demo", "--no-open"), ("run", "--mode", "live")):
        print(
            f"{words[0]}, 100 agents: Chromium drew the page {drawing_rate(words, folder):.1f} times a second"
        )


def drawing_rate(words: tuple[str, ...], folder: str) -> float:
    with chromium() as browser, dashboard(*words, "--nodes", 100, cwd=folder) as board:
        board.await_agents(100, timeout=180)
        page = browser.new_page(viewport=SCREEN)
        page.goto(board.link)
        page.locator("#curve path.predicted").wait_for(state="attached", timeout=120_000)
        page.evaluate(COUNT_DRAWINGS)
        began = time.monotonic()
        time.sleep(20)
        return page.evaluate("drawings") / (time.monotonic() - began)


def memory(folder: str) -> None:
    words = ("demo", "--no-open", "--nodes", 2, "--sample-rate", 800, "--timeout", 30)
    with chromium() as browser, dashboard(*words, cwd=folder) as board:
        page = browser.new_page(viewport=SCREEN)
        page.add_init_script(REPEAT_VIEWS)
        page.goto(board.link)
        page.evaluate(COUNT_DRAWINGS)
        tools = page.context.new_cdp_session(page)
        for quarter in range(1, 5):
            while (
                page.evaluate("drawings") < quarter * HOUR_OF_VIEWS / 4
                or board.get("status")["iteration"] < quarter * HOUR_OF_ROUNDS / 4
            ):
                time.sleep(2)
                if board.get("status")["phase"] == "running":
                    board.change("new-system")
            # A page that went on drawing would make new garbage before it was measured.
            page.evaluate("() => { window.held = new Promise((go) => window.release = go) }")
            tools.send("HeapProfiler.collectGarbage")
            heap = tools.send("Runtime.getHeapUsage")["usedSize"]
            resident = psutil.Process(board.process.pid).memory_info().rss
            print(
                f"{board.get('status')['iteration']:,} rounds, {page.evaluate('drawings'):,} drawings: "
                f"coordinator {resident / 1e6:.1f} MB, page heap {heap / 1e6:.1f} MB, "
                f"{tools.send('Memory.getDOMCounters')['nodes']:,} DOM nodes"
            )
            page.evaluate("release()")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (viewers, crowd, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), help="all, unless some are named")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - parts.keys():
        parser.error(f"no part {unknown.pop()!r}: choose from {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in chosen:
            parts[name](scratch)
