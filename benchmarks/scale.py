"""Measure many processes, a large simulation, and the coordinator's load."""

import argparse
import subprocess
import tempfile
import time
import tracemalloc

from measuring import BIN, machine, run, seconds, show

# isort: split
import psutil

import dqalms


def processes():
    for nodes in (20, 200):
        found = run("--nodes", nodes, "--topology", "ring")
        assert found["status"] == "finished"
        assert not found["warnings"], found["warnings"]
        sent = sum(agent["wire_bytes"] for agent in found["agents"]) / nodes / found["iterations"]
        start = found["started_at"] - found["given_at"]
        figures = f"{found['rounds_per_second']:.0f} rounds/s, the first after {start:.1f} s"
        figures += f"; an agent sends {sent:.0f} B a round"
        yield f"{nodes} processes in a ring", figures


def simulator():
    def cost(**options):
        settings = {"topology": "grid", "nodes": 1000, "trials": 1, "iterations": 500} | options
        elapsed = min(seconds(lambda: dqalms.simulate(**settings)) for _ in range(3))
        tracemalloc.start()
        dqalms.simulate(**settings)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return elapsed, peak

    base = cost()
    yield "Simulator: 1,000 nodes, 500 iterations", f"{base[0]:.2f} s, {base[1] / 1e6:.0f} MB"
    for key, value in (("nodes", 10_000), ("trials", 10), ("iterations", 5000)):
        elapsed, peak = cost(**{key: value})
        yield f"  ten times the {key}", f"{elapsed / base[0]:.1f}× the time, {peak / base[1]:.2f}× the memory"


def coordinator(window=15):
    def load(nodes):
        words = [BIN / "dqalms", "run", "--nodes", str(nodes), "--topology", "ring", "--mode", "live"]
        with tempfile.TemporaryDirectory() as folder:
            process = psutil.Popen(
                [*words, "--sample-rate", "10", "--no-figure"],
                cwd=folder,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            try:
                time.sleep(10)
                return process.cpu_percent(window) / 100
            finally:
                process.terminate()
                process.wait()

    few, many = load(20), load(120)
    each = (many - few) / 100
    yield "Coordinator", f"{few:.1%} of a core with 20 agents, {many:.1%} with 120: {each:.3%} an agent"
    yield "  one core is full at", f"about {round(20 + (1 - few) / each, -2):,.0f} agents"


def main():
    parts = {part.__name__: part for part in (processes, simulator, coordinator)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    print(f"On {machine()}")
    show(("Work", "Result"), [row for part in ([parts[only]] if only else parts.values()) for row in part()])


if __name__ == "__main__":
    main()
