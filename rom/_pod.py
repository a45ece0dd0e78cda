"""Proper orthogonal decomposition."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import qr, solve_triangular
from slepc4py import SLEPc

from ._pattern import as_sparse
from ._rows import Array, Rows, comm_of, local_factors, local_values
from ._stream import Stream
from ._svd import Basis, count_modes, left_singular_pairs


def pod(
    snapshots: Any, tol: float | None = None, modes: int | None = None, product: Any = None, *, comm: Any = None
) -> Basis:
    """The modes that best span the snapshots: the columns of an array or a dense PETSc matrix, or some vectors.

    Keeps the fewest whose projection error is at most `tol` of the snapshots' norm, or `modes` of
    them, or with both whichever is fewer; with neither, the rank. `product` is the inner product:
    a dense, SciPy or PETSc matrix, or a vector of weights.

    If the snapshots are distributed, all ranks must call this, and each gets its own rows of the modes. For arrays,
    `comm` says that they are.
    """
    _check(tol, modes)
    return _pod(*as_columns(snapshots, comm), tol, modes, product)


def _pod(columns: Array, rows: Rows, tol: float | None, modes: int | None, product: Any) -> Basis:
    if rows.comm is None:
        frame, triangle = qr(columns, mode="economic")
        return _decompose(rows, frame, triangle, tol, modes, product)
    # A tall and skinny QR factorisation: only the ranks' triangles are gathered.
    frame, triangle = np.linalg.qr(columns)
    triangles = rows.allgather(triangle)
    rotation, coordinates = rows.broadcast(lambda: np.linalg.qr(np.vstack(triangles)))
    first = sum(map(len, triangles[: rows.comm.rank]))
    return _decompose(rows, frame @ rotation[first : first + len(triangle)], coordinates, tol, modes, product)


def nested_pod(
    trajectories: Iterable[Any],
    time_tol: float = 1e-8,
    parameter_tol: float | None = None,
    modes: int | None = None,
    product: Any = None,
    *,
    comm: Any = None,
) -> Basis:
    """A POD of each trajectory, then one of the results. Only one trajectory is held at a time.

    The projection error of all snapshots is at most `time_tol + parameter_tol` of their norm.
    """
    _check(time_tol, None)
    _check(parameter_tol, modes)
    merged = None
    for trajectory in trajectories:
        columns, rows = as_columns(trajectory, comm)
        first = _pod(columns, rows, time_tol, None, product)
        # The stream measures in the Euclidean norm, so with another product it may drop nothing.
        merged = merged or Stream(rows.count, (parameter_tol or 0.0) / 10 if product is None else 0.0, comm=rows.comm)
        # Scaled by their singular values, or noise would count as much as signal.
        for mode in (first.modes * first.singular_values).T:
            merged.add(mode)
    if merged is None:
        raise ValueError("There are no trajectories.")
    frame, singular_values = merged.basis()
    return Basis(*_decompose(rows, frame, np.diag(singular_values[: frame.shape[1]]), parameter_tol, modes, product))


def as_columns(snapshots: Any, comm: Any = None) -> tuple[Array, Rows]:
    comm = comm_of(snapshots, comm)
    if isinstance(snapshots, SLEPc.BV):
        snapshots = _vectors_of(snapshots)
    if isinstance(snapshots, PETSc.Mat):
        snapshots = snapshots.getDenseArray(readonly=True).copy()
    if not isinstance(snapshots, np.ndarray):
        vectors = []
        for vector in snapshots:
            # A copy of each as it comes: a generator may yield one PETSc vector again and again.
            vectors.append(np.array(local_values(vector), dtype=float))
            comm = comm_of(vector, comm)
        snapshots = np.column_stack(vectors) if vectors else np.zeros((0, 0))
    rows = Rows(len(snapshots) if snapshots.ndim else 0, comm)
    if snapshots.ndim != 2 or not rows.size or not snapshots.shape[1]:
        raise ValueError("Snapshots are the columns of a 2D array, or a sequence of at least one vector.")
    if not all(rows.allgather(np.isfinite(snapshots).all())):
        raise ValueError("A snapshot has NaN or infinite entries.")
    return np.asarray(snapshots, dtype=float), rows


def _vectors_of(basis: Any) -> Iterator[Any]:
    for index in range(*basis.getActiveColumns()):
        yield (vector := basis.getColumn(index))
        basis.restoreColumn(index, vector)


def _applied(product: Any, frame: Array, rows: Rows) -> Array:
    if isinstance(product, PETSc.Vec) or (isinstance(product, np.ndarray) and product.ndim == 1):
        return local_values(product)[:, None] * frame
    if rows.comm is None:
        return as_sparse(product) @ frame
    if not isinstance(product, PETSc.Mat):
        raise ValueError("With distributed snapshots, the product is a PETSc matrix, or this rank's weights.")
    return np.sum([matrix @ own for matrix, own in local_factors(product, frame, rows.comm)], axis=0)


def _check(tol: float | None, modes: int | None) -> None:
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"A tolerance must be from 0 to below 1, not {tol}.")
    if modes is not None and modes < 1:
        raise ValueError(f"modes must be at least 1, not {modes}.")


def _decompose(
    rows: Rows, frame: Array, coordinates: Array, tol: float | None, modes: int | None, product: Any
) -> Basis:
    """The POD of frame @ coordinates, for a frame with orthonormal columns."""
    lower = np.eye(frame.shape[1])
    if product is not None:
        lower = np.linalg.cholesky(rows.total(frame.T @ _applied(product, frame, rows)))
    rotation, singular_values = rows.broadcast(lambda: left_singular_pairs(lower.T @ coordinates))
    count = count_modes(singular_values, (tol or 0.0) * float(np.linalg.norm(singular_values)))
    if modes is not None and modes > (rank := count_modes(singular_values, 0.0)):
        warnings.warn(f"Asked for {modes} modes, but the snapshots have rank {rank}.", stacklevel=4)
    count = min(count, modes or count)
    rotation = rotation[:, :count]
    return Basis(
        frame @ solve_triangular(lower.T, rotation), singular_values[:count], rotation.T @ lower.T @ coordinates
    )
