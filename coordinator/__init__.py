"""The coordinator and the `dqalms` command. Not public API."""

import os

# Set before NumPy loads. The products here are small, and spare BLAS threads would spin beside the agents.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # Apple's BLAS
