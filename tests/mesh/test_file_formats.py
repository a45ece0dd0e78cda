"""Each format that the manual lists, as other programs write it."""

import re
import struct
import subprocess
import sys
import tracemalloc

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dolfinx_mesh

from ale_heat import InputError, load_case
from ale_heat.mesh.formats.hdf5 import import_h5py
from ale_heat.mesh.read import read_mesh
from tests.helpers import solve
from tests.mesh.builders import bar_case, bricks, sizes, tagged_bar, write_vtk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
import_h5py()  # for meshio's writers
KINDS = [("triangle", "line"), ("quad8", "line3"), ("tetra10", "triangle6"), ("hexahedron20", "quad8")]


def as_med(path, bar):
    families = meshio.Mesh(bar.points, bar.cells, cell_data={"cell_tags": [-t for t in bar.cell_data["gmsh:physical"]]})
    families.cell_tags = {-key[0]: [name, "everything"] for name, key in bar.field_data.items()}
    meshio.med.write(path, families)


def as_nastran(path, bar):
    numbered = meshio.Mesh(bar.points, bar.cells, cell_data={"nastran:ref": bar.cell_data["gmsh:physical"]})
    meshio.nastran.write(path, numbered)


WRITERS = {
    "text.msh": lambda path, bar: meshio.gmsh.write(path, bar, "2.2", binary=False),
    "binary.msh": lambda path, bar: meshio.gmsh.write(path, bar, "2.2"),
    "a.med": as_med,
    "a.bdf": as_nastran,
    "hdf.xdmf": meshio.xdmf.write,
    "text.xdmf": lambda path, bar: meshio.xdmf.write(path, bar, data_format="XML"),
    "binary.xdmf": lambda path, bar: meshio.xdmf.write(path, bar, data_format="Binary"),
    "text.vtu": lambda path, bar: meshio.vtu.write(path, bar, binary=False),
    "zlib.vtu": meshio.vtu.write,
    "lzma.vtu": lambda path, bar: meshio.vtu.write(path, bar, compression="lzma", header_type="UInt64"),
    "plain.vtu": lambda path, bar: meshio.vtu.write(path, bar, compression=None),
    "old.vtk": lambda path, bar: meshio.vtk.write(path, bar, "4.2"),
    "new.vtk": meshio.vtk.write,
    "text.vtk": lambda path, bar: meshio.vtk.write(path, bar, binary=False),
}


@pytest.mark.parametrize(
    ("name", "kinds"), [(name, kinds) for name in WRITERS for kinds in KINDS if (name, kinds[1]) != ("a.bdf", "line3")]
)
def test_formats_keep_cells_and_groups(name, kinds, tmp_path):
    WRITERS[name](tmp_path / name, tagged_bar(*kinds))
    volume, regions, boundaries = sizes(tmp_path / name)
    steel, foam, hot, cold = (
        ("steel", "foam", "hot", "cold") if name.endswith(("msh", "med")) else ["21", "22", "11", "12"]
    )
    assert (volume, regions[steel], regions[foam], boundaries[hot], boundaries[cold]) == (3, 1, 2, 1, 1)
    assert boundaries["all"] == (8 if kinds[1].startswith("line") else 14)


@pytest.mark.parametrize("name", [*WRITERS, "a.ply", "a.mdpa", "a.tec", "a.off"])
def test_a_file_that_is_cut_short_is_refused(name, tmp_path):
    path, bar = tmp_path / name, tagged_bar("triangle", "line")
    WRITERS.get(name, lambda *_: meshio.write(path, meshio.Mesh(bar.points, bar.cells[1:])))(path, bar)
    data = path.read_bytes()
    for length in (0, 10, 60, len(data) // 3, len(data) // 2):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=name):
            read_mesh(path)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.geo", "gmsh -3 a.geo"),
        ("a.STEP", "CAD geometry.*mesh the inside"),
        ("a.h5", r"\.xdmf"),
        ("a.xyz", "known format"),
    ],
)
def test_what_is_no_mesh_gets_advice(name, words, tmp_path):
    (tmp_path / name).write_text("anything")
    with pytest.raises(InputError, match=words):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize("section", ["Nodes", "Elements"])
def test_a_count_far_beyond_the_file_takes_no_memory(section, tmp_path):
    WRITERS["text.msh"](path := tmp_path / "a.msh", tagged_bar("triangle", "line"))
    path.write_text(re.sub(rf"(\${section}\n)\d+", r"\g<1>2000000000", path.read_text()))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"a\.msh"):
            read_mesh(path)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("text.vtu", r'(Name="gmsh:physical"[^>]*>\s*)\d+', r"\1"),
        ("text.xdmf", r'(Name="gmsh:physical".*?Dimensions=")(\d+)("[^>]*>\s*)\d+', r"\g<1>15\3"),
    ],
)
def test_tags_of_the_wrong_length_are_left_out_with_a_warning(name, old, new, tmp_path):
    WRITERS[name](path := tmp_path / name, tagged_bar("triangle", "line"))
    assert "gmsh:physical=21" in read_mesh(path).regions
    path.write_text(re.sub(old, new, path.read_text(), count=1, flags=re.DOTALL))
    with pytest.warns(UserWarning, match="'gmsh:physical' has 15 values for 16 cells"):
        assert "gmsh:physical=21" not in read_mesh(path).regions


