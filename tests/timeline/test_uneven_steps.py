"""Steps that grow, and steps that a tolerance cuts into parts."""

import numpy as np
import pytest

import ale_heat
from ale_heat import InputError, SolveError
from benchmarks.importer import imported
from tests.helpers import changed, interval
from tests.timeline.slabs import heated_slab, impedance, lump, pulsed, switched_contact

GRADED = heated_slab(end=3, steps=120, first=1e-7)
PULSED = changed(
    lump("power", end=4, steps=8, tol=0.05),
    inputs={"power": {"default": "where(t > 0.7, where(t < 0.8, 100, 0), 0)", "range": [0, 100], "hold": True}},
)


@pytest.fixture(scope="module")
def graded():
    return ale_heat.train(GRADED, jobs=1)


@pytest.fixture(scope="module")
def cutting():
    return ale_heat.train(PULSED, jobs=1)


def test_the_steps_grow_by_one_factor_up_to_the_end():
    times = ale_heat.FullModel(GRADED).solve().times
    lengths = np.diff(times)
    assert (len(lengths), lengths[0], times[-1]) == (120, pytest.approx(1e-7), 3)
    assert lengths[1:] / lengths[:-1] == pytest.approx(lengths[1] / lengths[0])


def test_the_impedance_over_five_decades(graded):
    assert impedance([0.01, 0.1, 1]) == pytest.approx([0.1128379, 0.3568234, 0.9312597], rel=1e-6)
    for model in (ale_heat.FullModel(GRADED), graded):
        solution = model.solve()
        later = solution.times > 1e-5
        assert solution.outputs["face"][later] == pytest.approx(impedance(solution.times[later]), rel=0.01)
        assert 0 < solution.step_estimates["face"] < 0.01


def test_a_run_follows_the_growing_steps_until_it_is_given_a_dt(graded):
    whole, run = graded.solve(), graded.start()
    for step in range(1, 101):
        run = graded.resume(run.save()) if step == 50 else run
        assert run.dt == pytest.approx(whole.times[step] - whole.times[step - 1])
        assert run.step()["face"] == pytest.approx(whole.outputs["face"][step], rel=1e-6)
    run.step(dt=0.01)
    run.step()
    assert (run.time, run.dt) == pytest.approx((whole.times[100] + 0.02, 0.01))


def test_another_end_or_number_of_steps_keeps_the_first_step():
    model = ale_heat.FullModel(GRADED)
    own, shorter, more = (np.diff(model.solve(**each).times) for each in ({}, {"end": 0.03}, {"steps": 240}))
    assert (shorter[0], more[0], shorter.sum(), len(more)) == pytest.approx((1e-7, 1e-7, 0.03, 240))
    assert shorter[1] / shorter[0] == pytest.approx(own[1] / own[0], rel=0.01)
    equal = ale_heat.FullModel(heated_slab(end=1, steps=10, first=0.5)).solve().times
    assert equal == pytest.approx(np.linspace(0, 1, 11))


def test_growing_steps_converge_at_second_order():
    case = lump("sin(t)", end=2, steps=20, first=0.01)
    case["equation"]["exact"] = "(sin(t) - cos(t) + exp(-t))/2"
    assert ale_heat.converge(case, "time").order["l2"] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("dwell", [0.5, 0.53, 1.0])
def test_the_parts_land_on_a_jump_in_a_coefficient(dwell):
    case = switched_contact(tol=0.2)
    for model in (ale_heat.FullModel(case), *[ale_heat.train(case, tol=1e-4, jobs=1)] * (dwell == 0.53)):
        solution = model.solve({"dwell": dwell})
        assert solution.times == pytest.approx(np.linspace(0, 2, 21))
        assert solution.outputs["die"] == pytest.approx(
            1100 - 1000 * np.exp(-np.minimum(solution.times, dwell) / 4), abs=0.4
        )


@pytest.mark.parametrize("tol", [1, 0.01])
def test_a_pulse_within_one_step_keeps_the_tolerance_and_its_peak(tol, cutting):
    case = changed(PULSED, outputs={"peak": {"mean": "domain", "over_time": "max"}})
    solution = ale_heat.FullModel(case).solve(step_tol=tol)
    assert solution.outputs["peak"][-1] == pytest.approx(100 * (1 - np.exp(-0.1)), abs=2 * tol)
    for each in (solution, cutting.solve(step_tol=tol)):
        assert each.outputs["mean"] == pytest.approx(pulsed(each.times, 0.7, 0.8), abs=2 * tol)
        assert each.step_estimates["mean"] < 2 * tol
        assert each.values(3) == pytest.approx(each.outputs["mean"][3])


