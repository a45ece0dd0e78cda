"""A user's own solver. Any warning that is not asked for fails these tests."""

import pytest

import ale_heat
from tests.helpers import solve, square

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def moving(diffusion=0.05, **petsc):
    return square(
        16,
        motion={"x": "X*(1 + 0.5*t)"},
        equation={"diffusion": diffusion, "source": 1},
        boundary={"all": {"value": 0}},
        time={"end": 1, "steps": 10},
        solver={"petsc": petsc},
        outputs={"mean": {"mean": "domain"}},
    )


@pytest.mark.parametrize("diffusion", [0.05, "0.05 + 0.01*u"])
@pytest.mark.parametrize(
    "petsc",
    [
        {"ksp_type": "gmres", "pc_type": "gamg"},
        {"ksp_type": "bcgs", "pc_type": "ilu", "pc_factor_levels": 1, "ksp_rtol": 1e-12},
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
        {"ksp_type": "preonly", "pc_type": "ilu"},
        {"ksp_type": "gmres", "pc_type": "none"},
    ],
    ids=lambda petsc: petsc["ksp_type"] + "-" + petsc["pc_type"],
)
def test_options_give_the_same_answer_and_no_warning(diffusion, petsc):
    expected = solve(moving(diffusion)).outputs["mean"]
    assert solve(moving(diffusion, **petsc)).outputs["mean"] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("diffusion", [0.05, "0.05 + 0.01*u"])
def test_a_solver_that_does_not_solve_is_an_error(diffusion):
    with pytest.raises(ale_heat.SolveError, match="did not converge"):
        solve(moving(diffusion, ksp_type="preonly", pc_type="none"))


def test_a_mistyped_option_is_named_alone():
    with pytest.warns(UserWarning, match="did not use pc_tipe. Check"):
        solve(moving(ksp_type="gmres", pc_tipe="ilu"))


def test_newton_goes_on_when_its_residual_first_grows():
    """Without a line search, the first step overshoots u⁴ = 1 so far that the residual grows by 1e11."""
    case = square(equation={"diffusion": 1, "source": "1 - u^4", "initial": 0.05})
    solution = solve(case | {"solver": {"petsc": {"snes_linesearch_type": "none"}}})
    assert solution.values() == pytest.approx(1)
