"""Exodus and Ansys files, written here from their descriptions."""

import numpy as np
import pytest
from scipy.io import netcdf_file

from ale_heat import InputError
from ale_heat.mesh.formats.hdf5 import import_h5py
from ale_heat.mesh.read import read_mesh
from tests.helpers import solve
from tests.mesh.builders import BRICKS, FURTHER_NODES, bar_case, bricks, sizes

# The corners of each side, counted from one; and where Exodus orders its nodes otherwise than VTK, their places there.
SIDES = {
    "triangle": "12 23 31", "quad": "12 23 34 41", "tetra": "124 234 143 132", "pyramid": "125 235 345 415 1432",
    "wedge": "1254 2365 1463 132 456", "hexahedron": "1265 2376 3487 1584 1432 5678",
}  # fmt: skip
HEX20 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
WEDGE15 = [*range(9), 12, 13, 14, 9, 10, 11]
ORDERS = {
    "hexahedron20": HEX20,
    "hexahedron27": [*HEX20, 26, 24, 25, 20, 21, 22, 23],
    "wedge15": WEDGE15,
    "wedge18": [*WEDGE15, 15, 16, 17],
}


def bar(kind):
    """That of `bar_case`: its points, its cells with those of steel first, and how many those are."""
    dimension = np.shape(BRICKS[kind.rstrip("0123456789")])[2]
    points, cells = bricks(kind, (3, 2, 2)[:dimension], lambda points: points * (3, 1, 1)[:dimension])
    return points[:, :dimension], cells[kind], len(cells[kind]) // 3


def assert_is_the_bar(path, **names):
    assert solve(bar_case(path, **names)).outputs["q"] == pytest.approx(0.4)
    assert sizes(path)[0] == 3


def exodus(path, kind, hdf5=False, element_type=None, first_side=1, axes=None):
    (points, cells, steel), shape = bar(kind), kind.rstrip("0123456789")
    points = np.pad(points, ((0, 0), (0, (axes or points.shape[1]) - points.shape[1])))
    arrays = {f"coord{axis}": each for axis, each in zip("xyz", points.T, strict=False)}
    ordered = cells[:, ORDERS.get(kind, slice(None))] + 1
    arrays |= {"connect1": ordered[:steel], "connect3": ordered[steel:], "eb_prop1": [21, 5, 22], "ss_prop1": [11, 21]}
    for at, x in ((1, 0), (2, 3)):
        sides = [[int(each) - 1 for each in side] for side in SIDES[shape].split()]
        found = np.argwhere(np.transpose([(points[cells[:, side], 0] == x).all(axis=1) for side in sides]))
        arrays |= {f"elem_ss{at}": found[:, 0] + 1, f"side_ss{at}": found[:, 1] + first_side}
    arrays |= {"ns_prop1": [7], "node_ns1": np.flatnonzero(points[:, 0] == 3) + 1}
    for key, names in (("eb", ["steel", "empty", ""]), ("ss", ["hot", "cold"]), ("ns", ["end"])):
        arrays[f"{key}_names"] = np.array(names, "S33").view("S1").reshape(-1, 33)
    element_type = element_type or shape[:5].upper()
    with import_h5py().File(path, "w") if hdf5 else netcdf_file(path, "w") as file:
        for name, array in ((name, np.asarray(each)) for name, each in arrays.items()):
            if hdf5:
                file.create_dataset(name, data=array).attrs["elem_type"] = np.bytes_(element_type)
                continue
            for axis, size in enumerate(array.shape):
                file.createDimension(f"{name}{axis}", size)
            kind = {"i": "i", "f": "d", "S": "c"}[array.dtype.kind]
            variable = file.createVariable(name, kind, [f"{name}{axis}" for axis in range(array.ndim)])
            variable[:], variable.elem_type = array, element_type
    return path


@pytest.mark.parametrize("kind", [*SIDES, *(each for each in FURTHER_NODES if each != "line3")])
def test_exodus_keeps_blocks_and_side_sets(kind, tmp_path):
    assert_is_the_bar(exodus(tmp_path / "a.e", kind))


def test_exodus_in_hdf5_by_numbers_and_by_a_node_set(tmp_path):
    assert_is_the_bar(path := exodus(tmp_path / "a.exo", "hexahedron", hdf5=True), hot="11", cold="21", steel="21")
    assert_is_the_bar(path, cold="end")


@pytest.mark.parametrize(
    ("kind", "element_type", "first_side"),
    [("quad", "SHELL4", 3), ("quad", "QUAD4", 1), ("triangle", "TRI3", 3), ("triangle", "TRI3", 1)],
)
def test_a_plane_exodus_mesh_with_three_coordinates(kind, element_type, first_side, tmp_path):
    assert_is_the_bar(exodus(tmp_path / "a.g", kind, element_type=element_type, first_side=first_side, axes=3))


