"""This package runs one agent process. It is not public API: use the `dqalms-agent` command.

Agents use `time.perf_counter` as their clock. On Windows before Python 3.13, `time.monotonic` advances only
64 times a second, which would limit the rate of the rounds.
"""

import os

# This must be set before NumPy loads. An agent's matrix products are too small to gain from threads, and many
# agents may share a machine.
os.environ.update(
    OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1"
)
