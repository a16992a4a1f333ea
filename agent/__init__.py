"""One agent process. Not public API: use the `dqalms-agent` command.

Its clock is `time.perf_counter`. On Windows before Python 3.13, `time.monotonic` moves only 64 times
a second, and so would the rounds.
"""

import os

# Set before NumPy loads. An agent's products are small, and many agents may share a machine.
os.environ.update(
    OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1"
)
