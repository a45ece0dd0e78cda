"""From a file's cells and facets, of any shape and of first or second order, to conforming simplices."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, warn
from ale_heat.base.words import listed, position
from ale_heat.mesh.cut import Cutter
from ale_heat.mesh.mesh import determinants_of
from ale_heat.mesh.shapes import HEXAHEDRON, PRISM, PYRAMID, QUADRILATERAL, Block
from ale_heat.mesh.subdivide import Subdivision

# How much of its bulge an edge keeps, each time that it turns a piece of its cell inside out.
_BULGES = (0.75, 0.5, 0.25, 0.0)
# A simplex this much smaller than the cube of its width has no volume, up to rounding.
_FLAT = 1e-13
_PIECES = {QUADRILATERAL: 2, PYRAMID: 2, PRISM: 3, HEXAHEDRON: 6}


@dataclass(frozen=True)
class Simplices:
    """Each cell and facet has the number of the element that it came from; those numbers rise."""

    points: Floats
    cells: Ints
    cell_elements: Ints
    facets: Ints
    facet_elements: Ints


def as_simplices(points: Floats, cells: Sequence[Block], facets: Sequence[Block]) -> Simplices:
    dimension = points.shape[1]
    second_order = any(block.layout.second_order for block in cells)
    count = sum(len(b.nodes) * _PIECES.get(b.shape, 1) for b in cells)
    if (count := count * (2**dimension if second_order else 1)) > limits.CELLS:
        raise InputError(f"it makes {count:,} cells, and the limit is {limits.CELLS:,}.")
    if second_order:
        result, folded = _from_second_order(points, cells, facets)
    else:
        result, folded = _cut(points, cells, facets)
    if len(folded):
        place = position(result.points[result.cells[folded[0]]].mean(axis=0))
        raise InputError(f"the cell at {place} has no volume, or is twisted or folded. Mesh that place again.")
    return result


def what_was_cut(cells: Sequence[Block], count: int) -> str | None:
    """A sentence for the user, unless the file's cells were simplices already."""
    if all(block.shape.is_simplex and not block.layout.second_order for block in cells):
        return None
    kinds: Counter[str] = Counter()
    for block in cells:
        kinds["second-order " * block.layout.second_order + block.shape.plural] += len(block.nodes)
    simplices = ("lines", "triangles", "tetrahedra")[cells[0].shape.dimension - 1]
    curved = ", with the mid-side nodes as corners" * any(block.layout.second_order for block in cells)
    return f"{listed([f'{n:,} {kind}' for kind, n in kinds.items()])} were cut into {count:,} {simplices}{curved}."


def _cut(points: Floats, cells: Sequence[Block], facets: Sequence[Block]) -> tuple[Simplices, Ints]:
    """The simplices, and those that are flat or turned against the rest of their element."""
    cutter, dimension = Cutter(points, cells), points.shape[1]
    simplices, elements = cutter(cells, dimension + 1)
    result = Simplices(cutter.points, simplices, elements, *cutter(facets, dimension))
    corners = result.points[simplices]
    volumes = determinants_of(corners)
    volumes *= np.sign(np.bincount(elements, volumes))[elements]
    for block in cells:
        if len(vanished := np.flatnonzero(~np.isin(block.elements, elements))):
            raise InputError(f"the cell at {position(points[block.corners[vanished[0]]].mean(axis=0))} has no volume.")
    return result, np.flatnonzero(volumes <= _FLAT * np.ptp(corners, axis=1).max(axis=1) ** dimension)


def _from_second_order(points: Floats, cells: Sequence[Block], facets: Sequence[Block]) -> tuple[Simplices, Ints]:
    halved = Subdivision(points, [*cells, *facets])
    dimension, bulges = points.shape[1], halved.points - halved.straight
    children = [[block for block in halved.blocks if block.shape.dimension == dimension - k] for k in (0, 1)]
    result, folded = _cut(halved.points, *children)
    first, tries = result.points[result.cells[folded[:1]]].mean(axis=1), np.zeros(len(bulges), dtype=int)
    while len(folded):
        nodes = np.unique(result.cells[np.isin(result.cell_elements, result.cell_elements[folded])])
        nodes = nodes[nodes < len(bulges)]
        if not len(nodes := nodes[tries[nodes] < len(_BULGES)]):
            return result, folded
        tries[nodes] += 1
        kept = np.array([1.0, *_BULGES])[tries, None]
        result, folded = _cut(np.where(kept < 1, halved.straight + kept * bulges, halved.points), *children)
    if len(first):
        warn(
            f"mesh.file: cells near {position(first[0])} are so curved that they fold over, and were made straighter. "
            "Mesh more finely there, or optimise the second-order mesh."
        )
    return result, folded