def test_an_stl_surface_gets_advice(tmp_path):
    surface = meshio.Mesh(np.eye(4)[:, :3], [("triangle", [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)])])
    meshio.write(tmp_path / "a.stl", surface)
    with pytest.raises(InputError, match="STL file holds only the surface"):
        read_mesh(tmp_path / "a.stl")


def test_gmsh_with_parametric_nodes_and_gaps_in_their_numbers(tmp_path):
    (tmp_path / "a.msh").write_text(
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n2 3 5 90\n1 1 1 2\n5\n7\n0 0 0 0.0\n2 0 0 1.0\n2 1 1 1\n90\n"
        "0 3 0 0.5 0.5\n$EndNodes\n$Elements\n1 1 1 1\n2 1 2 1\n4 5 7 90\n$EndElements\n"
    )
    assert sizes(tmp_path / "a.msh")[0] == 3


def test_gmsh_22_binary_whose_nodes_do_not_start_at_one(tmp_path):
    nodes = b"".join(struct.pack("<i3d", *node) for node in ((11, 0, 0, 0), (12, 2, 0, 0), (14, 0, 3, 0)))
    (tmp_path / "a.msh").write_bytes(
        b"$MeshFormat\n2.2 1 8\n\1\0\0\0\n$EndMeshFormat\n$Nodes\n3\n%b\n$EndNodes\n$Elements\n1\n%b\n$EndElements\n"
        % (nodes, struct.pack("<9i", 2, 1, 2, 70, 5, 1, 11, 12, 14))
    )
    assert sizes(tmp_path / "a.msh")[:2] == (3, {"5": 3})


@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_xdmf_and_vtu_from_dolfinx(kind, tmp_path):
    cell = getattr(dolfinx_mesh.CellType, kind)
    if kind == "triangle":
        mesh = dolfinx_mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 1]], [3, 2], cell)
    else:
        mesh = dolfinx_mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [3, 1, 1]], [3, 2, 2], cell)
    top = mesh.topology.dim
    mesh.topology.create_connectivity(top - 1, top)

    def tags(dimension, where, number):
        entities = dolfinx_mesh.locate_entities(mesh, dimension, where)
        numbers = number + (dolfinx_mesh.compute_midpoints(mesh, dimension, entities)[:, 0] > 1)
        result = dolfinx_mesh.meshtags(mesh, dimension, entities, numbers.astype(np.int32))
        result.name = f"tags of dimension {dimension}"
        return result

    cells, facets = tags(top, lambda x: x[0] >= 0, 21), tags(top - 1, lambda x: x[0] % 3 == 0, 11)
    for name, parts in (("whole", (cells, facets)), ("cells", (cells,)), ("facets", (facets,))):
        with io.XDMFFile(MPI.COMM_SELF, tmp_path / f"{name}.xdmf", "w") as file:
            file.write_mesh(mesh)
            for part in parts:
                file.write_meshtags(part, mesh.geometry)
    for name, keys in (("whole.xdmf", {}), ("cells.xdmf", {"facets": tmp_path / "facets.xdmf"})):
        assert solve(bar_case(tmp_path / name, "11", "12", "21", **keys)).outputs["q"][0] == pytest.approx(0.4)
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "u.pvd", "w") as file:
        file.write_mesh(mesh)
    assert sizes(next(tmp_path.glob("*.pvtu")))[0] == 3


def test_a_file_of_facets_with_nodes_of_its_own(tmp_path):
    bar = tagged_bar("triangle", "line")
    used, lines = np.unique(bar.cells[0].data, return_inverse=True)
    facet_tags, cell_tags = ({"name_to_read": [tags]} for tags in bar.cell_data["gmsh:physical"])
    meshio.write(tmp_path / "mesh.xdmf", meshio.Mesh(bar.points[:, :2], bar.cells[1:], cell_data=cell_tags))
    case = bar_case(tmp_path / "mesh.xdmf", "11", "12", "21", facets=tmp_path / "mt.xdmf")

    def write_facets(shift):
        facets = meshio.Mesh(bar.points[used, :2] + shift, [("line", lines.reshape(-1, 2))], cell_data=facet_tags)
        meshio.write(tmp_path / "mt.xdmf", facets)

    write_facets(0)
    assert solve(case).outputs["q"][0] == pytest.approx(0.4)
    write_facets(0.1)
    with pytest.raises(InputError, match=r"mesh.facets: .*same mesh"):
        load_case(case)
    (tmp_path / "mesh.h5").unlink()
    with pytest.raises(InputError, match=r"mesh.h5, which is not beside it"):
        load_case(case)


