import warnings

import numpy as np
import pytest

from ale_heat import InputError, load_case
from ale_heat.mesh.read import read_mesh
from tests.helpers import solve
from tests.mesh.builders import bar_case, bricks, sizes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# A unit cube, placed three times to make a bar. The last is turned half round, so its face at x = 0 ends at x = 3.
BAR = """*Heading
** Wärmeleitung
*Part, name=Block
*Node
1, 0., 0., 0.
2, 1., 0., 0.
3, 1., 1., 0.
4, 0., 1., 0.
*Node, input=upper nodes.inp
*Element, type=DC3D8,
  elset=Whole
1, 1, 2, 3, 4,
   5, 6, 7, 8
*Nset, nset=Whole, generate
1, 8, 1
*Nset, nset=Start
1, 4, 5, 8
*Solid Section, elset=WHOLE, material=Any
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Block
*End Instance
*Instance, name=B, part=block
1., 0., 0.
*End Instance
*Instance, name=C, part=Block
2., 0., 0.
2.5, 0.5, 0., 2.5, 0.5, 1., 180.
*End Instance
*Elset, elset=steel, instance=A
1,
*Elset, elset=foam
B.1
*ELSET, ELSET=FOAM
C.Whole
*Elset, elset="both, really"
steel, Foam
*Nset, nset=hot
A.Start
*Elset, elset=_cold_S6, internal, instance=C
1,
*Surface, type=ELEMENT, name=cold
_cold_S6, S6
*Surface, name=skin
foam,
*End Assembly
*Step
*Node Output
NT,
*End Step
"""


@pytest.fixture
def deck(tmp_path):
    def deck(text=BAR, encoding="cp1252"):
        (tmp_path / "upper nodes.inp").write_text("5, 0, 0, 1\n6, 1.D0, 0, 1\n7, 1, 1, 1\n8, , 1, 1")
        (tmp_path / "bar.inp").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        return tmp_path / "bar.inp"

    return deck


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_parts_instances_sets_and_surfaces(deck, encoding):
    volume, regions, boundaries = sizes(read_mesh(deck(encoding=encoding), merge=True))
    assert volume == 3
    assert [regions[name] for name in ("steel", "foam", "both, really", "Whole", "B.Whole", "C", "Any")] == [
        1,
        2,
        3,
        3,
        1,
        1,
        3,
    ]
    assert {name: boundaries.get(name) for name in ("all", "hot", "cold", "Start", "skin", "Whole")} == {
        "all": 14, "hot": 1, "cold": 1, "Start": 2, "skin": 9, "Whole": None,
    }  # fmt: skip


def test_instances_conduct_once_merged(deck):
    with pytest.warns(UserWarning, match="mesh.merge = true"):
        load_case(bar_case(deck()))
    assert solve(bar_case(deck(), merge=True)).outputs["q"][0] == pytest.approx(0.4)


def test_a_node_set_that_is_more_than_faces(deck):
    with pytest.warns(UserWarning, match=r"'hot' .*1 of its 5 nodes on no whole face.*\(2, 0, 0\)"):
        load_case(bar_case(deck(BAR.replace("A.Start", "A.Start, B.2")), merge=True))
    with pytest.raises(InputError, match=r"boundary.hot: .*no whole face"):
        load_case(bar_case(deck(BAR.replace("A.Start", "A.1, A.4, A.5")), merge=True))


def test_a_set_of_elements_that_were_deleted_matters_only_if_it_is_used(deck):
    path = deck(BAR.replace("*End Assembly", "*Elset, elset=edges, instance=A\n1, 77, 78\n*End Assembly"))
    load_case(bar_case(path, merge=True))
    with pytest.warns(UserWarning, match="region 'edges' .*lists 2 numbers that the deck does not have"):
        load_case(bar_case(path, steel="edges", merge=True))


def test_a_name_of_both_nodes_and_elements(deck):
    tables = bar_case(deck(BAR.replace("*End Assembly", "*Elset, elset=hot\nA.1\n*End Assembly")), merge=True)
    assert load_case(tables).outputs["q"].on_facets
    with pytest.warns(UserWarning, match='taken as the set of elements.*boundary = "hot"'):
        assert not load_case(tables | {"outputs": {"a": {"mean": "hot"}}}).outputs["a"].on_facets


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("DC3D8", "U17", r"line 10, \*Element: .*type U17"),
        ("5, 6, 7, 8\n*Nset", "5, 6, 7, 9\n*Nset", "node 9"),
        ("steel, Foam", "steel, fome", "no set 'fome'"),
        ("*End Part", "*Elgen\n*End Part", "generates"),
        ("upper nodes", "lost", "lost.inp"),
        ("*Step", "*Include, input=bar.inp", "includes itself"),
        ("*End Assembly", "", "cut short"),
    ],
)
def test_faults_are_named(deck, old, new, words):
    with pytest.raises(InputError, match=words):
        read_mesh(deck(BAR.replace(old, new)))


def flat_deck(path, kind, name, counts, rest=""):
    points, cells = bricks(kind, counts)
    rows = [f"{10 * k + 10}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(points)]
    elements = [", ".join(map(str, [k + 1, *(10 * row + 10)])) for k, row in enumerate(cells[kind])]
    bottom = ",\n".join(map(str, 10 * np.flatnonzero(points[:, 1] == 0) + 10))
    path.write_text(
        "\n".join(["*NODE", *rows, f"*ELEMENT,TYPE={name},ELSET=Eall", *elements, "*NSET,NSET=low", bottom, rest])
    )
    return path


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("triangle", "CPE3"), ("triangle6", "DC2D6"), ("quad", "CPS4R"), ("quad8", "S8R5"), ("tetra", "DC3D4"),
        ("tetra10", "C3D10MT"), ("pyramid", "C3D5"), ("wedge", "DC3D6"), ("wedge15", "C3D15"),
        ("hexahedron20", "C3D20R"),
    ],
)  # fmt: skip
def test_element_types(kind, name, tmp_path):
    counts = (2, 2) if kind.startswith(("tri", "quad")) else (2, 2, 2)
    springs = "*ELEMENT,TYPE=SPRINGA\n900, 10, 20"
    assert sizes(flat_deck(tmp_path / "a.inp", kind, name, counts, springs)) == (
        1, {"Eall": 1}, {"all": 2 * len(counts), "low": 1},
    )  # fmt: skip


def test_the_faces_of_a_brick_are_numbered_as_abaqus_does(tmp_path):
    surfaces = "".join(f"*SURFACE,NAME=S{k}\n1,S{k}\n" for k in range(1, 7))
    mesh = read_mesh(flat_deck(tmp_path / "a.inp", "hexahedron20", "DC3D20", (1, 1, 1), surfaces))
    centres = [mesh.points[mesh.facet_vertices(mesh.boundaries[f"S{k}"])].mean(axis=(0, 1)) for k in range(1, 7)]
    expected = [(0, 0, -1), (0, 0, 1), (0, -1, 0), (1, 0, 0), (0, 1, 0), (-1, 0, 0)]
    np.testing.assert_allclose(2 * np.array(centres) - 1, expected, atol=0.2)


def test_axisymmetric_elements_are_not_taken_as_plane_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="DCAX4 elements are axisymmetric"):
        read_mesh(flat_deck(tmp_path / "a.inp", "quad", "DCAX4", (1, 1)))
    with warnings.catch_warnings(action="error"):
        load_case({"mesh": {"file": tmp_path / "a.inp", "symmetry": "about-y"}, "equation": {"diffusion": 1}})
