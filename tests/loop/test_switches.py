"""Switches change at the right moment within a step."""

import numpy as np
import pytest

import ale_heat
from tests.helpers import changed, interval, may_warn, solve
from tests.loop.cases import THERMOSTAT


def exact_on_time(end):
    """The room has a time constant of 1000 s, and tends to 40 °C while the heater is on."""
    first, on, off = 1000 * np.log([20 / 19, 21 / 19, 21 / 19])
    cycles, rest = divmod(end - first, on + off)
    return cycles * on + min(rest, on)


def test_a_thermostat_is_of_second_order():
    model = ale_heat.FullModel(THERMOSTAT)
    errors = [abs(model.solve(steps=steps).outputs["on_time"][-1] - exact_on_time(600)) for steps in (40, 160, 640)]
    assert errors[0] < 2
    assert (errors[1] < errors[0] / 8, errors[2] < errors[0] / 100) == (True, True)


@may_warn("The time steps are too long")
def test_several_switchings_in_one_step():
    solution = ale_heat.FullModel(THERMOSTAT).solve(steps=2, step_tol=0.002)
    assert solution.outputs["on_time"][-1] == pytest.approx(exact_on_time(600), abs=0.5)
    assert solution.balance.sources == pytest.approx(400 * solution.outputs["on_time"][-1])


def test_switches_with_no_other_feedback_and_one_that_holds_at_the_start():
    states = {"a": {"on": "level < 0.1", "off": "level > 0.33"}, "b": {"on": "abs(t - 0.52) < 0.01", "off": "t > 0.77"}}
    case = interval(
        equation={"diffusion": 1, "source": "a + 10*b"}, states=states, outputs={"level": {"mean": "domain"}}
    )
    solution = solve(case | {"time": {"end": 1, "steps": 10}})
    assert solution.outputs["level"][-1] == pytest.approx(0.33 + 10 * 0.26, abs=1e-5)
    assert solution.outputs["a"].tolist() == [0, 1, 1, 1, *[0] * 7]
    assert solution.step_estimates["level"] < 1e-5


@pytest.mark.parametrize("steps", [10, 20, 80])
@may_warn("The time steps are too long")
def test_the_step_estimate_counts_the_time_that_a_switch_was_on(steps):
    solution = ale_heat.FullModel(THERMOSTAT).solve(steps=steps)
    error = np.abs(solution.outputs["on_time"] - [exact_on_time(max(each, 51.2933)) for each in solution.times]).max()
    assert 0.33 < solution.step_estimates["on_time"] / error < 3


def test_a_pulse_between_two_steps_sets_a_switch_or_draws_a_warning():
    case = interval(equation={"diffusion": 1, "source": "latch"}, outputs={"level": {"mean": "domain"}})
    case |= {"states": {"latch": {"on": "button > 0.5", "off": "t < 0"}}, "time": {"end": 1, "steps": 20}}
    short, long = ({"inputs": {"button": f"where(t > 0.515 and t < {end}, 1, 0)"}} for end in (0.525, 0.9))
    with pytest.warns(UserWarning, match=r"states\.latch\.on"):
        solve(case | short)
    for solution in (ale_heat.FullModel(case | short).solve(step_tol=0.01), solve(case | long)):
        assert solution.outputs["level"][-1] == pytest.approx(0.485, abs=1e-5)


@pytest.mark.parametrize("off", ["room > 19", "room > 18"])
def test_a_switch_that_chatters_is_named_and_the_steps_are_kept(off):
    run = ale_heat.FullModel(changed(THERMOSTAT, states={"heater": {"on": "room < 19", "off": off}})).start()
    with pytest.raises(ale_heat.SolveError, match=r"states.heater: the switch chatters at t = 51\."):
        for _ in range(40):
            run.step()
    assert run.outputs["room"] == pytest.approx(19, abs=1e-3)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"time": {"end": 1, "steps": 4, "periodic": True}}, "states.heater: .* cannot be periodic"),
        ({"outputs": {"starts": {"expression": "rate(heater)"}}}, "outputs.starts.expression: the switch heater jumps"),
        ({"states": {"heater": {"on": "room < 1"}}}, "both `on` and `off`"),
        ({"states": {"heater": {"on": "room", "off": "room > 1"}}}, "states.heater.on"),
        ({"states": {"heater": {"initial": 2, "on": "room < 1", "off": "room > 2"}}}, "starts at 0 or 1"),
    ],
)
def test_refusals(tables, message):
    with pytest.raises(ale_heat.InputError, match=message):
        ale_heat.load_case(THERMOSTAT | tables)
