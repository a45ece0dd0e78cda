"""A simplex's geometry from its corners, for any kind of number: arrays, recorded values, or a graph's nodes."""

from collections.abc import Sequence
from typing import Any

# A cell this much smaller than in the reference mesh has collapsed, up to rounding.
COLLAPSED = 1e-12
# [corner][axis]
Corners = Sequence[Sequence[Any]]


def inner(a: Sequence[Any], b: Sequence[Any]) -> Any:
    first, *rest = (left * right for left, right in zip(a, b, strict=True))
    return sum(rest, first)


def _edges(corners: Corners) -> list[list[Any]]:
    return [[end - start for end, start in zip(corner, corners[0], strict=True)] for corner in corners[1:]]


def _cofactors(edges: list[list[Any]], edge: int) -> list[Any]:
    if len(edges) == 1:
        return [1.0]
    if len(edges) == 2:
        x, y = edges[1 - edge]
        return [y, -x] if edge == 0 else [-y, x]
    a, b = edges[(edge + 1) % 3], edges[(edge + 2) % 3]
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]


def determinant(corners: Corners) -> Any:
    """The signed volume, times the factorial of the dimension."""
    edges = _edges(corners)
    return inner(edges[0], _cofactors(edges, 0))


def barycentric_slopes(corners: Corners, determinant: Any) -> list[list[Any]]:
    """The gradient of each corner's barycentric coordinate."""
    edges, inverse = _edges(corners), 1 / determinant
    slopes = [[inverse * each for each in _cofactors(edges, edge)] for edge in range(len(edges))]
    return [[-sum(column[1:], column[0]) for column in zip(*slopes, strict=True)], *slopes]
