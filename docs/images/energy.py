"""Makes compare.png, and energy.png, which is the figure of a search with the guide's three designs marked.

Run it from a clone, with the `ui` extra:  python docs/images/energy.py
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from dqalms.results.figures.comparison import draw_comparison
from dqalms.results.figures.style import render_figure
from dqalms.results.tradeoff import describe_row, judged_msd_db

HERE = Path(__file__).resolve().parent
# Each design's label, and the label's offset in points.
MARKED = {
    "dqa-lms, 3 bits, full links every 1": ("the paper's design", (-400, 35)),
    "vanvleck, 2 bits, 4-bit links every 250": ("low-energy.toml", (-140, -24)),
    "vanvleck, 2 bits, no radio": ("low-energy.toml with no radio", (50, -15)),
}


def compare(*options):
    subprocess.run([Path(sys.executable).with_name("dqalms"), "compare", *options], check=True)


def draw(summary):
    figure = draw_comparison(summary)
    rows = {describe_row(row): row for row in summary["runs"]}
    for design, (label, offset) in MARKED.items():
        point = rows[design]["total_joules_per_trial"], judged_msd_db(rows[design])
        arrow = {"arrowstyle": "->", "shrinkB": 4}
        figure.axes[0].annotate(
            label, point, offset, textcoords="offset points", weight="bold", arrowprops=arrow
        )
    return figure


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        compare("--out", f"{folder}/sweep")
        shutil.copy(f"{folder}/sweep/figure.png", HERE / "compare.png")
        compare("--target-msd", "-25", "--out", f"{folder}/search")
        found = json.loads(Path(folder, "search/summary.json").read_text())
    (HERE / "energy.png").write_bytes(render_figure(lambda: draw(found)))
