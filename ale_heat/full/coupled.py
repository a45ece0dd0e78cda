"""A matrix with entries outside the mesh's own sparsity pattern: those that contacts and enclosures add."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Coupled:
    """`entries` are in the `Pattern`, or zero. `links` is a SciPy matrix in this rank's numbers.

    `dense` is a SciPy operator, which all ranks must apply together; or None.

    It adds and scales as an array of entries does, and may be added to one.
    """

    entries: Any
    links: Any
    dense: Any = None
    # NumPy then leaves a sum with an array to this class.
    __array_ufunc__ = None

    def __add__(self, other: "Matrix | float") -> "Coupled":
        if isinstance(other, Coupled):
            dense = self.dense + other.dense if self.dense and other.dense else self.dense or other.dense
            return Coupled(self.entries + other.entries, self.links + other.links, dense)
        return Coupled(self.entries + other, self.links, self.dense)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Coupled":
        return Coupled(factor * self.entries, factor * self.links, self.dense and self.dense * factor)

    __rmul__ = __mul__

    def __sub__(self, other: "Matrix") -> "Coupled":
        return self + -1.0 * other

    def __truediv__(self, divisor: float) -> "Coupled":
        return self * (1 / divisor)

    def __abs__(self) -> "Coupled":
        """Without the dense part, which is no larger than the rest."""
        return Coupled(abs(self.entries), abs(self.links))

    def copy(self) -> "Coupled":
        return self * 1.0


# An array of entries in the `Pattern`, or a `Coupled` matrix.
Matrix = Any
