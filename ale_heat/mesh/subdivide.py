"""Halving every edge of second-order elements, so that their mid-side nodes become corners."""

from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.mesh import label_rows
from ale_heat.mesh.refine import shortest_diagonal_first
from ale_heat.mesh.shapes import PRISM, PYRAMID, TETRAHEDRON, TRIANGLE, Block, Corners, Layout, Shape, corner_sets

# The children that touch no corner of their parent. They have its handedness.
_INNER = {
    TRIANGLE: [(TRIANGLE, "01 12 02")],
    TETRAHEDRON: [(TETRAHEDRON, f"01 23 {pair}") for pair in ("02 03", "03 13", "13 12", "12 02")],
    PRISM: [(PRISM, "01 12 02 0134 1245 0235"), (PRISM, "0134 1245 0235 34 45 35")],
    PYRAMID: [
        (PYRAMID, "04 34 24 14 0123"),
        *((TETRAHEDRON, nodes) for nodes in ("01 0123 04 14", "12 0123 14 24", "23 0123 24 34", "03 0123 34 04")),
    ],
}


def _children(shape: Shape) -> list[tuple[Shape, tuple[Corners, ...]]]:
    """At each corner a small copy of the parent, and then what they leave."""
    everything = tuple(range(shape.corners))
    parts = [*((corner,) for corner in everything), *shape.edges, *map(sorted, shape.sides), everything]

    def between(a: int, b: int) -> Corners:
        return next(tuple(part) for part in parts if a in part and b in part)

    copies = [(shape, tuple(between(corner, other) for other in everything)) for corner in everything]
    return copies + [(child, corner_sets(nodes)) for child, nodes in _INNER.get(shape, [])]


class Subdivision:
    """`blocks` has the children of all blocks, whatever their order, so that neighbours still fit.

    A node that the file lacks is put where the second-order shape functions put it. `straight` has
    the same nodes as `points`, where they would be if all edges were straight.
    """

    def __init__(self, points: Floats, blocks: Sequence[Block]) -> None:
        self.points, self.straight = points, points.copy()
        self._parents = [
            (
                block.shape,
                shortest_diagonal_first(points, block.corners) if block.shape is TETRAHEDRON else block.corners,
            )
            for block in blocks
        ]
        self._nodes: list[dict[Corners, Ints]] = [
            {(corner,): column for corner, column in enumerate(corners.T)} for _, corners in self._parents
        ]
        for size in (2, 4, 8):
            self._add_nodes(blocks, size)
        self.blocks = [
            Block(Layout.of(shape), np.column_stack([nodes[each] for each in child]), block.elements)
            for block, nodes in zip(blocks, self._nodes, strict=True)
            for shape, child in _children(block.shape)
        ]

    def _add_nodes(self, blocks: Sequence[Block], size: int) -> None:
        """One node for each distinct edge, quadrilateral or hexahedron, by their number of corners."""
        wanted = [
            (index, part)
            for index, (shape, _) in enumerate(self._parents)
            for part in sorted({part for _, child in _children(shape) for part in child if len(part) == size})
        ]
        if not wanted:
            return
        given = [
            (block.corners[:, part], column)
            for block in blocks
            for part, column in zip(block.layout.nodes, block.nodes.T, strict=True)
            if len(part) == size
        ]
        rows = [self._parents[index][1][:, part] for index, part in wanted] + [corners for corners, _ in given]
        labels = np.split(label_rows(np.concatenate(rows)), np.cumsum([len(each) for each in rows]))
        node_of = np.full(max(each.max(initial=0) for each in labels) + 1, -1)
        # Of two nodes for one edge the earlier block's counts: cells come before facets.
        for own, (_, column) in reversed(list(zip(labels[len(wanted) :], given, strict=False))):
            node_of[own[column >= 0]] = column[column >= 0]

        added, count = [], len(self.points)
        for (index, part), own in zip(wanted, labels, strict=False):
            nodes, edges = self._nodes[index], [e for e in self._parents[index][0].edges if set(e) < set(part)]
            _follow_collapse(node_of, own, nodes, part, edges)
            new, first = np.unique(own[lacking := np.flatnonzero(node_of[own] < 0)], return_index=True)
            node_of[new] = count + np.arange(len(new))
            count += len(new)
            added.append(self._middle(nodes, part, edges, lacking[first]))
            nodes[part] = node_of[own]
        self.points, self.straight = np.vstack([self.points, *added]), np.vstack([self.straight, *added])
        for (index, part), corners in zip(wanted, rows, strict=False):
            self.straight[self._nodes[index][part]] = self.straight[corners].mean(axis=1)

    def _middle(self, nodes: dict[Corners, Ints], part: Corners, edges: list[Corners], chosen: Ints) -> Floats:
        """By the serendipity shape functions, which weigh each corner of a face or a body by -1/4 there."""
        corners = np.sum([self.points[nodes[corner,][chosen]] for corner in part], axis=0)
        if not edges:
            return corners / 2
        middles = np.mean([self.points[nodes[edge][chosen]] for edge in edges], axis=0)
        return (1 + len(part) / 4) * middles - corners / 4


def _follow_collapse(
    node_of: Ints, labels: Ints, nodes: dict[Corners, Ints], part: Corners, edges: list[Corners]
) -> None:
    """An edge that has collapsed to a point, or a face to an edge, has no middle of its own."""
    if len(part) == 2:
        same = nodes[part[:1]] == nodes[part[1:]]
        node_of[labels[same]] = nodes[part[:1]][same]
    elif len(part) == 4:
        for edge in edges:
            (opposite,) = (other for other in edges if not set(other) & set(edge))
            same = nodes[edge] == nodes[opposite]
            node_of[labels[same]] = nodes[edge][same]
