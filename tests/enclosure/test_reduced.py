"""Reduced models of enclosures. The combination tests have more."""

import pytest

import ale_heat
from benchmarks.importer import imported
from tests.contact.assemblies import block, last, write_parts
from tests.enclosure.scenes import KELVIN, box, conveyor, vacuum_gap
from tests.helpers import assert_meets, fields, may_warn

pytestmark = may_warn("The time steps")


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    tables = conveyor(folder := tmp_path_factory.mktemp("plate"), steps=30)
    tables["boundary"]["faces"]["emissivity"] = "eps*(1 + X/2 + x/10)*(0.9 + T/2000)"
    tables["enclosure"]["oven"]["rays"] = 512
    tables["outputs"] |= {"heater": {"heat_flow": {"radiation": "element"}}, "lost": {"heat_flow": "oven"}}
    ale_heat.train(tables, 1e-3, jobs=1).save(folder / "model.rom")
    return ale_heat.load_model(folder / "model.rom")


def test_a_plate_travels_past_a_heater(plate):
    assert_meets(plate, {"speed": 0.006, "glow": 1000, "eps": 0.4}, 1e-3)


def test_the_fmu_of_a_plate_equals_stepping(plate, tmp_path):
    ale_heat.export(plate, tmp_path / "model.fmu", platforms=["linux64"])
    run = plate.start({"glow": 800})
    with imported(tmp_path / "model.fmu", {"glow": 800}) as fmu:
        for _ in range(25):
            fmu.step({}, run.dt)
            assert fmu.get(*plate.case.outputs) == pytest.approx(run.step(), rel=1e-7)


@may_warn("outside", "range")
def test_beyond_its_table_a_plate_has_no_answer(plate):
    with pytest.raises(ale_heat.SolveError, match=r"enclosure.oven has moved to [\d.]+, and training tabulated it"):
        plate.solve({"speed": 0.05})


def test_a_fit_and_the_galerkin_model_have_the_radiation(plate):
    full = ale_heat.FullModel(plate.case).solve({"eps": 0.55})
    galerkin = ale_heat.GalerkinModel(plate).solve({"eps": 0.55})
    assert fields(galerkin) == pytest.approx(fields(full), abs=2e-2 * fields(full).std())
    found = ale_heat.fit(plate, {"mean": (full.times, full.outputs["mean"])}, {"speed": 0.004, "glow": 900})
    assert found.parameters["eps"] == pytest.approx(0.55, rel=2e-3)


def test_a_shiny_gap_whose_width_is_a_parameter():
    tables = vacuum_gap("width", [60], ("eps", 0.05))
    tables["parameters"] = {
        "width": {"default": 0.03, "range": [0.02, 0.05]},
        "eps": {"default": 0.1, "range": [0.03, 0.9]},
    }
    tables["boundary"] |= {"bottom": {"heat_flux": "3000*exp(-(x/0.1)^2)"}, "top": {"convection": 20, "ambient": 300}}
    tables["enclosure"]["gap"]["rays"] = 512
    tables |= {"time": {"end": 600, "steps": 20}, "outputs": {"b": {"max": "b"}, "flow": {"heat_flow": "in_b"}}}
    assert_meets(ale_heat.train(tables, 1e-3, jobs=1), {"width": 0.021, "eps": 0.03}, 1e-3)


def test_a_reduced_enclosure_at_one_temperature_exchanges_nothing(tmp_path):
    tables = box(tmp_path, 2, 8) | {"parameters": {"heat": {"default": 500, "range": [0, 1000]}}}
    tables["boundary"]["x0"] |= {"heat_flux": "heat", "emissivity": 0.1}
    tables["region"] = {"low": {"where": "Y < 0.5"}, "high": {"where": "Y > 0.5"}}
    tables["outputs"] = {"gain": {"heat_flow": {"radiation": "x1"}}, "up": {"heat_flow": ["low", "high"]}}
    model = ale_heat.train(tables, 1e-3, jobs=1)
    assert_meets(model, {"heat": 900}, 1e-3)
    assert last(model.solve({"heat": 0}))["gain"] == pytest.approx(0, abs=1e-8)


def test_a_field_at_rest_does_not_spoil_the_validation_error():
    tables = vacuum_gap() | {
        "inputs": {"heat": {"default": 500, "range": [0, 1000]}},
        "time": {"end": 100, "steps": 20},
    }
    tables["boundary"]["left"] = {"heat_flux": "heat"}
    model = ale_heat.train(tables, 1e-3, jobs=1)
    assert model.met and model.validation_error <= 1e-3


@may_warn("has left what it did")
def test_an_enclosure_that_opens_as_it_moves_has_no_answer_in_either_model(tmp_path):
    """The plates lie between mirrors. As the upper one rises, a face that is no surface comes out from behind it."""
    parts = {"low": block([(0, 1), (-0.1, 0)], [4, 1]), "high": block([(0, 1), (0.5, 0.6)], [4, 1])}
    tables = {
        "units": KELVIN,
        "parameters": {"speed": {"default": 0.1, "range": [0.05, 0.2]}},
        "mesh": write_parts(tmp_path / "plates.inp", **parts, rod=block([(0.4, 0.6), (0.71, 0.75)], [1, 1])),
        "equation": {"conductivity": 200, "capacity": 1e3, "initial": 500, "velocity": "mesh"},
        "region": {"high": {"initial": 300, "motion": {"y": "Y + speed*t"}}},
        "boundary": {
            "faces": {"where": "abs(Y) < 1e-9 or abs(Y - 0.5) < 1e-9", "emissivity": 0.8},
            "ends": {"where": "abs(X - 0.5) > 0.499"},
        },
        "enclosure": {"gap": {"surfaces": ["faces"], "mirrors": ["ends"], "rays": 128}},
        "time": {"end": 0.5, "steps": 10},
    }
    model, options = ale_heat.train(tables, 1e-2, jobs=1), {"parameters": {"speed": 0.2}, "end": 1.5}
    with pytest.raises(ale_heat.InputError, match=r"enclosure.gap: .* gets out at t = 1.[01].* Near \(0.5, 0.71\)"):
        ale_heat.FullModel(model.case).solve(**options)
    with pytest.raises(ale_heat.SolveError, match=r"enclosure.gap has moved to"):
        model.solve(**options)
