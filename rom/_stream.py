"""POD of snapshots that arrive one by one, in memory that follows their rank and not their number."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dgemm

from ._pattern import Pattern
from ._rows import Array, Rows, local_values
from ._svd import NOISE, Basis, count_modes, left_singular_pairs

# Snapshots are taken in blocks of _BLOCK; or of as few as _LEAST_BLOCK, to keep a block within _BLOCK_NUMBERS.
_BLOCK, _LEAST_BLOCK, _BLOCK_NUMBERS = 16, 4, 2**24
# This share of the squared allowance is spent as snapshots come; the rest goes to the optimal cut at the end.
_SPENT_EARLY = 0.1
# The Gram matrix resolves squares down to this share, so that three passes reach the rounding.
_RESOLVED, _PASSES = 1e-10, 3
# The frame may grow to so many times the most modes before it is cut back.
_OVERGROWN = 1.5


class Stream:
    """Keeps an orthonormal frame, and each snapshot's coordinates in it.

    All that is dropped stays below `tol` times the 2-norm of the snapshots' sizes, unless that
    takes more than `most` modes. A snapshot's size is its norm, unless `add` is told otherwise.
    `shape` is the length of vectors, or the `Pattern` of matrices.

    With a `comm`, or the pattern of a distributed matrix, each rank gives and gets its own rows, and `shape` is their
    number. All ranks must then make the same calls. `numbers` are names for those rows, by which DEIM breaks ties.
    """

    def __init__(
        self,
        shape: int | Pattern,
        tol: float = 0.0,
        most: int | None = None,
        remember: bool = False,
        *,
        comm: Any = None,
        numbers: Array | None = None,
    ) -> None:
        self.pattern, self._numbers = shape if isinstance(shape, Pattern) else None, numbers
        self._rows = shape._rows if isinstance(shape, Pattern) else Rows(shape, comm)
        length = self._rows.count
        self._tol, self._most, self._remember = tol, self._rows.size if most is None else most, remember
        self._block = np.empty((min(max(_BLOCK_NUMBERS // (self._rows.size or 1), _LEAST_BLOCK), _BLOCK), length))
        self._waiting = self._rank = 0
        self._frame = np.empty((0, length))
        self._coordinates: list[Array] = []
        self._squared_size = self._dropped = self._unforeseen = 0.0

    def add(self, snapshot: Any, size: float | None = None, share: float = 1.0) -> None:
        """A vector, or a matrix of the pattern. Its size is `size`, or else this `share` of its norm."""
        if self.pattern is not None and not isinstance(snapshot, np.ndarray):
            snapshot = self.pattern.vector(snapshot)
        row = self._block[self._waiting]
        row[:] = local_values(snapshot)
        self._squared_size += share**2 * float(self._rows.total(row @ row)) if size is None else size**2
        self._waiting += 1
        if self._waiting == len(self._block):
            self._absorb()

    def add_group(self, snapshots: Iterable[Array], size: float) -> None:
        """Rows that have this size together."""
        self._squared_size += size**2
        for snapshot in snapshots:
            self.add(snapshot, 0.0)

    @property
    def size(self) -> float:
        return math.sqrt(self._squared_size)

    @property
    def unforeseen(self) -> float:
        """The 2-norm of what the snapshots had, when they came, that those before them did not explain."""
        self._absorb()
        return math.sqrt(self._unforeseen)

    def basis(self) -> Basis:
        """The POD of all so far, with the singular values beyond its modes too. More snapshots may follow.

        It has the snapshots' `coefficients` only if the stream was told to remember.
        """
        self._absorb()
        self._block = np.empty_like(self._block)  # its memory is taken only when it is used again
        coordinates = self._all_coordinates()
        rotation, singular_values = self._rows.broadcast(lambda: left_singular_pairs(coordinates))
        allowed = math.sqrt(max(self._tol**2 * self._squared_size - self._dropped, 0.0))
        rotation = rotation[:, : min(count_modes(singular_values, allowed), self._most)]
        modes = (rotation.T @ self._frame[: self._rank]).T
        return Basis(modes, singular_values, rotation.T @ coordinates if self._remember else None)

    def saved(self) -> dict[str, Array]:
        """The arrays from which `restore` lets a new stream with the same arguments go on."""
        self._absorb()
        return {
            "frame": self._frame[: self._rank],
            "coordinates": self._all_coordinates(),
            "shapes": np.array([part.shape for part in self._coordinates], dtype=int).reshape(-1, 2),
            "sums": np.array([self._squared_size, self._dropped, self._unforeseen]),
        }

    def restore(self, saved: Mapping[str, Array]) -> None:
        (rows, columns), (self._rank, length) = saved["shapes"].T, saved["frame"].shape
        if length != self._block.shape[1] or saved["coordinates"].shape != (self._rank, columns.sum()):
            raise ValueError("These arrays are not those of such a stream.")
        parts = np.split(saved["coordinates"], np.cumsum(columns)[:-1], axis=1)
        self._coordinates = [part[:count] for part, count in zip(parts, rows, strict=False)]
        self._frame, self._waiting = saved["frame"].copy(), 0
        self._squared_size, self._dropped, self._unforeseen = saved["sums"].tolist()

    def _absorb(self) -> None:
        block, self._waiting, total = self._block[: self._waiting], 0, self._rows.total
        if not len(block) or not self._rows.size:
            return
        if not math.isfinite(energy := float(total(np.vdot(block, block)))):
            raise ValueError("A snapshot has NaN or infinite entries.")
        allowed = max(_SPENT_EARLY * self._tol**2 * self._squared_size - self._dropped, NOISE**2 * energy)
        coordinates, gram = self._project_out(block, self._frame[: self._rank]), total(block @ block.T)
        self._unforeseen += float(np.trace(gram))
        for _ in range(_PASSES):
            if allowed < np.trace(gram) < 1e-16 * energy:  # so small that its rounding, inside the frame, matters
                coordinates += self._project_out(block, self._frame[: self._rank])
                gram = total(block @ block.T)
            if np.trace(gram) <= allowed or self._rank == self._rows.size:
                break
            squares, directions = self._rows.broadcast(functools.partial(np.linalg.eigh, gram))
            wanted = (np.cumsum(squares) > allowed / 4) & (squares > _RESOLVED * squares[-1])
            new = (directions[:, wanted] / np.sqrt(squares[wanted])).T[-(self._rows.size - self._rank) :] @ block
            coordinates = np.vstack([coordinates, self._project_out(block, self._extend(new))])
            gram = total(block @ block.T)
        self._dropped += float(np.trace(gram))
        self._coordinates.append(coordinates)
        if self._rank > _OVERGROWN * self._most + _BLOCK:
            self._shrink()
        elif not self._remember and len(self._coordinates) * _BLOCK > 4 * self._rank + 256:
            self._coordinates = [np.linalg.qr(self._all_coordinates().T, mode="r").T]

    def _extend(self, new: Array) -> Array:
        self._project_out(new, self._frame[: self._rank])
        lower = np.linalg.cholesky(self._rows.total(new @ new.T))
        end = self._rank + len(new)
        if end > len(self._frame):
            try:
                self._frame.resize((end, new.shape[1]))  # in place: a copy would double the memory
            except ValueError:  # something still refers to it
                self._frame = np.pad(self._frame, ((0, end // 2 + len(new)), (0, 0)))
        added = self._frame[self._rank : end]
        np.matmul(solve_triangular(lower, np.eye(len(new)), lower=True), new, out=added)
        self._rank = end
        return added

    def _shrink(self) -> None:
        coordinates = self._all_coordinates()
        rotation = self._rows.broadcast(lambda: left_singular_pairs(coordinates))[0][:, : self._most + self._most // 8]
        self._frame[: rotation.shape[1]] = rotation.T @ self._frame[: self._rank]
        self._rank, self._coordinates = rotation.shape[1], [rotation.T @ coordinates]

    def _all_coordinates(self) -> Array:
        padded = [np.pad(part, ((0, self._rank - len(part)), (0, 0))) for part in self._coordinates]
        return np.hstack([np.zeros((self._rank, 0)), *padded])

    def _project_out(self, rows: Array, frame: Array) -> Array:
        """Remove the frame's directions from the rows, in place. Returns the coordinates [direction, row]."""
        coordinates = self._rows.total(frame @ rows.T)
        if frame.size:
            dgemm(-1.0, frame.T, coordinates, beta=1.0, c=rows.T, overwrite_c=True)
        return coordinates
