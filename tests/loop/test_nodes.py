"""States, nodes, and outputs that are fed back."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import ale_heat
from tests.helpers import changed, interval, may_warn, solve, warnings_of
from tests.loop.cases import BOX, SLAB_AND_NODE

TIMED = {"time": {"end": 1, "steps": 20}}
WALLS = {"left": {"temperature": 0}, "right": {"convection": 1, "ambient": "air"}}


def assert_closes(balance):
    terms = [balance.stored, balance.sources, balance.carried, *balance.boundaries.values(), *balance.nodes.values()]
    assert abs(balance.imbalance) < 1e-8 * np.abs(terms).sum()


def test_a_node_in_perfect_contact_with_a_slab():
    solution = solve(SLAB_AND_NODE)
    found = np.interp([0.05, 0.2, 1], solution.times, solution.outputs["tank"])
    assert found == pytest.approx([0.790377, 0.644186, 0.505334], abs=2e-4)
    assert solution.balance.nodes == {"tank": pytest.approx(1 - found[-1])}
    assert_closes(solution.balance)


def test_a_node_that_a_wall_is_held_at_reads_its_heat_flow():
    case = SLAB_AND_NODE | {"boundary": {"left": {"temperature": "tank"}}, "outputs": {"q": {"heat_flow": "left"}}}
    solution = solve(changed(case, node={"tank": {"capacity": 1, "initial": 1, "power": "-q"}}))
    assert solution.outputs["tank"][-1] == pytest.approx(0.505334, abs=5e-4)


@pytest.mark.parametrize("capacity", [1e-9, 0.3, 1e3])
def test_coupling_is_stable_and_of_second_order_however_stiff(capacity):
    case = interval(4, boundary=WALLS, node={"air": {"capacity": capacity, "power": "sin(3*t)^2"}}, **TIMED)
    model = ale_heat.FullModel(changed(case, boundary={"right": {"convection": 1e4, "ambient": "air"}}))
    coarse, middle, fine = (model.solve(steps=40 * each).outputs["air"][::each] for each in (1, 2, 4))
    assert np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max()) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("steps", [20, 50, 200])
def test_the_step_estimate_covers_the_loop(steps):
    model = ale_heat.FullModel(BOX)
    solution, finer = model.solve(steps=steps), model.solve(steps=16 * steps)
    for name, series in solution.outputs.items():
        assert 0.5 < solution.step_estimates[name] / np.abs(series - finer.outputs[name][::16]).max() < 3


@may_warn("The time steps are too long")
def test_the_step_estimate_after_a_node_meets_a_colder_wall():
    case = SLAB_AND_NODE | {"time": {"end": 1, "steps": 20}}
    for solution in (solve(case), ale_heat.train(case, jobs=1).solve()):
        assert 0.5 < solution.step_estimates["tank"] / abs(solution.outputs["tank"][1] - 0.790377) < 3


@may_warn("The time steps are too long")
def test_a_large_transfer_coefficient_does_not_turn_rounding_into_heat():
    case = SLAB_AND_NODE | {"time": {"end": 1, "steps": 20}}
    fast, full = ale_heat.train(case, tol=1e-5, jobs=1).solve({"C": 0.6}), ale_heat.FullModel(case).solve({"C": 0.6})
    assert fast.outputs["tank"] == pytest.approx(full.outputs["tank"], abs=5e-6)


def test_a_tolerance_counts_a_node_that_the_field_does_not_feel():
    case = interval(
        node={"probe": {"capacity": 0.01, "initial": 100, "power": "-probe"}}, time={"end": 0.1, "steps": 5}
    )
    solution = ale_heat.FullModel(case).solve(step_tol=0.1)
    assert solution.outputs["probe"] == pytest.approx(100 * np.exp(-100 * solution.times), abs=0.2)


def test_a_state_integrates_a_switched_input_exactly():
    case = interval(inputs={"current": "where(t < 0.33, 3, -1)"}, states={"charge": {"rate": "current"}}, **TIMED)
    assert solve(case).outputs["charge"][-1] == pytest.approx(3 * 0.33 - 0.67, abs=1e-9)


def test_fifty_nodes_in_a_chain():
    names = [f"n{index}" for index in range(50)]
    powers = [
        f"100*({a} - {b}) + 100*({c} - {b})" for a, b, c in zip([1, *names], names, [*names[1:], 0], strict=False)
    ]
    nodes = {name: {"capacity": 1, "power": power} for name, power in zip(names, powers, strict=True)}
    solution = solve(interval(node=nodes, time={"end": 1, "steps": 400}))
    matrix, steady = 100 * (np.eye(50, k=1) + np.eye(50, k=-1) - 2 * np.eye(50)), np.linspace(1, 0, 52)[1:-1]
    assert [solution.outputs[name][-1] for name in names] == pytest.approx(steady - expm(matrix) @ steady, abs=1e-4)


def test_a_steady_node_takes_convection_and_radiation_but_not_the_sun():
    wall = {"convection": 10, "emissivity": 0.9, "ambient": "box", "heat_flux": 500}
    case = interval(units={"temperature": "K"}, boundary={"right": wall}, node={"box": {"power": "5*(300 - box)"}})
    solution = solve(case | {"outputs": {"face": {"mean": "right"}}})
    face = brentq(lambda hot: 10 * (hot - 400) + 0.9 * 5.670374419e-8 * (hot**4 - 400**4) - 500, 400, 500)
    assert [solution.outputs["box"][0], solution.outputs["face"][0]] == pytest.approx([400, face])
    assert solution.balance.boundaries == {"right": pytest.approx(500)}
    assert_closes(solution.balance)


def test_a_convection_follows_a_mean_temperature():
    walls = {"left": {"heat_flux": 100}, "right": {"convection": "2*max(face - 20, 1e-3)^0.25", "ambient": 20}}
    solution = solve(interval(boundary=walls, outputs={"face": {"mean": "right"}}))
    assert solution.outputs["face"][0] == pytest.approx(20 + 50**0.8)


@pytest.mark.parametrize("gain", [1, 1e3, 1e6])
def test_a_controller_that_saturates(gain):
    walls = {"left": {"heat_flux": f"min(max({gain}*(5 - far), 0), 100)"}, "right": {"convection": 1, "ambient": 0}}
    solution = solve(interval(boundary=walls, outputs={"far": {"mean": "right"}}))
    assert solution.outputs["far"][0] == pytest.approx(5 * gain / (1 + gain))


def test_an_integral_controller_has_no_offset_in_a_steady_case():
    walls = {"left": {"heat_flux": "heat"}, "right": {"temperature": 0}}
    case = interval(boundary=walls, states={"heat": {"rate": "3 - near"}}, outputs={"near": {"point": [0.25]}})
    assert solve(case).outputs["heat"][0] == pytest.approx(4)


@pytest.mark.parametrize("reads", ["air", "level"])
@pytest.mark.parametrize("acts_on", ["source", "diffusion", "motion"])
def test_a_state_that_is_zero_but_for_rounding(reads, acts_on):
    walls = {"left": {"temperature": 293.15}, "right": {"convection": 0.7, "ambient": "air"}}
    case = interval(equation={"diffusion": 1, "initial": 293.15}, boundary=walls, outputs={"level": {"mean": "domain"}})
    case |= {"node": {"air": {"capacity": 0.3}}, "states": {"sum": {"rate": f"293.15 - {reads}"}}, **TIMED}
    uses = {"source": {"equation": {"source": "sum"}}, "diffusion": {"equation": {"diffusion": "1 + sum"}}}
    outputs = solve(changed(case, **uses.get(acts_on, {"motion": {"x": "X*(1 + sum)"}}))).outputs
    assert np.abs(outputs["sum"]).max() < 1e-9


def test_an_output_may_be_of_another():
    outputs = {"level": {"mean": "domain"}, "variance": {"mean": "domain", "of": "(T - level)^2"}}
    case = interval(boundary={"left": {"temperature": 0}, "right": {"temperature": 1}}, outputs=outputs)
    assert solve(case).outputs["variance"][0] == pytest.approx(1 / 12)


def test_a_running_output_and_a_rate_may_be_fed_back():
    outputs = {"level": {"mean": "domain"}, "sum": {"mean": "domain", "over_time": "integral"}}
    case = interval(equation={"diffusion": 1, "source": "1 - 4*sum - rate(level)"}, outputs=outputs)
    solution = solve(case | {"time": {"end": 2, "steps": 400}})
    assert solution.outputs["level"] == pytest.approx(np.sin(2**0.5 * solution.times) / 8**0.5, abs=1e-4)


def test_an_expression_that_is_fed_back_keeps_its_switched_input_integrated():
    outputs = {"loss": {"expression": "current^2"}, "level": {"mean": "domain"}}
    case = interval(inputs={"current": "where(t < 0.33, 3, 0)"}, equation={"diffusion": 1, "source": "loss"})
    assert solve(case | TIMED | {"outputs": outputs}).outputs["level"][-1] == pytest.approx(9 * 0.33)


def test_a_steady_start_holds_only_what_has_an_initial_value():
    nodes = {"air": {"capacity": 1, "power": "3*charge"}}
    case = interval(equation={"diffusion": 1, "initial": "steady"}, boundary=WALLS, node=nodes, **TIMED)
    outputs = solve(case | {"states": {"charge": {"initial": 2, "rate": -1}}}).outputs
    assert (outputs["charge"][0], outputs["air"][0], outputs["charge"][-1]) == pytest.approx((2, 12, 1))


@may_warn("The time steps are too long")
@pytest.mark.parametrize("capacity", [0.1, 1000])
def test_the_periodic_state_of_a_node(capacity):
    """The wall stores next to nothing, and conducts 1/2."""
    case = interval(equation={"diffusion": 1, "capacity": 1e-9}, boundary=WALLS)
    nodes = {"air": {"capacity": capacity, "power": "1 + cos(2*pi*t)"}}
    solution = solve(case | {"node": nodes, "time": {"end": 1, "steps": 100, "periodic": True}})
    swing = np.exp(2j * np.pi * solution.times) / (0.5 + 2j * np.pi * capacity)
    assert solution.outputs["air"] == pytest.approx(2 + swing.real, abs=3e-3 * abs(swing[0]) + 1e-5)
    assert_closes(solution.balance)


@may_warn("The time steps are too long")
@pytest.mark.parametrize("drift", [0, 1e-3, -1])
@pytest.mark.parametrize("felt", [0, 1])
def test_a_state_that_sums_up_is_periodic_only_if_its_sum_is_zero(drift, felt):
    case = interval(equation={"diffusion": 1, "source": f"1 + {felt}*charge"}, boundary={"left": {"temperature": 0}})
    case |= {"states": {"charge": {"initial": 0.5, "rate": f"{drift} + cos(2*pi*t)"}}}
    case |= {"time": {"end": 1, "steps": 100, "periodic": True}}
    if drift:
        with pytest.raises(
            ale_heat.InputError, match=f"states.charge has no periodic .* {'rises' if drift > 0 else 'falls'}"
        ):
            solve(case)
    else:
        solution = solve(case)
        assert solution.outputs["charge"] == pytest.approx(
            0.5 + np.sin(2 * np.pi * solution.times) / 2 / np.pi, abs=0.01
        )


@may_warn("The time steps are too long")
@pytest.mark.parametrize("gain", [0, 1])
def test_an_insulated_assembly_is_periodic_only_if_it_gains_no_heat(gain):
    case = interval(equation={"diffusion": 1, "initial": 5}, boundary={"right": WALLS["right"]})
    case |= {"outputs": {"level": {"mean": "domain"}}}
    air = {"capacity": 1, "initial": 3, "power": f"{gain} + cos(2*pi*t) + 2*(lid - air)"}
    case |= {"node": {"air": air, "lid": {"capacity": 1, "initial": 0, "power": "2*(air - lid)"}}}
    case |= {"time": {"end": 1, "steps": 100, "periodic": True}}
    if gain:
        with pytest.raises(ale_heat.InputError, match=r"node\.air has no periodic state"):
            solve(case)
    else:
        outputs = solve(case).outputs
        assert outputs["air"][0] + outputs["lid"][0] + outputs["level"][0] == pytest.approx(3 + 5, abs=0.01)


@pytest.mark.parametrize("slope", [-10, 2.9, 3.1, 10])
def test_a_steady_state_beyond_thermal_runaway_is_refused(slope):
    """A unit source raises the mean by 1/3."""
    case = interval(equation={"diffusion": 1, "source": f"1 + {slope}*level"}, boundary={"left": {"temperature": 0}})
    case = changed(case, mesh={"degree": 2}, outputs={"level": {"mean": "domain"}})
    if slope > 3:
        with pytest.raises(ale_heat.SolveError, match=r"through outputs\.level has no stable steady state"):
            solve(case)
    else:
        assert solve(case).outputs["level"][0] == pytest.approx(1 / (3 - slope))


@pytest.mark.parametrize(("rate", "root"), [("near - 3", 4), ("heat*(5 - heat)", 0)])
def test_a_steady_state_is_a_root_of_its_rate_whatever_the_sign(rate, root):
    walls = {"left": {"heat_flux": "heat"}, "right": {"temperature": 0}}
    case = interval(boundary=walls, states={"heat": {"initial": 1, "rate": rate}}, outputs={"near": {"point": [0.25]}})
    assert solve(case).outputs["heat"][0] == pytest.approx(root, abs=1e-8)


@may_warn("The time steps are too long")
def test_a_gas_spring_on_a_wall_of_one_temperature():
    def rate(time, gas):
        length, speed = 0.06 + 0.04 * np.cos(10 * np.pi * time), -0.4 * np.pi * np.sin(10 * np.pi * time)
        return (300 * (300 - gas) - 33 * gas * speed / length) / 83

    exact = solve_ivp(rate, (0, 6), [300], t_eval=np.linspace(5.8, 6, 401), rtol=1e-9).y[0]
    case = interval(2, equation={"diffusion": 1e9, "initial": 300}, definitions={"L": "0.06 + 0.04*cos(10*pi*t)"})
    case |= {"boundary": {"left": {"temperature": 300}, "right": {"convection": 300, "ambient": "gas"}}}
    case |= {"node": {"gas": {"capacity": 83, "power": "-33*gas*rate(L)/L"}}}
    found = solve(case | {"time": {"end": 0.2, "steps": 400, "periodic": True}}).outputs["gas"]
    assert found == pytest.approx(exact, abs=1e-3 * np.ptp(exact))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"states": {"a": {"rate": "1 + a^2"}}}, "no solution for states.a"),
        ({"node": {"air": {"power": 1}}, "boundary": {"right": WALLS["right"]}}, "no solution for node.air"),
        ({"states": {"a": {"initial": 1, "rate": "a^2"}}, "time": {"end": 2, "steps": 40}}, r"states.a at t = 0.[89]"),
        ({"states": {"a": {"rate": "sqrt(0.5 - t)"}}, **TIMED}, "states.a has no value at t = 0.55"),
        (
            {
                "boundary": {"left": {"temperature": "where(level < 0.5, 1, 0)"}},
                "outputs": {"level": {"mean": "domain"}},
            },
            "no solution for outputs.level",
        ),
    ],
)
def test_a_loop_with_no_solution_is_named(tables, message):
    with pytest.raises(ale_heat.SolveError, match=message):
        solve(interval(boundary={"left": {"temperature": 0}}) | tables)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"equation": {"diffusion": 1, "source": "where(t > hot, 0, 1)"}, "outputs": {"hot": {"when": "t > 0.5"}}},
            "outputs.hot: it has no value until its time",
        ),
        ({"states": {"a": {"initial": 1}}}, "states.a: give a `rate`"),
        ({"states": {"a": {"rate": "x"}}}, "states.a.rate: 'x' cannot be used here"),
        ({"states": {"a": {"rate": 1, "initial": "a"}}}, "states.a.initial: 'a' cannot be used here"),
        ({"states": {"a": {"rate": 1}}, "inputs": {"b": "a"}}, "'a' cannot be used here"),
        ({"states": {"a": {"rate": 1}}, "parameters": {"a": 1}}, "states.a: 'a' is already a parameter"),
        ({"states": {"a": {"rate": 1}}, "outputs": {"a": {"mean": "domain"}}}, "outputs.a: states.a is an output"),
        (
            {"states": {"a": {"rate": 1}}, "solver": {"iterations": 1}},
            "solver.iterations cannot be combined with feedback",
        ),
        ({"node": {"a": {"power": 1}}}, "node.a: nothing decides its temperature"),
        ({"node": {"a": {"capacity": -1}}}, "node.a.capacity: it is negative"),
        (
            {"node": {"a": {"capacity": 1}}, "equation": {"diffusion": 1, "initial": "x"}},
            "node.a.initial: it is required",
        ),
        ({"node": {f"n{index}": {"capacity": 1} for index in range(257)}}, "the limit is 256"),
        (
            {"equation": {"diffusion": "a"}, "outputs": {"a": {"expression": "b"}, "b": {"expression": "a"}}},
            "it is circular",
        ),
    ],
)
def test_refusals(tables, message):
    with pytest.raises(ale_heat.InputError, match=message):
        ale_heat.load_case(interval(**TIMED) | tables)


@pytest.mark.parametrize(
    ("ambient", "power", "warns"), [("air", 0, False), ("air + 1", 0, True), ("air + 1", "-q", False)]
)
def test_a_wall_that_follows_a_node_and_gives_it_no_heat(ambient, power, warns):
    case = interval(boundary={"right": {"convection": 1, "ambient": ambient}}, outputs={"q": {"heat_flow": "right"}})
    said = warnings_of(case | TIMED | {"node": {"air": {"capacity": 1, "power": power}}})
    assert ("gets none of the wall's heat" in said) == warns
