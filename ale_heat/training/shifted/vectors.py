"""The vectors of a growing subspace, which are most of training's memory."""

from collections.abc import Iterator

import numpy as np

from ale_heat.base.arrays import Floats

_ROWS_AT_ONCE, _ROWS_IN_CACHE = 2**13, 2**10
# Smaller entries become zero. Their products would be subnormal in single precision, and slow.
_TINY = 1e-14


class Vectors:
    """They may be kept in `single` precision, which halves their memory and the time of their products.

    The first is always multiplied in double precision: it may be the constant, whose share in a field can be large.
    """

    def __init__(self, length: int, single: bool) -> None:
        self._array, self._is_single = np.zeros((0, length), np.float32 if single else float), single

    def __len__(self) -> int:
        return len(self._array)

    def append(self, new: Floats) -> None:
        """Of unit size. They are rounded in place, to what is kept of them."""
        if self._is_single:
            new[:] = np.where(np.abs(new) < _TINY, 0.0, new).astype(np.float32)
        # In place: a copy would double the memory. No view of it outlives a method.
        self._array.resize((len(self) + len(new), new.shape[1]), refcheck=False)
        self._array[len(self) - len(new) :] = new

    def _blocks(self, size: int = _ROWS_AT_ONCE) -> Iterator[slice]:
        return (slice(first, first + size) for first in range(0, self._array.shape[1], size))

    def times(self, columns: Floats) -> Floats:
        """Their products [vector, column] with this rank's rows of some columns."""
        if not self._is_single:
            return self._array @ columns
        products = np.zeros((len(self), columns.shape[1]))
        for rows in self._blocks():
            rounded, scales = _in_single(columns[rows])
            products += (self._array[:, rows] @ rounded) * scales
        products[:1] = self._array[:1].astype(float) @ columns
        return products

    def times_exactly(self, columns: Floats) -> Floats:
        """A projected matrix needs this: its entries cancel to many digits in a smooth field."""
        if not self._is_single:
            return self.times(columns)
        products = np.zeros((len(self), columns.shape[1]))
        for rows in self._blocks(_ROWS_IN_CACHE):
            products += self._array[:, rows].astype(float) @ columns[rows]
        return products

    def combined(self, coefficients: Floats) -> Floats:
        """Their sums [row, column], with coefficients [vector, column]."""
        if not self._is_single:
            return self._array.T @ coefficients
        sums, (rounded, scales) = np.empty((self._array.shape[1], coefficients.shape[1])), _in_single(coefficients[1:])
        for rows in self._blocks():
            first, others = np.split(self._array[:, rows].T, [1], axis=1)
            sums[rows] = (others @ rounded) * scales + first * coefficients[:1] if len(self) else 0.0
        return sums

    def combined_exactly(self, coefficients: Floats) -> Floats:
        sums = np.empty((self._array.shape[1], coefficients.shape[1]))
        for rows in self._blocks():
            np.matmul(self._array[:, rows].T.astype(float, copy=False), coefficients, out=sums[rows])
        return sums


def _in_single(columns: Floats) -> tuple[Floats, Floats]:
    """With the scale that each was divided by."""
    scales = np.abs(columns).max(axis=0, initial=1e-300)
    rounded = (columns / scales).astype(np.float32)
    rounded[np.abs(rounded) < _TINY] = 0.0
    return rounded, scales
