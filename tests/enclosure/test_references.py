"""View factors and temperatures with closed forms."""

import math

import numpy as np
import pytest

import ale_heat
from tests.contact.assemblies import block, graded, last, ring, write_parts
from tests.enclosure.scenes import KELVIN, box, core_in_shell, view_factors

SQUARE, CUBE = (math.sqrt(2) - 1, 1 - math.sqrt(0.5)), (0.199825, 0.200044)


@pytest.mark.parametrize(("dimension", "cells", "exact"), [(2, 1, SQUARE), (2, 30, SQUARE), (3, 1, CUBE), (3, 4, CUBE)])
def test_the_faces_of_a_square_and_a_cube_see_each_other(tmp_path, dimension, cells, exact):
    for name, factors in view_factors(box(tmp_path, dimension, cells)).items():
        assert factors.pop("surroundings") == 0
        assert factors.pop(name) == pytest.approx(0, abs=1e-6)
        assert sum(factors.values()) == pytest.approx(1, abs=1e-6)
        for other, factor in factors.items():
            assert factor == pytest.approx(exact[other[0] != name[0]], abs=2e-4)


def discs(folder, dimension):
    if dimension == 2:
        parts = {name: block([(0, 1), (y, y + 0.1)], [8, 1]) for name, y in (("low", -0.1), ("high", 3))}
    else:
        parts = {name: ring(0, 1, 1, 128, heights=(z, z + 0.1)) for name, z in (("low", -0.1), ("high", 3))}
    axis = "XYZ"[dimension - 1]
    return {
        "units": KELVIN,
        "mesh": write_parts(folder / "discs.inp", **parts) | ({"symmetry": "about-y"} if dimension == 2 else {}),
        "equation": {"conductivity": 1},
        "boundary": {n: {"where": f"abs({axis} - {at}) < 1e-9", "emissivity": 1} for n, at in (("a", 0), ("b", 3))},
        "enclosure": {"gap": {"surfaces": ["a", "b"], "surroundings": 300}},
    }


@pytest.mark.parametrize("dimension", [2, 3])
def test_coaxial_discs_see_each_other(tmp_path, dimension):
    factors = view_factors(discs(tmp_path, dimension))["a"]
    assert factors == pytest.approx({"a": 0, "b": 0.0916731, "surroundings": 1 - 0.0916731}, abs=2e-4)


@pytest.mark.parametrize("kind", ["line", "section", "quarter", "slice"])
def test_a_core_radiates_to_its_shell(tmp_path, kind):
    tables = core_in_shell(tmp_path, kind)
    assert view_factors(tables)["lining"]["face"] == pytest.approx(0.5 / 0.8, abs=2e-4)
    solution = ale_heat.FullModel(tables).solve()
    assert last(solution) == pytest.approx({"shell": 578.929439, "face": 811.569161, "centre": 874.069161}, rel=3e-4)
    balance = solution.balance
    assert balance.boundaries["face"] == pytest.approx(-balance.boundaries["lining"], rel=1e-11)
    assert abs(balance.imbalance) < 1e-8 * balance.sources


def test_inside_a_sphere_the_net_flux_is_uniform_on_a_cap_and_on_the_rest(tmp_path):
    # The cap and the rest share a node, so the facet that has both temperatures is tiny.
    points, cells = graded([np.array([1, 1.02]), np.sort(np.r_[np.linspace(0, np.pi, 121), np.pi / 3 - 1e-5])])
    points = points[:, :1] * np.column_stack([np.sin(points[:, 1]), np.cos(points[:, 1])])
    inner = "X^2 + Y^2 < 1.001 and X > 1e-6"
    places = {"cap": "Y > 0.5", "rest": "Y < 0.5", "pole": "Y > 0.98", "equator": "abs(Y) < 0.05"}
    hot = {name: name in ("cap", "pole") for name in places}
    tables = {
        "units": KELVIN,
        "mesh": write_parts(tmp_path / "sphere.inp", shell=(points.round(12), cells)),
        "equation": {"conductivity": 1},
        "boundary": {
            name: {
                "where": f"{inner} and {places[name]}",
                "temperature": 1000 if own else 400,
                "emissivity": 0.8 if own else 0.3,
            }
            for name, own in hot.items()
        },
        "enclosure": {"inside": {"surfaces": list(hot)}},
        "outputs": {name: {"heat_flow": {"radiation": name}} for name in ("pole", "equator")}
        | {f"{name}_area": {"size": name} for name in ("pole", "equator")},
    }
    tables["mesh"]["symmetry"] = "about-y"
    found = last(ale_heat.FullModel(tables).solve())
    assert -found["pole"] / found["pole_area"] == pytest.approx(23400.901, rel=1e-3)
    assert -found["equator"] / found["equator_area"] == pytest.approx(-7800.300, rel=1e-3)
