"""Plain diffusion LMS on DISROPT: a local step, then its consensus step. One MPI rank is one agent.

Rank 0 prints one line of JSON.
"""

import json
import sys
import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import Consensus
from mpi4py import MPI
from workload import STEP, TAPS, neighbourhood, signals

world, rounds = MPI.COMM_WORLD, int(sys.argv[1])
weights = neighbourhood(world.rank)
del weights[world.rank]
agent = Agent(in_neighbors=list(weights), out_neighbors=list(weights), in_weights=weights)
consensus = Consensus(agent, np.zeros(TAPS, complex))
x, d, truth = signals(world.rank, rounds)
world.Barrier()
began = time.time()
for i in range(rounds):
    w = consensus.x
    consensus.x = w + STEP * x[i] * np.conj(d[i] - np.vdot(w, x[i]))
    consensus.iterate_run()
results = world.gather((began, time.time(), np.linalg.norm(consensus.x - truth) ** 2))
if world.rank == 0:
    starts, ends, errors = zip(*results, strict=True)
    rate, msd = rounds / (max(ends) - min(starts)), 10 * np.log10(np.mean(errors))
    print(json.dumps({"started_at": min(starts), "rounds_per_second": rate, "msd_db": msd}))
