"""The compiled search for the facets that face each other, and the clipping of one by the other.

A facet of the second face is projected along its corners' normals onto the plane of a facet of the first. Its image is
clipped there, in the second facet's barycentric coordinates, by functions that are linear in those.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

from ale_heat.jit.compiled import compiled
from ale_heat.jit.trace import Operand, Value, Variable, apply, greater, lesser, span, when, where
from ale_heat.mesh.boxes import reached_leaves

# Facets face each other if the cosine between their normals is below this.
_FACING = -0.7
# A barycentric coordinate below this is zero, so that matching facets leave no slivers.
_SNAP = 1e-9
# A triangle that five lines have clipped has at most so many corners.
MOST_CORNERS = 8

_Vector = Sequence[Value]


def _dot(a: Sequence[Operand], b: Sequence[Operand]) -> Value:
    first, *others = (apply("multiply", x, y) for x, y in zip(a, b, strict=True))
    return sum(others, first)


def _rows(array: Value, index: Value, axes: int) -> list[list[Value]]:
    return [[array[(index * axes + row) * axes + axis] for axis in range(axes)] for row in range(axes)]


@compiled
def find_pieces(
    low: Value, high: Value, leaves: Value, planes: Value, slopes: Value, limits: Value,
    corners: Value, rays: Value, normals: Value, own_limits: Value, boxes: Value, count: Value,
    room: Value, pairs: Value, places: Value, scratch: Value, axes: int,
) -> Value:  # fmt: skip
    """Returns the number of pieces, of which it stores as many as there is `room` for.

    The first face is the tree of its boxes, with each facet's `planes` (a corner and the normal), the `slopes` of its
    barycentric coordinates, and its `limits` (its share of the largest gap, and of the deepest overlap). The second has
    `corners`, their normals as `rays`, and the `boxes` that those sweep.

    A piece is a pair of facets, and `places` [side, corner of the piece, corner of the facet].
    """
    found, along = Variable(0), range(axes)
    for second in span(count):
        own, directions = _rows(corners, second, axes), _rows(rays, second, axes)
        for first in reached_leaves(leaves, _overlap_test(low, high, boxes + second * (2 * axes), axes)):
            origin, normal = ([planes[(2 * first + row) * axes + axis] for axis in along] for row in (0, 1))
            with when(_dot(normal, [normals[second * axes + axis] for axis in along]) < _FACING):
                offsets = [[a - b for a, b in zip(corner, origin, strict=True)] for corner in own]
                gaps = [_dot(each, normal) for each in offsets]
                images = _images(offsets, gaps, directions, normal, _rows(slopes, first, axes))
                widest, deepest = (limits[2 * first + k] + own_limits[2 * second + k] for k in (0, 1))
                bounds = [*images, [widest - each for each in gaps], [deepest + each for each in gaps]]
                with when(functools.reduce(Value.__and__, (functools.reduce(greater, each) > 0 for each in bounds))):
                    for piece in (_point, _segment, _triangles)[axes - 1](bounds, scratch):
                        with when(found < room):
                            pairs[2 * found], pairs[2 * found + 1] = first, second
                            values = [_dot(corner, image) for corner in piece for image in images]
                            for at, value in enumerate([*values, *(each for corner in piece for each in corner)]):
                                places[found * (2 * axes * axes) + at] = value
                        found += 1
    return found.get()


def _overlap_test(low: Value, high: Value, own: Value, axes: int) -> Callable[[Value], Value]:
    ends = [(own[axis], own[axes + axis]) for axis in range(axes)]
    return lambda box: functools.reduce(
        Value.__and__, ((a <= high[box * axes + at]) & (b >= low[box * axes + at]) for at, (a, b) in enumerate(ends))
    )


def _images(
    offsets: Sequence[_Vector], gaps: _Vector, directions: Sequence[_Vector], normal: _Vector, slopes: Sequence[_Vector]
) -> list[list[Value]]:
    """[corner of the first facet, corner of the second]: the barycentric coordinates where the rays hit."""
    hits = []
    for offset, gap, direction in zip(offsets, gaps, directions, strict=True):
        length = gap / _dot(direction, normal)
        hits.append([start - length * step for start, step in zip(offset, direction, strict=True)])
    images = [[_dot(slope, hit) + float(corner == 0) for hit in hits] for corner, slope in enumerate(slopes)]
    return [[where(apply("abs", each) < _SNAP, 0.0, each) for each in row] for row in images]


_Piece = Sequence[Sequence[Operand]]


def _point(_bounds: Sequence[_Vector], _scratch: Value) -> Iterator[_Piece]:
    yield [[1.0]]


def _segment(bounds: Sequence[_Vector], _scratch: Value) -> Iterator[_Piece]:
    start, stop = Variable(0.0), Variable(1.0)
    for at_start, at_stop in bounds:
        root = at_start / (at_start - at_stop)
        start.set(where(at_start < 0, greater(start, root), start))
        stop.set(where(at_stop < 0, lesser(stop, root), stop))
    with when(start < stop):
        yield [[1 - start, start], [1 - stop, stop]]


def _triangles(bounds: Sequence[_Vector], scratch: Value) -> Iterator[_Piece]:
    """Sutherland and Hodgman's clipping, and then a fan of triangles."""
    polygon, clipped, count = scratch, scratch + 6 * MOST_CORNERS, Variable(3)
    for at in range(9):
        polygon[at] = float(at % 4 == 0)

    def corner(array: Value, index: Operand) -> list[Value]:
        return [array[3 * index + at] for at in range(3)]

    def keep(point: _Vector, kept: Variable) -> None:
        for at, each in enumerate(point):
            clipped[3 * kept + at] = each
        kept.set(lesser(kept + 1, MOST_CORNERS))

    for bound in bounds:
        kept = Variable(0)
        for index in span(count):
            here, ahead = corner(polygon, index), corner(polygon, (index + 1) % count)
            a, b = _dot(here, bound), _dot(ahead, bound)
            with when(a >= 0):
                keep(here, kept)
            with when(a * b < 0):
                keep([x + a / (a - b) * (y - x) for x, y in zip(here, ahead, strict=True)], kept)
        count.set(kept)
        polygon, clipped = clipped, polygon
    for index in span(count - 1, start=1):
        yield [corner(polygon, 0), corner(polygon, index), corner(polygon, index + 1)]
