"""This package holds the coordinator and the `dqalms` command. It is not public API."""

import os

# This must be set before NumPy loads. The matrix products here are small, and idle BLAS threads would take
# processor time from the agents.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # for Apple's BLAS
