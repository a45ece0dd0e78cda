"""Measurements that the docs quote. Each module runs as `python -m benchmarks.NAME`."""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[_name] = "1"
