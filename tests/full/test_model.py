import numpy as np
import pytest

import ale_heat
from ale_heat import InputError, SolveError, load_case
from benchmarks import plain
from benchmarks.verification import warped
from tests.helpers import fields, interval, may_warn, solve, square

TIME = {"end": 1, "steps": 10}


def test_channel_and_mfp1_equal_the_plain_scripts():
    ours = solve(load_case("channel", cells=(60, 30), steps=40)).outputs
    for name, series in plain.channel((60, 30), 40)().items():
        np.testing.assert_allclose(ours[name], series, atol=1e-7)
    ours = solve(load_case("mfp1", cells=20, steps=20)).outputs
    np.testing.assert_allclose(ours["middle"], plain.mfp1(20, 20)()["middle"], atol=1e-12)


def test_outputs_on_a_stretching_square():
    kinds = {
        "carried": {"material_point": [0.3, 0.6]},
        "fixed": {"point": [1.45, 0.6]},
        "mean": {"mean": "domain"},
        "total": {"integral": "domain"},
        "edge": {"integral": "top"},
        "rim": {"mean": "all"},
        "inflow": {"heat_flow": "right"},
        "outflow": {"heat_flow": "left"},
        "net": {"heat_flow": "all"},
    }
    walls = {"left": {"value": 0}, "right": {"gradient": 1}}
    equation = {"diffusion": 3, "initial": "x"}
    solution = solve(square(motion={"x": "X*(1 + t)"}, equation=equation, boundary=walls, time=TIME, outputs=kinds))
    length, one = 1 + solution.times, np.r_[np.nan, np.ones(10)]
    expected = [0.3 * length, np.where(length >= 1.45, 1.45, np.nan), length / 2, length**2 / 2, length**2 / 2]
    for name, series in zip(kinds, [*expected, length / 2, 3 * one, -3 * one, 0 * one], strict=True):
        np.testing.assert_allclose(solution.outputs[name], series, atol=1e-12, err_msg=name)
    np.testing.assert_allclose(solution.values(4), solution.points(4)[:, 0], atol=1e-13)


def test_a_corner_goes_to_the_later_table_and_its_flow_is_shared_by_size():
    walls = {"bottom": {"value": 2}, "left": {"value": 1}}
    solution = solve(square([1, 2], boundary=walls, outputs={name: {"heat_flow": name} for name in walls}))
    assert solution.values()[0] == 1
    # One cell, all of whose nodes are prescribed: each node's residual is its share of the source.
    tables = square(1, equation={"diffusion": 1, "source": 1}, boundary={"all": {"value": 0}})
    tables["mesh"]["bounds"][0], tables["outputs"] = [0, 3], {"left": {"heat_flow": "left"}}
    assert solve(tables).outputs["left"][0] == pytest.approx(-(1 + 0.5) / 4)


@pytest.mark.parametrize("method", ["interpolate", "project"])
def test_value_boundaries_override_the_initial_field(method):
    tables = interval(2, equation={"diffusion": 1, "initial": "x^2"}, boundary={"left": {"value": 7}}, time=TIME)
    # On a uniform mesh, the projection of x² lies h²/6 below it at every node.
    expected = np.array([0.25, 1]) - (method == "project") / 24
    np.testing.assert_allclose(solve(tables | {"solver": {"initial": method}}).values(0), [7, *expected])


@pytest.mark.parametrize(
    "change",
    [
        {"conservative": True, "velocity": ["0.3*x*u + X"]},
        {"conservative": True, "velocity": "mesh"},
        {"exact": "(1 + t)*sin(1 + X + x)", "diffusion": "1 + X^2", "source": "manufactured"},
        {"diffusion": "where(t < 0.2, 1, 2) + min(x, 5)", "reaction": "u"},
    ],
    ids=["conservative", "medium", "reference position", "where"],
)
def test_manufactured_data_covers_the_whole_equation(change):
    tables = warped(1, "(1 + t)*sin(1 + x)")
    tables["equation"] |= change
    assert ale_heat.converge(load_case(tables, cells=4, steps=400), "space", 3).order["l2"] == pytest.approx(
        2, abs=0.15
    )


def test_time_may_start_anywhere_and_depend_on_parameters():
    time = {"start": "s", "end": "s + 1", "steps": 4}
    tables = interval(parameters={"s": 0}, equation={"diffusion": 1, "source": 1, "initial": "t"}, time=time)
    solution = solve(tables, s=-3)
    assert solution.times.tolist() == [-3, -2.75, -2.5, -2.25, -2]
    np.testing.assert_allclose(fields(solution)[:, 0], solution.times)


def test_displacements_extend_harmonically_with_their_velocity():
    sliding = {"displacement": ["free", 0]}
    walls = {
        "right": {"displacement": ["0.5*sin(t)", 0], "value": "x"},
        "left": {"value": 0},
        "top": sliding,
        "bottom": sliding,
    }
    solution = solve(square(equation={"diffusion": 1, "initial": "x"}, boundary=walls, time=TIME))
    np.testing.assert_allclose(solution.points(-1), solution.points(0) * [1 + 0.5 * np.sin(1), 1], atol=1e-13)
    mapped = {"right": {"value": "x"}, "left": {"value": 0}}
    same = square(
        equation={"diffusion": 1, "initial": "x"}, boundary=mapped, time=TIME, motion={"x": "X*(1 + 0.5*sin(t))"}
    )
    np.testing.assert_allclose(fields(solution), fields(solve(same)), atol=1e-13)


