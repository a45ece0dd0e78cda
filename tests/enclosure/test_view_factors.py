"""Shadows, mirrors, groups of facets, and what is refused."""

import math

import numpy as np
import pytest
from scipy.stats import qmc

import ale_heat
from ale_heat.enclosure.surfaces import Surfaces
from tests.contact.assemblies import block, write_parts
from tests.enclosure.scenes import KELVIN, billets, box, core_in_shell, vacuum_gap, view_factors
from tests.helpers import run_json


def facing(folder, blocker, cells):
    """Two unit strips or squares, 1 apart, and a thin plate between them."""
    *across, height = blocker
    others, axis = [(0, 1)] * len(across), "XYZ"[len(across)]
    spans = {"low": [*others, (-0.1, 0)], "high": [*others, (1, 1.1)], "plate": [*across, (height, height + 1e-4)]}
    parts = {name: block(each, [*[cells] * len(across), 1]) for name, each in spans.items()}
    return {
        "units": KELVIN,
        "mesh": write_parts(folder / "facing.inp", **parts),
        "equation": {"conductivity": 1},
        "boundary": {n: {"where": f"abs({axis} - {at}) < 1e-9", "emissivity": 1} for n, at in (("a", 0), ("b", 1))},
        "enclosure": {"gap": {"surfaces": ["a", "b"], "surroundings": 300}},
    }


def test_a_plate_shades_two_strips_as_crossed_strings_say(tmp_path):
    # The strings on the shaded side go round the plate's edge at (0.3, 0.5).
    exact = (2 * math.sqrt(2) - 1 - 2 * math.hypot(0.3, 0.5)) / 2
    assert view_factors(facing(tmp_path, [(-1, 0.3), 0.5], 5))["a"]["b"] == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize("patches", [None, 12])
def test_a_plate_shades_two_squares_as_a_quadrature_says(tmp_path, patches):
    tables = facing(tmp_path, [(0.25, 0.75), (0.25, 0.75), 0.75], 4)
    tables["enclosure"]["gap"] |= {"patches": patches} if patches else {}
    low, high = qmc.Sobol(4, rng=0).random(2**18).T.reshape(2, 2, -1)
    is_seen = (np.abs(0.25 * low + 0.75 * high - 0.5) > 0.25).any(axis=0)
    exact = np.mean(is_seen / (np.pi * (1 + np.square(low - high).sum(axis=0)) ** 2))
    assert view_factors(tables)["a"]["b"] == pytest.approx(exact, abs=2e-4)


def test_a_mirror_doubles_a_billet(tmp_path):
    # Of the three faces of the half, that of 50 mm sees its twin of 100 mm, 50 mm away.
    facing_twin = math.hypot(1, 0.5) - 0.5
    factors = view_factors(billets(tmp_path))["skin"]
    assert factors == pytest.approx(
        {"skin": 0, "neighbour": facing_twin / 4, "surroundings": 1 - facing_twin / 4}, abs=2e-4
    )


@pytest.mark.parametrize("patches", [40, 6000])
def test_factors_are_reciprocal_sum_to_one_and_are_the_same_in_every_run(tmp_path, patches):
    tables = box(tmp_path, 3, 3)
    tables["enclosure"]["cavity"] |= {"patches": patches, "rays": 256}
    cases = [ale_heat.load_case(tables) for _ in range(2)]
    first, second = (Surfaces(each, 0).trace(each.mesh.points).exchange for each in cases)
    areas = Surfaces(cases[0], 0).areas(cases[0].mesh.points)
    factors = first.view_factors(areas)
    assert len(areas) == min(patches, 108) and np.array_equal(first.shared, second.shared)
    assert factors.sum(axis=1) == pytest.approx(1, abs=1e-13) and factors.min() > -1e-14
    assert areas[:, None] * factors == pytest.approx(areas * factors.T, abs=1e-15)