def test_vtu_in_pieces_with_raw_appended_data(tmp_path):
    blob, pieces = b"", ""
    for left in (0, 1):
        arrays = {
            "Points": np.array([left, 0, 0, left + 1, 0, 0, left, 1, 0, left + 1, 1, 0], dtype="<f4"),
            "connectivity": np.arange(4),
            "offsets": np.array([4]),
            "types": np.array([8]),
            "part": np.array([left]),
        }
        tags = {}
        for name, values in arrays.items():
            kind = "Float32" if name == "Points" else "Int64"
            tags[name] = f'<DataArray type="{kind}" Name="{name}" format="appended" offset="{len(blob)}"/>'
            blob += struct.pack("<I", values.nbytes) + values.tobytes()
        pieces += (
            '<Piece NumberOfPoints="4" NumberOfCells="1"><Points>{Points}</Points><CellData>{part}</CellData>'
            "<Cells>{connectivity}{offsets}{types}</Cells></Piece>"
        ).format_map(tags)
    head = (
        f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{pieces}</UnstructuredGrid><AppendedData encoding="raw">_'
    )
    (tmp_path / "a.vtu").write_bytes(head.encode() + blob + b"</AppendedData></VTKFile>")
    volume, regions, boundaries = sizes(tmp_path / "a.vtu")
    assert (volume, regions["0"], regions["part=1"], boundaries) == (2, 1, 1, {"all": 6})


def test_of_two_arrays_neither_is_guessed(tmp_path):
    path = write_vtk(tmp_path / "a.vtk", *bricks("quad", (2, 1)), material=[1, 2], zone=[2, 1])
    tables = {"mesh": {"file": path}, "equation": {"diffusion": 1}}
    with pytest.raises(InputError, match='"material=1" or "zone=1"'):
        load_case(tables | {"region": {"1": {}}})
    assert {
        name: list(cells) for name, cells in load_case(tables | {"region": {"zone=1": {}}}).mesh.regions.items()
    } == {"zone=1": [2, 3]}


def test_a_cell_of_an_unknown_type_is_never_dropped(tmp_path):
    path = write_vtk(tmp_path / "a.vtk", *bricks("quad", (2, 1)))
    path.write_text(path.read_text().replace("\n9\n", "\n6\n", 1))
    with pytest.raises(InputError, match="triangle strips"):
        read_mesh(path)


NASTRAN = """SOL 153
CEND
BEGIN BULK
$ Elements and Element Properties for region : plug
PSOLID,7,1
$HMNAME PROP                   8"cap"
CORD2C,5,,0.,0.,1.,0.,0.,2.
,1.,0.,1.
INCLUDE 'nodes.blk'
GRID*                  4                             0.0             0.0*G4
*G4               10.D-1
grid\t5\t5\t2.\t0.\t0.
GRID    6       5       20.-1   90.     0.
GRID,9,,0.,0.,4.
GRID,20,,1.,-.5,0.
CPENTA         1       7       1       2       3       4       5       6
              20
CTETRA,2,8,4,5,6,9
CTRIA3  3       30      1       2       3
SET3,12,GRID,4,THRU,5,9
ENDDATA
"""


def test_nastran_fields_systems_and_names(tmp_path):
    """A prism with one bulging edge, under a tetrahedron whose base is given in cylindrical coordinates."""
    (tmp_path / "nodes.blk").write_text("GRID,1,,0.,0.,0.\nGRID,2,,2.,0.,0.\nGRID,3,,,2.\n")
    (tmp_path / "a.dat").write_text(NASTRAN)
    _, regions, boundaries = sizes(tmp_path / "a.dat")
    assert (regions["cap"], regions["8"], boundaries["30"], boundaries["set12"]) == (2, 2, 2.5, 3)
    assert 2 < regions["plug"] < 2.5


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("CTETRA,2,8,4,5,6,9", "CTETRA,2,8,4,5,6,99", "node 99"),
        ("CTETRA,", "CIFHEX,", "CIFHEX 2"),
        ("CORD2C,5", "CORD1C,5", "coordinate system 5"),
        ("GRID,9,,0.", "GRID,9,,O.", "GRID 9"),
        ("(?s)\\$ Elem.*", "", "no cells"),
    ],
)
def test_nastran_faults_are_named(old, new, words, tmp_path):
    (tmp_path / "nodes.blk").write_text("GRID,1\nGRID,2,,2.\nGRID,3,,,2.\n")
    (tmp_path / "a.bdf").write_text(re.sub(old, new, NASTRAN))
    with pytest.raises(InputError, match=words):
        read_mesh(tmp_path / "a.bdf")


def test_hdf5_in_a_script_that_uses_dolfinx_too(tmp_path):
    as_med(tmp_path / "a.med", tagged_bar("triangle", "line"))
    script = (
        "from mpi4py import MPI; import dolfinx.fem.petsc, ale_heat\n"
        "ale_heat.load_case({'mesh': {'file': 'a.med'}, 'region': {'everything': {'diffusion': 1}}})"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
