"""Runs that their callers step: reduced, and where they have the same names, full."""

import functools
import io
import json
import tracemalloc
import warnings

import numpy as np
import pytest

import ale_heat
from ale_heat import InputError, SolveError
from tests.helpers import ROOT, interval

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WIDE = {"default": 1, "range": [0.5, 2]}


@pytest.fixture(scope="module", params=["linear", "nonlinear"])
def reduced(request, rod_model):
    return rod_model if request.param == "linear" else ale_heat.load_model(ROOT / "tests/formats/model-1.rom")


@pytest.fixture(params=["reduced", "full"])
def model(request, reduced):
    return reduced if request.param == "reduced" else ale_heat.FullModel(reduced.case)


def test_steps_give_what_solve_gives(model):
    solution, run = model.solve(), model.start()
    for step, time in enumerate(solution.times):
        outputs = run.step() if step else run.outputs
        assert run.time == time
        expected = {name: series[step] for name, series in solution.outputs.items()}
        assert outputs == pytest.approx(expected, abs=1e-12, nan_ok=True)
    np.testing.assert_allclose(run.values(), solution.values(), atol=1e-12)
    np.testing.assert_allclose(run.points(), solution.points(), atol=1e-12)


def test_the_estimate_is_that_of_solve(reduced):
    warnings.filterwarnings("ignore", "The estimated error")
    run = reduced.start(dt=reduced.solve().times[-1] / 600)
    assert np.isfinite(run.error_estimate)
    for _ in range(600):
        run.step()
    whole = reduced.solve(steps=600)
    assert run.error_estimate == pytest.approx(whole.error_estimate, rel=1e-6)
    assert run.output_estimates == pytest.approx(whole.output_estimates, rel=1e-4)
    assert run.extrapolated == []


def test_the_errors_of_the_iteration_do_not_add_up_over_many_short_steps():
    """Halving 60,000 steps of BDF-2 changes next to nothing."""
    model = ale_heat.load_model(ROOT / "tests/formats/model-1.rom")
    coarse, fine = (model.solve(steps=steps).outputs["total"][-1] for steps in (60_000, 120_000))
    assert coarse == pytest.approx(fine, abs=1e-9)


def test_runs_and_solves_may_take_turns(model):
    name, limits = next(iter(model.case.parameters.items()))
    runs = [model.start({name: value}) for value in (limits.low, limits.high)]
    for _ in range(4):
        fields = [(run.step(), run.values())[1] for run in runs]
        expected = [model.solve(run.parameters).values(4) for run in runs]
    np.testing.assert_allclose(fields, expected, atol=1e-12)


@functools.cache
def decaying(kind, scheme="bdf2"):
    """u = (1 + x) cos 3t is linear in x, so only the steps make an error."""
    case = interval(
        4,
        parameters={"k": WIDE},
        motion={"x": "X*(1 + 0.2*sin(t))"},
        equation={"diffusion": "k", "exact": "(1 + x)*cos(3*t)", "source": "manufactured", "initial": "manufactured"},
        boundary={"all": {"flux": "manufactured"}},
        time={"end": 1, "steps": 20, "scheme": scheme},
        outputs={"left": {"material_point": [0]}},
    )
    return ale_heat.FullModel(case) if kind == "full" else ale_heat.train(case, 1e-7, samples=4)


