"""From a mesh file to a simplex mesh with groups."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, tell, warn
from ale_heat.mesh.assemble import match_facets
from ale_heat.mesh.formats import VOLUME_ADVICE, read_source
from ale_heat.mesh.groups import FileMesh, Grouping, Pieces, outer_faces
from ale_heat.mesh.mesh import Mesh, label_rows
from ale_heat.mesh.shapes import Block, Layout
from ale_heat.mesh.simplices import as_simplices, what_was_cut
from ale_heat.mesh.source import Source
from ale_heat.mesh.touching import merged_numbers, overlap_warning, touch_warning

# Below these shares of the mesh's extent, a coordinate is constant, and a node of `facets` is one of the mesh.
_FLAT, _SAME_NODE = 1e-9, 1e-6


def read_mesh(
    path: Path,
    scale: float = 1.0,
    merge: bool = False,
    facets: Path | None = None,
    is_round: bool = False,
    has_contacts: bool = False,
) -> FileMesh:
    """If the case `has_contacts`, it is left to warn of pieces that touch."""
    with _naming("mesh.file", path):
        source = read_source(path)
        dimension = max((block.shape.dimension for block in source.blocks), default=0)
        if dimension == 0:
            raise InputError("it has no cells.")
    if facets is not None:
        with _naming("mesh.facets", facets):
            _add_facets(source, read_source(facets, source.points), dimension - 1)
    with _naming("mesh.file", path):
        points = scale * _flattened(source, dimension, is_stl=path.suffix.lower() == ".stl")
        if merge:
            _renumber(source, merged_numbers(points, _joined(source.blocks, dimension)))
        mesh, notes = _simplex_mesh(source, points, has_contacts)
    if source.axisymmetric and not is_round:
        source.warnings.append(
            f"its {source.axisymmetric} elements are axisymmetric, but a 2D case is a plane slab. To solve the body of "
            'revolution, set mesh.symmetry = "about-y".'
        )
    for message in source.warnings:
        warn(f"mesh.file: {path}: {message}")
    for note in filter(None, notes):
        tell(f"{path}: {note}")
    return mesh


@contextmanager
def _naming(key: str, path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {path}: {error}") from None


def _joined(blocks: Sequence[Block], dimension: int) -> list[Block]:
    """One block for each layout of this dimension."""
    alike: dict[Layout, list[Block]] = {}
    for block in blocks:
        if block.shape.dimension == dimension:
            alike.setdefault(block.layout, []).append(block)
    return [
        Block(layout, np.concatenate([b.nodes for b in some]), np.concatenate([b.elements for b in some]))
        for layout, some in alike.items()
    ]


def _renumber(source: Source, numbers: Ints) -> None:
    numbers = np.append(numbers, -1)  # for nodes that are left out
    source.blocks = [Block(block.layout, numbers[block.nodes], block.elements) for block in source.blocks]
    source.groups = [replace(g, members=numbers[g.members]) if g.holds == "nodes" else g for g in source.groups]


def _add_facets(source: Source, other: Source, dimension: int) -> None:
    """Nodes are matched by position: a converter may have dropped or renumbered those of the second file."""
    other.blocks = [block for block in other.blocks if block.shape.dimension == dimension]
    is_facet = np.zeros(other.count, dtype=bool)
    for block in other.blocks:
        is_facet[block.elements] = True
    other.groups = [g for g in other.groups if g.holds == "nodes" or is_facet[g.members].any()]
    if not other.groups:
        raise InputError(f"it has no groups of {dimension}D elements, which the boundaries of this mesh would be.")
    if not np.array_equal(other.points, source.points):
        distances, nearest = KDTree(source.points).query(other.points)
        known = distances <= _SAME_NODE * np.ptp(source.points, axis=0).max()
        if other.blocks and not any(known[block.corners].all(axis=1).any() for block in other.blocks):
            raise InputError("none of its elements lies on the nodes of mesh.file. Are both from the same mesh?")
        _renumber(other, np.where(known, nearest, len(source.points) + np.arange(len(known))))
        source.points = np.vstack([source.points, other.points])
    elements = source.reserve(other.count)
    source.blocks += [Block(block.layout, block.nodes, elements[block.elements]) for block in other.blocks]
    source.groups += [g if g.holds == "nodes" else replace(g, members=elements[g.members]) for g in other.groups]
    source.unusable |= other.unusable


def _flattened(source: Source, dimension: int, is_stl: bool) -> Floats:
    used = np.zeros(len(source.points) + 1, dtype=bool)
    for block in source.blocks:
        used[block.nodes] |= block.shape.dimension == dimension
    points = source.points[used[:-1]]
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite.")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] <= _FLAT * extent.max()).all():
        return source.points[:, :dimension]
    place = "along the x axis" if dimension == 1 else "in the xy plane"
    if np.linalg.matrix_rank(points - points.mean(axis=0), rtol=_SAME_NODE) <= dimension:
        axes = "".join(axis for axis, size in zip("xyz", extent, strict=True) if size > _FLAT * extent.max())
        own = f"along the {axes} axis" if dimension == 1 else f"in the {axes} plane"
        raise InputError(
            f"its cells are {dimension}D and lie {own if len(axes) == dimension else 'at a slant'}, not {place}. "
            f"Rotate the geometry to lie {place}, and mesh again."
        )
    if is_stl:
        raise InputError(f"an STL file holds only the surface of a body. {VOLUME_ADVICE}")
    raise InputError(
        f"its cells are {dimension}D but do not lie {place}, and shells and frames are not supported. If they bound a "
        f"body, mesh its inside (in Gmsh, -{dimension + 1}). Gmsh saves only what is in a physical group: is the "
        "domain itself in one?"
    )


def _distinct(cells: Sequence[Block], count: int) -> tuple[list[Block], Ints]:
    """Without repeats, and for each element the one that stands for it. Files repeat a cell for each group."""
    original, kept = np.arange(count), []
    for block in cells:
        _, first, copy_of = np.unique(label_rows(block.corners), return_index=True, return_inverse=True)
        original[block.elements] = block.elements[first[copy_of]]
        kept.append(block.only(np.sort(first)))
    return kept, original


def _simplex_mesh(source: Source, points: Floats, has_contacts: bool) -> tuple[FileMesh, list[str | None]]:
    dimension = points.shape[1]
    cells, original = _distinct(_joined(source.blocks, dimension), source.count)
    outer = outer_faces(cells, source) if any(group.holds == "nodes" for group in source.groups) else []
    simplices = as_simplices(points, cells, _joined([*source.blocks, *outer], dimension - 1))

    used = np.flatnonzero(np.bincount(simplices.cells.ravel()))
    # Nodes that no cell uses all get one number beyond the last, which matches no facet.
    vertex_of = np.full(len(simplices.points), len(used), dtype=np.int32)
    vertex_of[used] = np.arange(len(used))
    vertices = vertex_of[simplices.cells]
    facets, sharing = match_facets(vertices, vertex_of[simplices.facets])
    bare = Mesh(np.ascontiguousarray(simplices.points[used]), vertices, np.flatnonzero(sharing == 1), {}, {})
    if len(crowded := np.flatnonzero(sharing > 2)):
        source.warnings.append(overlap_warning(bare.points[bare.facet_vertices(crowded[:1])[0]].mean(axis=0)))
    elif not has_contacts and (message := touch_warning(bare, bare.exterior)):
        source.warnings.append(message)
    pieces = Pieces(original, simplices.cell_elements, facets, simplices.facet_elements, outer)
    notes = [what_was_cut(cells, len(vertices))]
    if dimension > 1 and (loose := len(np.unique(simplices.facet_elements[facets < 0]))):
        notes.append(
            f"{loose:,} of its {dimension - 1}D elements lie on no cell, as fins or beams would, and are left out."
        )
    return Grouping(bare, source, points, pieces).mesh(), notes