def test_a_function_is_followed_between_the_steps(cutting):
    solution = cutting.solve(inputs={"power": lambda t: 50 + 50 * np.sin(5 * t)})
    t = solution.times
    exact = 50 * (1 - np.exp(-t)) + 50 * (np.sin(5 * t) - 5 * np.cos(5 * t) + 5 * np.exp(-t)) / 26
    assert solution.outputs["mean"] == pytest.approx(exact, abs=0.1)


def test_a_run_keeps_the_tolerance_in_steps_of_any_length(cutting):
    for model in (cutting, ale_heat.FullModel(PULSED)):
        run = model.start()
        for dt in (0.75, 1e-4, 3, 20):
            assert run.step(dt=dt)["mean"] == pytest.approx(pulsed(run.time, 0.7, 0.8), abs=0.1)
        assert (run.time, run.dt) == pytest.approx((23.7501, 20))


def test_so_does_an_fmu(cutting, tmp_path):
    ale_heat.export(cutting, tmp_path / "lump.fmu", platforms=["linux64"])
    with imported(tmp_path / "lump.fmu") as fmu:
        for power, dt in ((0, 0.7), (100, 0.1), (0, 0.3), (0, 2.9)):
            fmu.step({"power": power}, dt)
            assert fmu.get("mean")["mean"] == pytest.approx(pulsed(fmu.time, 0.7, 0.8), abs=0.1)
        assert (0 < fmu.get("mean_step_estimate")["mean_step_estimate"] < 0.1, fmu.said) == (True, [])


def test_an_fmu_takes_the_growing_steps_within_one_communication_step(graded, tmp_path):
    ale_heat.export(graded, tmp_path / "slab.fmu", platforms=["linux64"])
    with imported(tmp_path / "slab.fmu") as fmu:
        fmu.step({}, 0.01)
        assert fmu.get("face")["face"] == pytest.approx(0.1128379, rel=0.01)


def test_a_filter_takes_the_parts_too(cutting):
    tracker = ale_heat.Tracker(cutting, sensors={"mean": 0.1})
    for _ in range(4):
        assert tracker.step()["mean"] == pytest.approx(pulsed(tracker.time, 0.7, 0.8), abs=0.1)
    assert tracker.time == 2


def test_validation_compares_the_same_parts(cutting, tmp_path):
    assert ale_heat.validate(cutting, samples=2, report=tmp_path / "report.html", jobs=1).max_error < 1e-6


def test_a_missed_tolerance_is_warned_of():
    """u = exp(t) magnifies the early errors, which no part can foresee."""
    solution = ale_heat.FullModel(
        changed(lump("u", loss=0, end=12, steps=12, tol=1.0), equation={"initial": 1})
    ).solve()
    with pytest.warns(UserWarning, match="for a time.tol of 1. Give a smaller time.tol"):
        assert solution.step_estimates["mean"] == pytest.approx(solution.outputs["mean"][-1] - np.exp(12), rel=0.5)


def test_a_run_that_cannot_go_on_stays_at_its_last_good_part():
    """du/dt = u² runs away at t = 1."""
    run = ale_heat.FullModel(changed(lump("u^2", loss=0, end=2, steps=1, tol=1e6), equation={"initial": 1})).start()
    with pytest.raises(SolveError):
        run.step()
    assert 0 < run.time < 1.1


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"time": {"tol": 0}}, "time.tol"),
        ({"time": {"tol": 1, "periodic": True}}, "time.tol cannot be combined with time.periodic"),
        ({"time": {"first": 0.01, "periodic": True}}, "time.first cannot be combined with time.periodic"),
        ({"time": {"tol": 1}, "solver": {"iterations": 1}}, "time.tol cannot be combined with solver.iterations"),
        ({"time": {"first": 0}}, r"time.first \(0\) must be at least 1e-10"),
        ({"time": {"first": 2}}, r"time.first \(2\) must be .* at most the run's duration"),
    ],
)
def test_what_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        ale_heat.FullModel(changed(lump(1, end=1, steps=10), **tables)).solve()


def test_what_else_is_refused(graded):
    with pytest.raises(InputError, match="equal steps"):
        ale_heat.certify(graded)
    with pytest.raises(InputError, match=r"cannot be combined with time\.tol"):
        ale_heat.converge(PULSED, "time")
    with pytest.raises(InputError, match="step_tol must be positive"):
        graded.solve(step_tol=-1)
    with pytest.raises(InputError, match="step_tol: this case is steady"):
        ale_heat.FullModel(interval(boundary={"left": {"value": 1}})).solve(step_tol=1)
