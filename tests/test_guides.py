"""Run the guides' commands, taken from their pages. Those for Pis are in deploy/test_pi.py."""

import csv
import os
import subprocess
from pathlib import Path

import pytest
from rigs.guide import follow, is_printed, steps
from support import ROOT, require


@pytest.mark.slow
def test_measuring_a_system_goes_as_the_guide_says():
    follow("measure.md")
    assert {"response.csv", "response.wav", "figure.png"} <= {path.name for path in Path("echo").iterdir()}


@pytest.mark.slow
def test_trying_an_algorithm_goes_as_the_guide_says_and_it_shows_each_rule_at_its_best():
    follow("algorithm-of-your-own.md")
    assert Path("sweep/figure.png").exists()
    rows = list(csv.DictReader(Path("sweep/compare.csv").read_text().splitlines()))
    for line in steps("algorithm-of-your-own.md")[-1].shown[1:]:
        algorithm, bits, _, step_size, *_ = line.split()
        sweep = [row for row in rows if (row["algorithm"], row["bits"]) == (algorithm, bits)]
        best = min(sweep, key=lambda row: float(row["steady_state_msd_db"]))
        assert best["step_size"] == step_size
        assert best in sweep[1:-1], "a better step may lie outside the sweep"


def test_the_guide_for_pis_copies_an_installer_that_can_be_run(tmp_path):
    require("git", "bash", "tar")
    if not (ROOT / ".git").exists():
        pytest.skip("needs a clone")
    ssh = 'ssh() { shift; cd "$PI_HOME" && "$@"; }; set -o pipefail; '
    copy, env = steps("pis.md")[0].typed, os.environ | {"PI_HOME": str(tmp_path)}
    subprocess.run(["bash", "-c", ssh + copy], cwd=ROOT, env=env, check=True)
    assert os.access(steps("pis.md")[1].typed.split()[1], os.X_OK)


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("Fit 3.0 dB\n Response\nfit   24.8 dB ", True),
        ("Response fit 24.7 dB", False),
        ("Response fit -24.9 dB", False),
        ("Tracking fit 24.9 dB", False),
    ],
)
def test_a_guide_may_differ_from_the_product_only_by_spacing_and_rounding(printed, is_same):
    assert is_printed("Response fit  24.9 dB", printed) == is_same
