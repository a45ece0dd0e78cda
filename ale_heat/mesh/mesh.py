"""The reference mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats, Ints

_CELLS_AT_ONCE = 2**16
# Local edges in Basix's order. Side s of a cell is the facet opposite its corner s.
EDGES = {
    1: np.array([(0, 1)]),
    2: np.array([(1, 2), (0, 2), (0, 1)]),
    3: np.array([(2, 3), (1, 3), (1, 2), (0, 3), (0, 2), (0, 1)]),
}


def side_corners(dimension: int) -> Ints:
    """The local vertices of each side of a cell."""
    corners = range(dimension + 1)
    return np.array([[corner for corner in corners if corner != side] for side in corners])


def label_rows(rows: Ints) -> Ints:
    """Equal labels for rows with the same vertices, rising with the sorted rows."""
    rows = np.sort(rows, axis=1)
    labels, span = np.zeros(len(rows), dtype=np.int64), int(rows.max(initial=0)) + 1
    for column in rows.T:
        if (int(labels.max(initial=0)) + 1) * span >= 2**63:
            _renumber(labels)
        labels *= span
        labels += column.astype(np.int64, copy=False)
    del rows
    return _renumber(labels)


def _renumber(labels: Ints) -> Ints:
    """From zero up, in place. `np.unique` would take twice the memory."""
    order = np.argsort(labels)
    rises = np.diff(labels[order]) > 0
    labels[order[:1]], labels[order[1:]] = 0, np.cumsum(rises)
    return labels


def determinants_of(corners: Floats) -> Floats:
    """Of the edges from the first corner, for simplices [..., corner, axis]."""
    return np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])


def all_facets(cells: Ints) -> Ints:
    """The vertices of every side of every cell, in the order of the facet numbers."""
    dimension = cells.shape[1] - 1
    return cells[:, side_corners(dimension)].reshape(-1, dimension)


def unshared(labels: Ints) -> Ints:
    """The positions of the labels that occur once: of facet labels, the exterior."""
    return np.flatnonzero(np.bincount(labels)[labels] == 1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Straight simplices. A facet is numbered cell * (dimension + 1) + side."""

    points: Floats
    cells: Ints
    exterior: Ints
    boundaries: Mapping[str, Ints]
    regions: Mapping[str, Ints]

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def axes(self) -> Floats:
        """The coordinates, one contiguous row per axis."""
        return np.ascontiguousarray(self.points.T)

    @cached_property
    def determinants(self) -> Floats:
        """Each cell's signed volume, times the factorial of the dimension."""
        parts = np.array_split(self.cells, 1 + len(self.cells) // _CELLS_AT_ONCE)
        return np.concatenate([determinants_of(self.points[each]) for each in parts])

    @cached_property
    def neighbours(self) -> Ints:
        """The cell across each side, or -1."""
        sides = self.dimension + 1
        labels = label_rows(all_facets(self.cells))
        order = np.argsort(labels, kind="stable")
        pairs = np.flatnonzero(np.diff(labels[order]) == 0)
        across = np.full(len(labels), -1)
        across[order[pairs]] = order[pairs + 1] // sides
        across[order[pairs + 1]] = order[pairs] // sides
        return across.reshape(-1, sides)

    def split(self, facets: Ints) -> tuple[Ints, Ints]:
        """The cell and the side of each facet."""
        return np.divmod(facets, self.dimension + 1)

    def facet_vertices(self, facets: Ints) -> Ints:
        cells, sides = self.split(facets)
        return self.cells[cells[:, None], side_corners(self.dimension)[sides]]

    def facet_sizes(self, facets: Ints) -> Floats:
        corners = self.points[self.facet_vertices(facets)]
        edges = corners[:, 1:] - corners[:, :1]
        return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / max(1, self.dimension - 1)