@pytest.mark.parametrize(
    ("kind", "scheme", "order"), [("reduced", "bdf2", 2), ("full", "bdf2", 2), ("full", "bdf1", 1)]
)
def test_uneven_steps_keep_the_order(kind, scheme, order):
    errors = []
    for count in (40, 80):
        run = decaying(kind, scheme).start()
        for dt in np.tile([1, 3, 2, 0.5], count) / (6.5 * count):
            run.step(dt=dt)
        assert run.time == pytest.approx(1)
        errors.append(abs(run.outputs["left"] - np.cos(3)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_a_resumed_run_goes_on_as_if_it_had_not_stopped(reduced, tmp_path):
    reduced.save(tmp_path / "model.rom")
    run = reduced.start(dt=0.002)
    for dt in (None, 0.003, None):
        run.step(dt=dt)
    other = ale_heat.load_model(tmp_path / "model.rom").resume(run.save())
    assert (other.time, other.dt, other.outputs, other.parameters) == (run.time, 0.003, run.outputs, run.parameters)
    assert [other.step() for _ in range(300)] == [run.step() for _ in range(300)]
    assert other.error_estimate == run.error_estimate


def test_what_is_no_saved_run_of_this_model_is_refused(rod_model):
    saved = rod_model.start().save()
    with pytest.raises(InputError, match="another model"):
        ale_heat.load_model(ROOT / "tests/formats/model-1.rom").resume(saved)
    for bad in (b"", saved[:-40], saved[:900] + b"xxxxxxxx" + saved[908:]):
        with pytest.raises(InputError, match="truncated or damaged"):
            rod_model.resume(bad)
    arrays = dict(np.load(io.BytesIO(saved)))
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    np.savez(newer := io.BytesIO(), **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(InputError, match="Upgrade"):
        rod_model.resume(newer.getvalue())


@functools.cache
def closing(kind):
    """The rod is shortest at t = 1, and has no length at t = 2."""
    case = interval(
        parameters={"k": WIDE},
        motion={"x": "X*(1 - t/2)"},
        equation={"diffusion": "k*(1 + u^2)", "source": "1/(t - 0.75)^2/100"},
        boundary={"left": {"value": 0}},
        time={"end": 1, "steps": 5},
        outputs={"mean": {"mean": "domain"}},
    )
    if kind == "full":
        return ale_heat.FullModel(case)
    with pytest.warns(UserWarning, match="too long to follow equation.source"):
        return ale_heat.train(case, samples=4)


@pytest.mark.parametrize("kind", ["reduced", "full"])
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"dt": 2.0}, SolveError, "tangled at t = 2.25"),
        ({"dt": 0.5}, InputError, "equation.source is NaN or infinite at t = 0.75"),
        ({"dt": 0}, InputError, "positive"),
        ({"dt": np.nan}, InputError, "finite"),
        ({"dt": 1e-30}, InputError, "does not move"),
        ({"inputs": {"k": 2}}, InputError, "unknown input 'k'"),
        ({"inputs": 0.1}, InputError, "dt="),
    ],
)
def test_a_failed_step_leaves_the_run_as_it_was(kind, options, error, words):
    run, twin = (closing(kind).start(dt=0.125) for _ in range(2))
    for each in (run, twin) * 2:
        each.step()
    with pytest.raises(error, match=words):
        run.step(**options)
    assert (run.time, run.outputs, run.values().tolist()) == (twin.time, twin.outputs, twin.values().tolist())
    assert run.step() == (twin.step() if kind == "reduced" else pytest.approx(twin.step(), rel=1e-9))


def test_a_steady_case_cannot_be_stepped():
    with pytest.raises(InputError, match="steady"):
        ale_heat.FullModel(interval(boundary={"all": {"value": 1}})).start()


def test_a_run_far_past_its_end_takes_no_more_memory_and_stays_right(rod_model):
    """The rod's data repeats, so there is nothing to warn of."""
    run, sizes = rod_model.start(), []
    tracemalloc.start()
    for _ in range(2):
        for _ in range(5120):
            run.step()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000
    run, full = rod_model.start(), ale_heat.FullModel(rod_model.case).start()
    for _ in range(400):
        assert run.step() == pytest.approx(full.step(), abs=2e-3)
    assert run.extrapolated == []


@pytest.mark.parametrize(
    ("tables", "flagged"),
    [
        ({"equation": {"diffusion": "k", "initial": "x", "source": "where(t < 1.5, 0, 1)*x^2"}}, True),
        ({"boundary": {"left": {"value": 1}, "right": {"value": "where(t < 1.5, 1, 2)"}}}, True),
        ({"equation": {"diffusion": "k", "source": "t^2*x^2"}}, False),
    ],
)
def test_data_that_first_changes_after_the_trained_end(tables, flagged, recwarn):
    run = ale_heat.train(interval(parameters={"k": WIDE}, time={"end": 1, "steps": 5}, **tables), samples=4).start()
    for _ in range(15):
        run.step()
    assert run.extrapolated == ["t"] * flagged
    assert sum("where training ended" in str(each.message) for each in recwarn) == flagged


def test_a_source_that_leaves_the_trained_path_is_flagged():
    case = interval(
        50,
        parameters={"k": WIDE},
        equation={"diffusion": "k/10", "source": "(1 + t)*exp(-((x - 0.1 - t/5)/0.1)^2)"},
        time={"end": 1, "steps": 10},
    )
    run = ale_heat.train(case, samples=4).start()
    for _ in range(11):
        run.step()
    with pytest.warns(UserWarning, match=r"At t = 1\.\d .*up to t = 1, where training ended") as caught:
        for _ in range(20):
            run.step()
    assert (len(caught), run.extrapolated) == (1, ["t"])