def test_info_gives_the_factors_between_named_surfaces(tmp_path):
    (path := tmp_path / "tubes.toml").write_text("""
        units = { temperature = "K" }
        equation.conductivity = 1
        region.space.void = true
        boundary.pipe = { between = ["inner", "space"], emissivity = 0.5 }
        boundary.jacket = { between = ["outer", "space"], emissivity = 0.5 }
        enclosure.annulus.surfaces = ["pipe", "jacket"]
        [mesh]
        symmetry = "sphere"
        layers = [
            { name = "inner", thickness = 1, cells = 2 },
            { name = "space", thickness = 1, cells = 1 },
            { name = "outer", thickness = 1, cells = 2 },
        ]
    """)
    factors = run_json("info", path)["view_factors"]["annulus"]
    assert factors["pipe"] == pytest.approx({"pipe": 0, "jacket": 1, "surroundings": 0})
    assert factors["jacket"] == pytest.approx({"pipe": 0.25, "jacket": 0.75, "surroundings": 0})


def test_a_leak_to_a_face_that_is_no_surface_is_refused_with_its_place(tmp_path):
    tables = box(tmp_path, 3, 4)
    tables["boundary"]["window"] = {
        "where": "abs(X - 1) < 1e-6 and abs(Y - 0.375) < 0.1 and abs(Z - 0.625) < 0.1",
        "heat_flux": 0,
    }
    with pytest.raises(
        ale_heat.InputError, match=r"enclosure.cavity: .* 1% of .* Near \(1, 0.[34]\d*, 0.[56]\d*\) .* 'window'"
    ):
        ale_heat.FullModel(tables).solve()


def test_an_open_end_is_refused_with_its_place():
    tables = vacuum_gap(cells=[40])
    tables["enclosure"]["gap"]["mirrors"] = ["left"]
    tables["boundary"]["top"] = {"temperature": 300}
    for work in (ale_heat.FullModel(tables).solve, lambda: ale_heat.train(tables, jobs=1)):
        with pytest.raises(ale_heat.InputError, match=r"through an opening. The surface near \(0.395, 0.00[24]\)"):
            work()


@pytest.mark.parametrize(
    ("table", "key", "value", "message"),
    [
        ("gap", "surfaces", [], "name at least one"),
        ("gap", "surfaces", ["face", "face"], "'face' is a surface of enclosure.gap already"),
        ("gap", "surfaces", ["face", "linig"], "Did you mean 'lining'"),
        ("gap", "surfaces", ["face", "outside"], "boundary.outside.emissivity: this key is required"),
        ("gap", "surroundings", "300 + x", "enclosure.gap.surroundings: .* cannot follow the position"),
        ("gap", "surroundings", -5, "enclosure.gap.surroundings is below absolute zero"),
        ("gap", "mirrors", ["outside"], "'outside' is no plane of symmetry|'outside' is curved"),
        ("gap", "mirrors", ["face"], "cannot be a plane of symmetry and also radiate"),
        ("gap", "patches", 6001, "the limit is 6,000"),
        ("face", "surroundings", 300, "boundary.face.surroundings: this is a surface of enclosure.gap"),
        ("face", "emissivity", 1.2, "boundary.face.emissivity is above 1"),
        ("outside", "temperature", None, "has no unique solution"),
        ("units", "temperature", "", "needs absolute temperatures"),
        ("solver", "iterations", 2, "solver.iterations cannot be combined with an enclosure"),
        ("core", "void", True, "region.core.conductivity: the region is void"),
        ("centre", "heat_flow", {"radiation": "outside"}, "unknown enclosure or surface of one 'outside'"),
    ],
)
def test_bad_input_is_refused_by_its_key(tmp_path, table, key, value, message):
    tables = core_in_shell(tmp_path, "quarter") | {"solver": {}, "units": dict(KELVIN)}
    tables["outputs"]["centre"] = {} if table == "centre" else tables["outputs"]["centre"]
    (tables | tables["outputs"] | tables["boundary"] | tables["enclosure"] | tables["region"])[table][key] = value
    with pytest.raises(ale_heat.InputError, match=message):
        ale_heat.FullModel(tables).solve()
