"""Model reduction on plain arrays and PETSc matrices. It knows no equation."""

from mpi4py import MPI as _MPI  # noqa: F401  (loads libmpi, which PETSc needs)

from ._deim import deim, mdeim
from ._pod import nested_pod, pod

__all__ = ["deim", "mdeim", "nested_pod", "pod"]
