"""Test the fixed-point example against floating point, and the guide's C code against its vectors."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from rigs.guide import is_printed
from support import ROOT, command, require, summary, vector

GUIDE = (ROOT / "docs/guides/firmware.md").read_text()
EXAMPLE = ROOT / "examples/fixed_point.py"
PLUGIN = ["--plugin", EXAMPLE, "--algorithm", "fixed-point", "--weights", "fixed-point"]
SMALL = ["--nodes", 4, "--topology", "line", "--iterations", 300, "--set", "signal.kind=real"]
# This reads each round's codes for the three agents, and prints their h and then their w.
MAIN = r"""
#include <stdio.h>
#include <string.h>
static void show(Agent *agent) { for (int i = 0; i < TAPS; i++) printf("%d ", (int)agent->w[i]); }
int main(void) {
    static Agent agents[3];
    int32_t h[3][TAPS], ends[2][TAPS];
    const int end_counts[] = {1, 1}, middle_count[] = {2};
    for (int x, d;;) {
        for (int k = 0; k < 3; k++) {
            if (scanf("%d %d", &x, &d) != 2) return 0;
            adapt(&agents[k], x, d);
            memcpy(h[k], agents[k].w, sizeof h[k]);
            show(&agents[k]);
        }
        memcpy(ends[0], h[0], sizeof h[0]);
        memcpy(ends[1], h[2], sizeof h[2]);
        combine(&agents[0], 1, &h[1], middle_count);
        combine(&agents[1], 2, ends, end_counts);
        combine(&agents[2], 1, &h[1], middle_count);
        for (int k = 0; k < 3; k++) show(&agents[k]);
    }
}
"""


def blocks(kind):
    return re.findall(rf"^```{kind}\n(.*?)^```", GUIDE, re.M | re.S)


@pytest.mark.system
def test_the_example_prints_what_the_guide_shows_and_the_guides_c_code_gives_its_vectors():
    require("gcc")
    printed = command(sys.executable, EXAMPLE).stdout
    shown = "".join(blocks("text")).splitlines()
    assert len(shown) == 15
    assert [line for line in shown if not is_printed(line, printed)] == []

    Path("port.c").write_text(blocks("c")[0] + MAIN)
    subprocess.run(["gcc", "-std=c99", "-Wall", "-Wextra", "-Werror", "port.c", "-o", "port"], check=True)
    vectors = np.loadtxt("test_vectors.csv", int, delimiter=",", skiprows=1)
    codes = " ".join(map(str, vectors[:, 2:4].ravel()))
    output = subprocess.run(["./port"], input=codes, capture_output=True, text=True, check=True).stdout
    h, w = np.array(output.split(), int).reshape(-1, 2, 3, 4).swapaxes(0, 1).reshape(2, -1, 4)
    assert np.array_equal(np.hstack([h, w]), vectors[:, 4:])
    assert w[-30:].mean(axis=0) / 1024 == pytest.approx([0.7, -0.5, 0.4, 0.2], abs=0.06)


@pytest.mark.slow
def test_with_many_fractional_bits_the_plugin_is_dqa_lms_also_on_real_agents():
    exact = summary("simulate", *SMALL, "--set", "algorithm.variance=1")
    fixed = summary("run", *SMALL, *PLUGIN, "--set", "rules.fixed-point.fraction_bits=20")
    assert vector(fixed["estimate"]) == pytest.approx(vector(exact["estimate"]), abs=2e-5)
    assert fixed["warnings"] == []


@pytest.mark.slow
def test_the_plugin_refuses_complex_signals_and_names_the_remedy():
    done = command("dqalms", "simulate", *PLUGIN, "--no-figure")
    assert done.returncode == 2
    assert "--set signal.kind=real" in done.stderr and "Traceback" not in done.stderr
