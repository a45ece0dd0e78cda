"""Nonlinear solves that a plain Newton's method gets wrong, or gives up."""

import numpy as np
import pytest
from scipy.optimize import brentq

from ale_heat import SolveError
from tests.helpers import changed, fields, interval, solve

SIGMA = 5.67e-8
SHEET = {
    "mesh": {"bounds": [[0, 1e-4]], "cells": 4},
    "equation": {"capacity": 3e6, "diffusion": 20, "initial": 2000},
    "boundary": {"all": {"flux": f"0.9*{SIGMA}*(300^4 - u^4)"}},
    "time": {"end": 1e4, "steps": 20},
}


@pytest.mark.parametrize("scheme", ["bdf1", "bdf2"])
@pytest.mark.parametrize("zero", [0, -273.15], ids=["K", "°C"])
def test_radiation_with_long_steps_settles_at_the_ambient(scheme, zero):
    walls = {"all": {"flux": f"0.9*{SIGMA}*(300^4 - (u - {zero})^4)"}}
    history = fields(solve(changed(SHEET, boundary=walls, equation={"initial": 2000 + zero}, time={"scheme": scheme})))
    assert history[-1] == pytest.approx(300 + zero, abs=1e-3)
    assert history.min() > 290 + zero


def test_a_residual_at_rounding_level_is_convergence():
    foil = {"mesh": {"bounds": [[0, 1e-6]], "cells": 50}, "equation": {"diffusion": 400, "source": 1e10}}
    steady = foil | {"boundary": SHEET["boundary"]}
    assert solve(steady).values() == pytest.approx((300**4 + 5e3 / (0.9 * SIGMA)) ** 0.25, abs=1e-2)


@pytest.mark.parametrize("film", [1e-2, 1e-4])
def test_a_weak_film_on_a_good_conductor_sets_its_level(film):
    case = {"mesh": {"bounds": [[0, 1e-3]], "cells": 200}, "equation": {"diffusion": 400}}
    assert solve(case | {"boundary": {"all": {"transfer": film, "ambient": 300}}}).values() == pytest.approx(
        300, abs=1e-3
    )


def test_a_steady_state_far_from_its_guess():
    """With k = exp(u/10), the transform 10 exp(u/10) is linear in x."""
    case = interval(200, equation={"diffusion": "exp(u/10)"}, boundary={"left": {"value": 0}, "right": {"flux": 1e3}})
    assert solve(case).values()[-1] == pytest.approx(10 * np.log(101), abs=0.02)


def test_a_step_whose_guess_overflows_is_solved():
    case = interval(equation={"diffusion": 1, "source": "1e4 - exp(u)"}, time={"end": 1, "steps": 1})
    assert solve(case).values() == pytest.approx(brentq(lambda u: u - 1e4 + np.exp(u), 0, 20), abs=1e-6)


def test_a_runaway_fails_with_what_was_tried_and_no_advice_to_try_it():
    case = interval(equation={"diffusion": 1, "source": "exp(u)"}, time={"end": 5, "steps": 10})
    with pytest.raises(SolveError, match="Parts of the step") as failure:
        solve(case)
    assert "picard" not in str(failure.value)
    with pytest.raises(SolveError, match="Applied in stages"):
        solve(interval(equation={"diffusion": 1, "source": "5*exp(u)"}, boundary={"all": {"value": 0}}))


def test_natural_convection_that_starts_at_the_ambient_with_an_enthalpy():
    """Its coefficient has no slope there. The wall settles where 2 θ^1.25 = 64, so at θ = 16."""
    wall = {"flux": 64, "transfer": "2*abs(u - 300)^0.25", "ambient": 300}
    case = interval(boundary={"right": wall}, time={"end": 40, "steps": 40, "scheme": "bdf1"})
    case["equation"] |= {"initial": 300, "latent": {"heat": 5, "range": [305, 307]}}
    assert solve(case).values() == pytest.approx(316, abs=1e-3)
