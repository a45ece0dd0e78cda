"""Proper orthogonal decomposition."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from ._pattern import as_sparse
from ._stream import Stream
from ._svd import Array, Basis, count_modes, left_singular_pairs


def pod(snapshots: Any, tol: float | None = None, modes: int | None = None, product: Any = None) -> Basis:
    """The modes that best span the snapshots: the columns of an array, or a sequence of vectors.

    Keeps the fewest whose projection error is at most `tol` of the snapshots' norm, or `modes` of
    them, or with both whichever is fewer; with neither, the rank. `product` is the inner product:
    a dense, SciPy or PETSc matrix, or a vector of weights.
    """
    _check(tol, modes)
    frame, coordinates = qr(as_columns(snapshots), mode="economic")
    return _decompose(frame, coordinates, tol, modes, product)


def nested_pod(
    trajectories: Iterable[Any],
    time_tol: float = 1e-8,
    parameter_tol: float | None = None,
    modes: int | None = None,
    product: Any = None,
) -> Basis:
    """A POD of each trajectory, then one of the results. Only one trajectory is held at a time.

    The projection error of all snapshots is at most `time_tol + parameter_tol` of their norm.
    """
    _check(time_tol, None)
    _check(parameter_tol, modes)
    merged = None
    for trajectory in trajectories:
        first = pod(trajectory, time_tol, product=product)
        length = len(first.modes)
        # The stream measures in the Euclidean norm, so with another product it may drop nothing.
        merged = merged or Stream(length, (parameter_tol or 0.0) / 10 if product is None else 0.0, length)
        # Scaled by their singular values, or noise would count as much as signal.
        for mode in (first.modes * first.singular_values).T:
            merged.add(mode)
    if merged is None:
        raise ValueError("There are no trajectories.")
    frame, singular_values = merged.basis()
    return Basis(*_decompose(frame, np.diag(singular_values[: frame.shape[1]]), parameter_tol, modes, product))


def as_columns(snapshots: Any) -> Array:
    if not isinstance(snapshots, np.ndarray):
        # A copy of each as it comes: a generator may yield one PETSc vector again and again.
        vectors = [np.array(getattr(vector, "array", vector), dtype=float) for vector in snapshots]
        snapshots = np.column_stack(vectors) if vectors else np.zeros((0, 0))
    if snapshots.ndim != 2 or not snapshots.size:
        raise ValueError("Snapshots are the columns of a 2D array, or a sequence of at least one vector.")
    if not np.isfinite(snapshots).all():
        raise ValueError("A snapshot has NaN or infinite entries.")
    return np.asarray(snapshots, dtype=float)


def _check(tol: float | None, modes: int | None) -> None:
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"A tolerance must be from 0 to below 1, not {tol}.")
    if modes is not None and modes < 1:
        raise ValueError(f"modes must be at least 1, not {modes}.")


def _decompose(frame: Array, coordinates: Array, tol: float | None, modes: int | None, product: Any) -> Basis:
    """The POD of frame @ coordinates, for a frame with orthonormal columns."""
    lower = np.eye(frame.shape[1])
    if product is not None:
        is_weights = isinstance(product, np.ndarray) and product.ndim == 1
        lower = np.linalg.cholesky(frame.T @ (product[:, None] * frame if is_weights else as_sparse(product) @ frame))
    rotation, singular_values = left_singular_pairs(lower.T @ coordinates)
    count = count_modes(singular_values, (tol or 0.0) * float(np.linalg.norm(singular_values)))
    if modes is not None and modes > (rank := count_modes(singular_values, 0.0)):
        warnings.warn(f"Asked for {modes} modes, but the snapshots have rank {rank}.", stacklevel=3)
    count = min(count, modes or count)
    rotation = rotation[:, :count]
    return Basis(
        frame @ solve_triangular(lower.T, rotation), singular_values[:count], rotation.T @ lower.T @ coordinates
    )
