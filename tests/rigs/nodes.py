"""A node with no network around it."""

from dqalms.network.combination import Heard


def run_alone(node, rounds):
    for _ in range(rounds):
        h = node.adapt()
        node.combine(h, h, Heard(0 * h, 0.0, None))
    return node.w.copy()