def test_exodus_faults_are_named(tmp_path):
    with pytest.raises(InputError, match="type NSIDED"):
        read_mesh(exodus(tmp_path / "a.e", "quad", element_type="NSIDED"))
    with pytest.raises(InputError, match="have no side"):
        read_mesh(exodus(tmp_path / "a.e", "quad", first_side=9))


# The element type, and for each of its nodes that of the cell: bricks and quadrilaterals collapse by repeating some.
ANSYS = {
    "hexahedron": (70, range(8)), "hexahedron20": (90, range(20)), "tetra10": (87, range(10)), "quad8": (77, range(8)),
    "wedge": (278, [0, 1, 2, 2, 3, 4, 5, 5]), "pyramid": (70, [0, 1, 2, 3, 4, 4, 4, 4]), "triangle": (55, [0, 1, 2, 2]),
    "tetra": (70, [0, 1, 2, 2, 3, 3, 3, 3]), "triangle6": (77, [0, 1, 2, 2, 3, 4, 2, 5]),
    "wedge15": (90, [0, 1, 2, 2, 3, 4, 5, 5, 6, 7, 2, 8, 9, 10, 5, 11, 12, 13, 14, 14]),
    "pyramid13": (279, [0, 1, 2, 3, 4, 4, 4, 4, 5, 6, 7, 8, 4, 4, 4, 4, 9, 10, 11, 12]),
}  # fmt: skip


def wrapped(numbers, count):
    return ["".join(f"{each:9}" for each in numbers[at : at + count]) for at in range(0, len(numbers), count)]


def archive(kind):
    (points, cells, steel), (number, order) = bar(kind), ANSYS[kind]
    lines = ["/PREP7", f"ET,        3,{number}", "ET,4,MASS71", "NBLOCK,6,SOLID", "(3i9,6e21.13e3)"]
    lines += [
        f"{10 * at + 5:9}{0:9}{0:9}" + "".join(f"{x:21.13E}" for x in np.trim_zeros(p, "b"))
        for at, p in enumerate(points)
    ]
    lines += [
        "N,R5.3,LOC,       -1,",
        "EBLOCK,19,SOLID",
        "(19i9)",
        *wrapped([1, 4, 1, 1, 0, 0, 0, 0, 1, 0, 999, 5], 19),
    ]
    for at, nodes in enumerate(10 * cells[:, list(order)] + 5):
        lines += wrapped([1 + (at >= steel), 3, 1, 1, 0, 0, 0, 0, len(nodes), 0, at + 1, *nodes], 19)
    lines += [
        "       -1",
        "EN,R5.5,ATTR,       -1,",
        "CMBLOCK,steel   ,ELEM,  2  ! a comment",
        "(8i9)",
        *wrapped([1, -steel], 8),
    ]
    for name, x in (("hot", 0), ("cold", 3)):
        nodes = 10 * np.flatnonzero(points[:, 0] == x) + 5
        lines += [f"CMBLOCK,{name},NODE,{len(nodes)}", "(8i9)", *wrapped(nodes, 8)]
    return "\n".join([*lines, "FINISH\n"])


@pytest.mark.parametrize("kind", ANSYS)
def test_ansys_keeps_components(kind, tmp_path):
    (path := tmp_path / "a.cdb").write_text(archive(kind))
    assert_is_the_bar(path)


def test_workbench_writes_in_lower_case_and_materials_are_regions(tmp_path):
    (path := tmp_path / "ds.dat").write_text(archive("tetra10").lower().replace("n,r5.3,loc,       -1,", "-1"))
    assert_is_the_bar(path, steel="mat=1")


def test_axisymmetric_elements_draw_a_warning(tmp_path):
    (path := tmp_path / "a.cdb").write_text(archive("quad8").replace("ET,4", "KEYOP,3, 3, 1\nET,4"))
    with pytest.warns(UserWarning, match="PLANE77 elements are axisymmetric"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("ET,        3,70", "ET,3,999", "Ansys's type 999"),
        ("ET,        3,70", "", "no ET command defines"),
        ("(19i9)", "(19x)", "format"),
        ("EBLOCK,19,SOLID", "EBLOCK,19,COMPACT", "compact"),
        ("FINISH", "EN,7,5,15", "outside an EBLOCK"),
        ("ELEM,  2", "ELEM,  9", "'steel' is cut short"),
    ],
)
def test_ansys_faults_are_named(old, new, words, tmp_path):
    (path := tmp_path / "a.cdb").write_text(archive("hexahedron").replace(old, new))
    with pytest.raises(InputError, match=words):
        read_mesh(path)


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    (cdb := tmp_path / "a.cdb").write_text(archive("hexahedron"))
    for path in (cdb, exodus(tmp_path / "a.e", "quad"), exodus(tmp_path / "b.e", "quad", hdf5=True)):
        data = path.read_bytes()
        for share in (0.01, 0.3, 0.6, 0.85):
            path.write_bytes(data[: int(share * len(data))])
            with pytest.raises(InputError, match=path.name):
                read_mesh(path)
