"""Reduced models of contacts on meshes that do not match. The combination tests have those that match."""

import numpy as np
import pytest

import ale_heat
from ale_heat.expressions.products import products
from ale_heat.expressions.symbolic import call, lower, symbol
from benchmarks.importer import imported
from tests.contact.assemblies import last, slider
from tests.helpers import assert_meets, may_warn

pytestmark = may_warn("The time steps")
CONDUCTANCES = ["h", "h*(1 + T/50)", "100*h", "perfect"]


def parametrised(case, conductance):
    case["parameters"] = {"h": {"default": 2000, "range": [500, 8000], "scale": "log"}}
    case["contact"]["rub"] |= {"conductance": conductance, "power": "0.2*h", "share": 0.7}
    case["equation"]["conductivity"] = "100 + h/100"
    return case


@pytest.mark.parametrize(("conductance", "degree"), [("h*(1 + T/50)/(1 + gap)", 1), ("perfect", 2)])
def test_a_contact_at_rest_on_a_mesh_that_stretches(conductance, degree, tmp_path):
    case = parametrised(slider(tmp_path, 2, "0"), conductance) | {"region": {}, "motion": {"x": "X*(1 + t*X/10)"}}
    case["mesh"]["degree"], case["time"]["steps"] = degree, 10
    assert_meets(ale_heat.train(case, 1e-3, jobs=1), {"h": 7000}, 1e-3)


@pytest.fixture(
    scope="module",
    params=[pytest.param(each, marks=[pytest.mark.slow] * bool(at)) for at, each in enumerate(CONDUCTANCES)],
)
def carriage(request, tmp_path_factory):
    case = parametrised(slider(folder := tmp_path_factory.mktemp("carriage"), 2, "s"), request.param)
    case["inputs"], case["time"]["steps"] = {"s": {"default": "0.004*t", "range": [0, 0.08], "rate": 0.006}}, 20
    ale_heat.train(case, 1e-2, jobs=1).save(folder / "model.rom")
    return ale_heat.load_model(folder / "model.rom")


def test_a_carriage_follows_its_input_and_overhangs_its_rail(carriage):
    assert_meets(carriage, {"h": 600}, 1e-2, inputs={"s": ([0, 12, 20], [0.02, 0.08, 0.05])})


def test_the_fmu_of_a_carriage_equals_stepping(carriage, tmp_path):
    ale_heat.export(carriage, tmp_path / "model.fmu", platforms=["linux64"])
    run = carriage.start(inputs={"s": 0.03})
    with imported(tmp_path / "model.fmu", {"s": 0.03}) as fmu:
        for position in (0.03 + 0.004 * np.arange(1, 12)).tolist():
            fmu.step({"s": position}, 1.0)
            assert fmu.get(*carriage.case.outputs) == pytest.approx(run.step({"s": position}), rel=1e-7)


@may_warn("outside", "range")
def test_beyond_its_table_a_carriage_has_no_answer(carriage):
    with pytest.raises(ale_heat.SolveError, match=r"contact.rub has slid to 0.09\d*, and training tabulated it from"):
        carriage.solve(inputs={"s": ([0, 20], [0.0, 0.1])})


@pytest.mark.slow
def test_a_state_may_move_a_part(tmp_path):
    case = parametrised(slider(tmp_path, 2, "place"), "h")
    case["states"] = {"place": {"rate": "0.001 + 0.001*tanh(pad - 21)"}}
    assert_meets(ale_heat.train(case, 1e-2, jobs=1), {"h": 5000}, 1e-2)


def test_a_position_that_follows_too_many_numbers_is_refused_by_training(tmp_path):
    case = slider(tmp_path, 2, "a*X + b*X^2 + c*X^3 + 0.001*t")
    case["parameters"] = {name: {"default": 0, "range": [0, 0.1]} for name in "abc"}
    assert last(ale_heat.FullModel(case).solve())["area"] == pytest.approx(0.04)
    with pytest.raises(ale_heat.InputError, match=r"contact.rub: .* follows 4 numbers, made of a, b, c and t"):
        ale_heat.train(case, jobs=1)


def test_a_turning_part_follows_its_angle_alone(tmp_path):
    case = slider(tmp_path, 3, "0")
    case["parameters"] = {"w": {"default": 1, "range": [1, 2]}}
    case["region"]["pad"]["motion"] = {"x": "X*cos(w*t) - Z*sin(w*t)", "z": "X*sin(w*t) + Z*cos(w*t)"}
    assert [each.is_angle for each in ale_heat.load_case(case).contacts[0].coordinates] == [True]


def test_the_proof_refuses_a_contact_by_name(tmp_path):
    model = ale_heat.train(parametrised(slider(tmp_path, 2, "0"), "h") | {"region": {}}, 1e-2, jobs=1)
    with pytest.raises(ale_heat.InputError, match=r"no contact, as contact\.rub is"):
        ale_heat.certify(model)


def test_products_add_up_to_their_formula():
    h, x, u = map(symbol, "hxu")
    formula = lower(call("where", call("less", h, h * h), (h + x) * (x - 2 * h), x * call("exp", u * x)))
    found = products(formula, {"x"}, {"h"})
    assert all(each.names <= {"x"} for each in found.values())
    assert sum("u" in each.names for each in found) == 1 and sum("x" in each.names for each in found) == 1
    for values in ({"h": 3.0, "x": 0.7, "u": 2.0}, {"h": 0.5, "x": -1.3, "u": 0.4}):
        assert sum(a.number(values) * b.number(values) for a, b in found.items()) == pytest.approx(
            formula.number(values)
        )
