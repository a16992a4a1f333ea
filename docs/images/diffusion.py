"""Draws diffusion.png: one agent's round, the paper's network, and what cooperation is worth on it.

Run it from a clone, with the `ui` extra:  python docs/images/diffusion.py
"""

from pathlib import Path

import matplotlib as mpl
import networkx as nx

import dqalms
from dqalms.results.figures.style import COLOURS, GREY, STYLE, new_figure
from dqalms.scenario import preset

BLUE, ORANGE = COLOURS[:2]
AGENT = 2  # the one that is picked out: the paper's third


def one_round(axes):
    def box(x, y, text, colour=GREY):
        frame = {"boxstyle": "round,pad=0.55", "facecolor": "white", "edgecolor": colour, "linewidth": 1.8}
        return axes.text(x, y, text, ha="center", va="center", fontsize=11, bbox=frame)

    def word(x, y, text, colour="black"):
        return axes.text(x, y, text, ha="center", va="center", fontsize=11, color=colour)

    def arrow(start, end, colour=GREY, **more):
        style = {"arrowstyle": "-|>", "color": colour, "linewidth": 1.5, "mutation_scale": 16} | more
        axes.annotate("", end, start, arrowprops=style, zorder=1)

    word(0.3, 2, "input x")
    box(1.9, 1, "unknown\nsystem")
    box(3.9, 2, "ADC")
    box(3.9, 1, "ADC")
    word(3.9, 1.5, "1 to 3 bits", GREY)
    word(3.03, 1.17, "output d")
    box(6, 1.5, "1. Adapt\n\nstep from w\ntowards what the\nsamples say", BLUE)
    box(9.4, 1.5, "2. Combine\n\naverage its own h\nwith those of\nthe neighbours", BLUE)
    arrow((0.7, 2), (3.58, 2))
    arrow((1, 2), (1.4, 1), connectionstyle="angle,angleA=90,angleB=0", shrinkA=0)
    arrow((2.38, 1), (3.58, 1))
    arrow((4.2, 2), (5.15, 2))
    arrow((4.2, 1), (5.15, 1))
    arrow((6.83, 1.5), (8.52, 1.5), BLUE)
    word(7.7, 1.33, "h", BLUE)
    arrow((7.7, 1.5), (7.7, 2.62), ORANGE, shrinkA=0)
    word(7.4, 2.75, "to the neighbours", ORANGE)
    arrow((9.4, 2.62), (9.4, 2.17), ORANGE)
    word(9.4, 2.75, "from the neighbours", ORANGE)
    arrow((9.4, 0.85), (6, 0.85), BLUE, connectionstyle="bar,fraction=-0.08")
    word(7.7, 0.25, "w, the new estimate", BLUE)
    axes.set(xlim=(-0.2, 10.5), ylim=(0, 3), title="One round of one agent")
    axes.axis("off")


def network(axes, graph):
    places, near = dict(enumerate(preset.published()["positions"])), set(graph[AGENT])
    links = sorted(graph.edges, key=lambda link: AGENT in link)  # its own on top
    nx.draw_networkx(
        graph,
        places,
        ax=axes,
        with_labels=False,
        node_size=150,
        edgelist=links,
        node_color=[BLUE if k == AGENT else ORANGE if k in near else "#bbbbbb" for k in graph],
        edge_color=[ORANGE if AGENT in link else "#cccccc" for link in links],
        width=[2.2 if AGENT in link else 1 for link in links],
    )
    axes.set_title("An agent hears only its neighbours")
    axes.axis("off")


def curves(axes, alone, together):
    for result, name, colour in ((alone, "adapt only", GREY), (together, "adapt, then combine", BLUE)):
        axes.plot(result.iterations, result.msd_db, color=colour)
        axes.text(
            result.iterations[-1], result.steady_state_msd_db + 1, name, color=colour, ha="right", size=11
        )
    axes.set(
        xlabel="Samples",
        ylabel="MSD (dB): lower is better",
        title="Together they learn better, here at 3 bits",
    )


if __name__ == "__main__":
    alone, together = (dqalms.simulate(weights=w, trials=100, iterations=800) for w in ("none", "metropolis"))
    mpl.rcParams.update(STYLE)
    figure = new_figure(10, 6.4)
    top, bottom = figure.subfigures(2, height_ratios=(1, 1.15))
    one_round(top.subplots())
    left, right = bottom.subplots(1, 2)
    network(left, together.graph)
    curves(right, alone, together)
    figure.savefig(Path(__file__).with_suffix(".png"))
