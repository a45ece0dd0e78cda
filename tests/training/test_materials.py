"""Each material, flow and solver key trains and predicts, against the full model at an unseen point."""

import functools

import numpy as np
import pytest

import ale_heat
from ale_heat import InputError
from ale_heat.online.model import core_of
from tests.helpers import changed, fields, may_warn, solve

TOL = 1e-2
PLATE = {
    "parameters": {"h": {"default": 200, "range": [100, 400]}, "a": {"default": 0.1, "range": [0.05, 0.2]}},
    "mesh": {"bounds": [[0, 0.1], [0, 0.05]], "cells": [12, 6]},
    "motion": {"y": "Y*(1 + a*sin(2*pi*t/100)*X/0.1)"},
    "equation": {"capacity": 2e6, "diffusion": 20, "initial": 20},
    "boundary": {"left": {"value": "20 + 60*sin(pi*t/100)^2"}, "top": {"transfer": "h", "ambient": 20}},
    "time": {"end": 100, "steps": 20},
    "outputs": {"mean": {"mean": "domain"}, "in": {"heat_flow": "left"}},
}
# The mean swings by about 20 K, and the heat flow by about 4,000 W/m. Each may be off by 3 TOL of that.
ALLOWED = {"mean": 0.6, "in": 120}
plate = functools.partial(changed, PLATE)
FLOW = {"velocity": ["2e-3*(1 + Y/0.05)", 0], "diffusion": 2}
CASES = {
    "matrix": plate(equation={"diffusion": [[30, "50*a"], ["50*a", 10]]}),
    "regions": plate(
        region={"water": {"where": "Y > 0.025", "velocity": [5e-4, 0]}},
        equation={"diffusion": [20, 10]},
        boundary={"patch": {"where": "Y <= 0 and X > 0.05", "flux": 5e3}},
    ),
    "stabilize": plate(equation=FLOW, solver={"stabilize": True}),
    "stabilize P2": plate(equation=FLOW, solver={"stabilize": True}, mesh={"degree": 2, "cells": [8, 4]}),
    "lumped": plate(solver={"lumped": True}),
    "gentle capacity": plate(equation={"capacity": "2e6 + 1e4*u"}),
    "peak": plate(equation={"capacity": "2e6 + 1e7*exp(-((u - 40)/2)^2)"}, solver={"lumped": True}),
    "latent": plate(equation={"latent": {"heat": 5e7, "range": [39.95, 40.05]}}),
    "latent in a flow": plate(
        region={"wax": {"where": "Y > 0.025", "velocity": [2e-4, 0], "latent": {"heat": 5e7, "range": [38, 42]}}}
    ),
    "periodic": plate(time={"periodic": True}),
    "periodic, radiating": plate(
        time={"periodic": True}, boundary={"right": {"flux": "5.67e-8*(800^4 - (u + 273.15)^4)"}}
    ),
}


@functools.cache
def trained(name):
    return ale_heat.train(CASES[name], tol=TOL)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@may_warn("flow is too fast")
def test_a_trained_model_follows_the_full_one(name, tmp_path):
    case, point = CASES[name], {"h": 350, "a": 0.17}
    trained(name).save(tmp_path / "plate.rom")
    model = ale_heat.load_model(tmp_path / "plate.rom")
    fast, full = model.solve(point), solve(case, **point)
    exact = fields(full)
    assert np.sqrt(np.mean((fields(fast) - exact) ** 2)) <= 2 * TOL * exact.std()
    for output, series in full.outputs.items():
        assert fast.outputs[output][1:] == pytest.approx(series[1:], abs=ALLOWED[output])
    if "periodic" in name:
        assert fast.values(0) == pytest.approx(fast.values(), abs=1e-3)
        return
    run = model.start(point)
    for _ in range(10):
        run.step()
    run = model.resume(run.save())
    for _ in range(10):
        run.step()
    assert run.values() == pytest.approx(fast.values(), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "key"), [("matrix", "diffusion"), ("stabilize", "stabilize"), ("periodic", "periodic")]
)
@may_warn("flow is too fast")
def test_the_proven_bound_names_what_it_does_not_cover(name, key):
    with pytest.raises(InputError, match=key):
        ale_heat.certify(trained(name))


@pytest.mark.parametrize("material", [{"capacity": "2e6 + 1e3*u"}, {"latent": {"heat": 5e7, "range": [330, 335]}}])
@pytest.mark.parametrize("start", [293.15, 300, 313.7])
def test_a_sample_at_rest_teaches_an_enthalpy_nothing(material, start):
    """Its field varies by rounding alone, which once became a shape that doubled the constant one."""
    case = plate(
        parameters={"q": {"default": 1e4, "range": [0, 1e5]}},
        equation={"initial": start} | material,
        boundary={"left": {"value": start}, "top": {"transfer": "h", "ambient": start}, "bottom": {"flux": "q"}},
    )
    heated = [{"q": 1e5}, {"q": 5e4}]
    own, other = (
        core_of(ale_heat.train(case, modes=8, samples_from=rows, jobs=1)).reduction.enthalpies[0]
        for rows in (heated, [*heated, {"q": 0}])
    )
    assert other.singular_values[:4] == pytest.approx(own.singular_values[:4], rel=1e-3)
