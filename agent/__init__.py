"""One agent process. Not public API: use the `dqalms-agent` command."""

import os

# Set before NumPy loads. An agent's products are small, and many agents may share a machine.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
