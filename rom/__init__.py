"""Model reduction on plain arrays and PETSc matrices. It knows no equation."""

from mpi4py import MPI as _MPI  # noqa: F401  (loads libmpi, which PETSc needs)

from ._deim import deim, interpolation_points, mdeim
from ._pattern import Pattern
from ._pod import nested_pod, pod
from ._stream import Stream
from ._svd import count_modes

__all__ = ["Pattern", "Stream", "count_modes", "deim", "interpolation_points", "mdeim", "nested_pod", "pod"]