def test_an_expression_beats_fixed_which_beats_free():
    walls = {"right": {"displacement": [0.1, "free"]}, "top": {"displacement": ["free", 0.2]}, "left": {"value": 0}}
    points = solve(square(2, boundary=walls)).points()
    np.testing.assert_allclose(points[[0, 2, 6, 8]], [[0, 0], [1.1, 0], [0, 1.2], [1.1, 1.2]], atol=1e-15)


@pytest.mark.parametrize(
    ("tables", "error", "message"),
    [
        (
            interval(motion={"x": "X*(1 - 1.5*t)"}, time=TIME, parameters={"a": 2}),
            SolveError,
            r"tangled at t = 0.7 \(a = 2\)",
        ),
        (interval(equation={"diffusion": -1}, time=TIME), InputError, "equation.diffusion is negative"),
        (
            interval(equation={"diffusion": "0.55 - t"}, time=TIME),
            InputError,
            "equation.diffusion is negative.*t = 0.6",
        ),
        (
            interval(equation={"diffusion": 1, "capacity": "x - 0.5"}, time=TIME),
            InputError,
            "equation.capacity is negative",
        ),
        (
            interval(equation={"diffusion": 1, "source": "sqrt(0.55 - t)"}, time=TIME),
            InputError,
            "equation.source is NaN.*0.6",
        ),
        (interval(boundary={"left": {"value": "log(x - 1)"}}), InputError, "boundary.left.value is NaN"),
        (interval(equation={"diffusion": 1, "initial": "1/x"}, time=TIME), InputError, "equation.initial is NaN"),
        (interval(boundary={"left": {"flux": 1}}), InputError, "boundary: .*no unique solution"),
        (interval(time=TIME, solver={"petsc": {"ksp_type": "nonsense"}}), InputError, "solver.petsc: .*nonsense"),
    ],
)
def test_failures_name_their_cause(tables, error, message):
    with pytest.raises(error, match=message):
        solve(tables)


def test_the_peclet_warning_comes_with_the_oscillation():
    walls = {"left": {"value": 0}, "right": {"value": 1}}
    model = ale_heat.FullModel(
        interval(parameters={"b": 1}, equation={"diffusion": 1, "velocity": ["b"]}, boundary=walls)
    )
    with pytest.warns(UserWarning, match="Péclet number is 2.5.*solver.stabilize"):
        assert model.solve({"b": 50}).values().min() < -0.1
    with np.testing.assert_no_warnings():
        assert model.solve({"b": 19}).values().min() >= 0


def test_petsc_options_are_used():
    def with_options(**options):
        return solve(
            square(
                8, equation={"diffusion": 1, "source": 1}, boundary={"left": {"value": 0}}, solver={"petsc": options}
            )
        )

    assert with_options(ksp_type="cg", pc_type="jacobi").values().max() == pytest.approx(0.5, abs=0.01)
    with pytest.raises(SolveError, match=r"solver\.petsc"):
        with_options(ksp_max_it=1, pc_type="none")
    with pytest.warns(UserWarning, match="did not use ksp_typ"):
        with_options(ksp_typ="cg")


@pytest.mark.parametrize("nonlinear", [False, True])
@may_warn("travels further")
def test_a_stalled_krylov_solve_falls_back(nonlinear):
    """Steps so long that the incomplete factorisation is not enough."""
    equation = {"diffusion": "1 + t" + " + 0.01*u^2" * nonlinear, "velocity": [3, 0], "source": "sin(9*x*t)"}
    tables = square([600, 60], equation=equation, boundary={"left": {"value": 1}}, time={"end": 100, "steps": 3})
    direct = solve(tables | {"solver": {"petsc": {"ksp_type": "preonly"}}})
    np.testing.assert_allclose(solve(tables).values(), direct.values(), atol=1e-8)


def test_no_convergence_says_when_and_what_to_try():
    with pytest.raises(SolveError, match=r"at t = 0.1.*residuals were \d.*Parts of the step.*run away"):
        solve(interval(equation={"diffusion": 1, "source": "1000*exp(u)"}, time=TIME))


def test_a_body_that_only_radiates_needs_no_guess():
    space = {"flux": "5.67e-8*(3^4 - u^4)"}
    solution = solve(interval(equation={"diffusion": 50, "source": 2000}, boundary={"all": space}))
    assert solution.values()[0] == pytest.approx((1000 / 5.67e-8 + 81) ** 0.25, rel=1e-9)


def test_a_steady_case_starts_from_initial():
    tables = interval(equation={"diffusion": 1, "source": "u - u^3", "initial": -2})
    np.testing.assert_allclose(solve(tables).values(), -1)


def test_newton_is_quadratic_with_nodal_coefficients_too():
    def after(count):
        solver = {"nodal_coefficients": True} | ({"iterations": count} if count else {})
        equation = {"diffusion": "1 + u^2", "source": "exp(-u)", "initial": "x"}
        return solve(interval(equation=equation, boundary={"all": {"value": "x"}}, solver=solver)).values()

    first, second = (np.abs(after(count) - after(None)).max() for count in (2, 3))
    assert second < 2 * first**2


def test_the_bump_flattens_faster_as_beta_grows():
    model = ale_heat.FullModel(load_case("bump", cells=16, steps=20))
    peaks = [model.solve({"beta": beta}).outputs["peak"][1:] for beta in (0, 2, 10)]
    assert (np.diff(peaks, axis=0) < 0).all()
