"""The pieces in which two faces meet."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ale_heat.mesh.assemble import mesh_from_groups
from ale_heat.mesh.box import box_mesh
from ale_heat.mesh.facing import Facing
from ale_heat.mesh.split import part_numbers, split_along
from tests.contact.assemblies import block, ring


def facing(first, second):
    mesh = mesh_from_groups(np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])]), {}, {})
    is_first = mesh.exterior < first[1].size
    return Facing(mesh, mesh.exterior[is_first], mesh.exterior[~is_first])


def areas(faces, pieces):
    return [faces.mesh.facet_sizes(pieces.facets[side]) @ pieces.shares[side] for side in (0, 1)]


@settings(max_examples=25)
@given(st.floats(-1.2, 1.2), st.floats(-1.2, 1.2), st.integers(1, 6), st.integers(1, 6), st.floats(0, 6))
def test_two_squares_share_their_overlap_however_they_lie_in_space(right, up, coarse, fine, angle):
    faces = facing(block([(0, 1)] * 3, [coarse] * 3), block([(right, right + 1), (up, up + 1), (1, 2)], [fine, 3, 1]))
    turn = np.array([[np.cos(angle), 0, np.sin(angle)], [0, 1, 0], [-np.sin(angle), 0, np.cos(angle)]])
    pieces = faces.pieces(points := faces.mesh.points @ turn, 0.0)
    assert areas(faces, pieces) == pytest.approx([max(1 - abs(right), 0) * max(1 - abs(up), 0)] * 2, abs=1e-7)
    assert np.abs(np.diff(pieces.positions(faces.mesh, points), axis=0)).max(initial=0) < 1e-8


@pytest.mark.parametrize("heights", [(), (0, 0.3, 1)])
@pytest.mark.parametrize(("inner", "outer"), [(24, 31), (16, 100), (100, 16)])
@pytest.mark.parametrize("gap", [0, 1])
def test_curved_faces_cover_each_other_wholly(heights, inner, outer, gap):
    faces = facing(ring(0.5, 1, 1, inner, 0, heights), ring(1 + gap, 2.5, 1, outer, 0.1, heights))
    polygons = [2 * count * radius * np.sin(np.pi / count) for count, radius in ((inner, 1), (outer, 1 + gap))]
    assert areas(faces, faces.pieces(faces.mesh.points, gap)) == pytest.approx(polygons, rel=1e-12)


def test_a_tilted_face_is_cut_off_at_the_reach():
    points, cells = block([(0, 1), (1, 2)], [3, 2])
    faces = facing(block([(0, 1), (0, 1)], [4, 4]), (points + points[:, :1] * [0, 0.1], cells))
    assert areas(faces, faces.pieces(faces.mesh.points, 0.037))[1] == pytest.approx(0.37 * np.hypot(1, 0.1), abs=1e-3)


def test_the_backs_of_thin_plates_are_not_in_contact():
    faces = facing(block([(0, 1), (0, 1e-3)], [4, 1]), block([(0, 1), (1e-3, 2e-3)], [3, 1]))
    assert areas(faces, faces.pieces(faces.mesh.points, 0.5)) == pytest.approx([1, 1])


@pytest.mark.parametrize(("length", "doubled", "parts"), [(1.0, 5, 2), (0.5, 2, 1)])
def test_a_cut_doubles_its_nodes_but_for_a_tip_inside_the_body(length, doubled, parts):
    mesh = box_mesh([(0, 1), (0, 1)], [4, 4])
    corners = mesh.points[mesh.facet_vertices(np.arange(mesh.cells.size))]
    cut = split_along(mesh, np.flatnonzero(((corners[..., 1] == 0.5) & (corners[..., 0] <= length)).all(axis=1)))
    assert (len(cut.points) - len(mesh.points), part_numbers(cut).max() + 1) == (doubled, parts)
    assert cut.facet_sizes(cut.exterior).sum() == pytest.approx(4 + 2 * length)
    assert np.array_equal(cut.points[cut.cells], mesh.points[mesh.cells])
