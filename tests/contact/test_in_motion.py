"""Parts that close, open, slide and turn."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import quad

import ale_heat
from tests.contact.assemblies import SI, block, last, ring, slider, stack, two_blocks, write_parts
from tests.helpers import ENVIRONMENT, ROOT, may_warn, solve


def press(tmp_path, stroke, contact=None, steps=200):
    """Two lumps of 4e4 J/K for each metre of their faces, 10 mm apart."""
    parts = {"die": block([(0, 1), (0, 0.01)], [2, 1]), "billet": block([(0, 1), (0.02, 0.03)], [3, 1])}
    return {
        "units": SI,
        "mesh": write_parts(tmp_path / "m.inp", **parts),
        "equation": {"capacity": 4e6, "conductivity": 1e8, "velocity": "mesh"},
        "region": {"billet": {"initial": 1000, "motion": {"y": f"Y - ({stroke})"}}},
        "contact": {"blow": {"between": ["die", "billet"], **contact}} if contact else {},
        "time": {"end": 20, "steps": steps},
        "outputs": {"die": {"mean": "die"}, "billet": {"mean": "billet"}},
    }


def difference(solution):
    return last(solution)["billet"] - last(solution)["die"]


def test_parts_that_touch_with_no_contact_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match=r"touch near .* t = 1\b.*Add a \[contact\]"):
        solve(press(tmp_path, "0.01*min(t, 1)"))
    solve(press(tmp_path, "0.009*min(t, 1)"))


@pytest.mark.parametrize("contact", [None, {"conductance": 1000}])
def test_parts_that_pass_into_each_other_are_warned_of(contact, tmp_path):
    with pytest.warns(UserWarning, match="pass into each other"):
        solve(press(tmp_path, "0.012*min(t, 1)", contact))


@pytest.mark.parametrize("is_own_motion", [True, False])
def test_the_time_in_contact_does_not_depend_on_the_steps(is_own_motion, tmp_path):
    """They touch from 3.33 s to 11.1 s."""
    stroke = "0.01*min(min(t/3.33, 1), max(1 - (t - 11.1)/2, 0))"
    case = press(tmp_path, stroke, {"conductance": 1000}, steps=40)
    if not is_own_motion:
        del case["region"]["billet"]["motion"]
        case["motion"] = {"y": f"Y - where(Y > 0.015, {stroke}, 0)"}
    assert difference(solve(case)) == pytest.approx(1000 * np.exp(-7.77 / 20), rel=3e-3)


def test_the_conductance_follows_the_gap_within_its_reach(tmp_path):
    case = press(tmp_path, "0.009*t/20", {"conductance": "4/gap", "reach": 0.006})
    exchange = quad(lambda t: 4 / (0.01 - 0.009 * t / 20), 0.004 / 0.009 * 20, 20)[0]
    assert difference(solve(case)) == pytest.approx(1000 * np.exp(-exchange / 2e4), rel=5e-3)


def test_a_face_has_its_boundary_condition_while_the_contact_is_open():
    case = {
        "mesh": stack(("die", 0.01, 2), ("billet", 0.01, 2)),
        "equation": {"capacity": 4e6, "conductivity": 1e8, "velocity": "mesh", "initial": 100},
        "region": {"billet": {"motion": {"x": "X + max(t - 7.7, 0)"}}},
        "boundary": {"face": {"between": ["die", "billet"], "convection": 2000, "ambient": 0}},
        "contact": {"blow": {"between": ["die", "billet"], "conductance": 0}},
        "time": {"end": 20, "steps": 40},
        "outputs": {"die": {"mean": "face"}, "billet": {"mean": "billet"}, "area": {"size": "blow"}},
    }
    solution = solve(case)
    assert last(solution) == pytest.approx({"die": 100 * np.exp(-12.3 / 20), "billet": 100, "area": 0}, rel=2e-3)
    assert np.array_equal(solution.outputs["area"], solution.times < 7.7)


def test_faces_that_never_meet_are_refused_with_the_least_distance(tmp_path):
    with pytest.raises(ale_heat.InputError, match=r"never within its reach .* is 0\.003\."):
        ale_heat.load_case(press(tmp_path, "0.007*min(t, 1)", {"conductance": 1}))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_pad_that_slides_off_its_rail_exchanges_heat_over_the_overlap(dimension, tmp_path):
    case = slider(tmp_path, dimension, "0.1*t/20")
    case["equation"]["conductivity"], case["boundary"] = 1e9, {}
    case["region"]["pad"]["initial"], case["region"]["rail"] = 120, {"capacity": 1e14}
    solution, depth = solve(case), 0.02 if dimension == 3 else 1
    overlaps = np.clip(0.1 - 0.005 * solution.times, 0, 0.04)
    assert solution.outputs["area"] == pytest.approx(overlaps * depth, abs=1e-12)
    exchange = 1000 * (0.04 * 12 + 0.04 * 8 / 2) / (3e6 * 0.04 * 0.01)
    assert last(solution)["pad"] == pytest.approx(20 + 100 * np.exp(-exchange), rel=2e-3)


def test_what_a_sliding_pad_uncovers_has_its_boundary_condition(tmp_path):
    case = slider(tmp_path, 2, "0.1*t/20")
    case["boundary"] = {"all": {"heat_flux": 1}}
    solution = solve(case)
    outlines = 2 * (0.1 + 0.02) + 2 * (0.04 + 0.01)
    assert solution.outputs["lost"][1:] == pytest.approx(outlines - 2 * solution.outputs["area"][1:], rel=1e-12)


def test_the_power_goes_in_whatever_the_overlap(tmp_path):
    case = slider(tmp_path, 3, "0.09*t/20")
    case["contact"]["rub"]["power"] = 7
    balance = solve(case).balance
    assert (balance.sources, balance.imbalance) == pytest.approx((140, 0), abs=1e-8)


def test_a_pad_that_slides_over_a_rail_equals_a_rail_that_flows_beneath_a_pad(tmp_path):
    parts = {"rail": block([(-0.2, 0.3), (-0.02, 0)], [200, 8]), "pad": block([(0, 0.04), (0, 0.01)], [13, 4])}
    case = slider(tmp_path, 2, "0.002*t") | {"mesh": write_parts(tmp_path / "long.inp", **parts)}
    case["region"]["pad"]["power"] = 2000
    moved = solve(case)
    case["region"] = {"pad": {"power": 2000}, "rail": {"velocity": [-0.002, 0]}}
    for name in ("pad", "flow"):
        assert last(moved)[name] == pytest.approx(last(solve(case))[name], rel=2e-3)


def test_a_rotor_is_where_it_was_after_a_thousand_turns(tmp_path):
    def flow(turns):
        angle = f"(0.3*t + {2 * np.pi * turns})"
        motion = {"x": f"X*cos({angle}) - Y*sin({angle})", "y": f"X*sin({angle}) + Y*cos({angle})"}
        case = {
            "mesh": write_parts(tmp_path / "m.inp", rotor=ring(0, 0.5, 3, 17), stator=ring(0.5, 1, 3, 24)),
            "equation": {"conductivity": 1, "velocity": "mesh", "source": "X^2"},
            "region": {"rotor": {"motion": motion}},
            "boundary": {"outside": {"where": "X^2 + Y^2 > 0.9", "temperature": "x"}},
            "contact": {"bearing": {"between": ["rotor", "stator"], "conductance": "perfect"}},
            "time": {"end": 1, "steps": 20},
        }
        return solve(case).values()

    assert flow(1000) == pytest.approx(flow(0), abs=1e-8)


def test_a_part_that_lands_within_a_step_while_it_slides_is_warned_of(tmp_path):
    case = slider(tmp_path, 2, "0.001*t")
    case["region"]["pad"]["motion"]["y"] = "Y + where(t > 9.7 and t < 11.9, 0, 0.005)"
    with pytest.warns(UserWarning, match="contact.rub closes or opens within a step"):
        solve(case)
    case["time"]["steps"] = 400
    solve(case)


@pytest.mark.parametrize(
    ("motion", "regions", "slides", "opens"),
    [
        ({"x": "X*(1 + a) + t", "y": "Y + sin(t)*X"}, {}, False, False),
        ({"x": "X*cos(t) - Y*sin(t)", "y": "X*sin(t) + Y*cos(t)"}, {}, False, False),
        ({}, {"y": "Y + a*t"}, False, True),
        ({}, {"y": "Y + a*t*X"}, True, False),
        ({}, {"x": "X + where(t > 1e6, 0.01, 0)"}, True, False),
        ({}, {"x": "X + 1e-3*a"}, True, False),
    ],
)
def test_faces_keep_their_pieces_only_if_they_can_never_slide(motion, regions, slides, opens, tmp_path):
    case = slider(tmp_path, 2, "0") | {"motion": motion, "parameters": {"a": {"default": 0, "range": [0, 1]}}}
    case["region"]["pad"] = {"motion": regions} if regions else {}
    (contact,) = ale_heat.load_case(case).contacts
    assert (contact.slides, contact.opens) == (slides, opens)


def test_a_part_that_moves_needs_nodes_of_its_own_and_is_asked_for_its_velocity(tmp_path):
    case = {"mesh": stack(("a", 1, 2), ("b", 1, 2)), "equation": {"conductivity": 1}, "time": {"end": 1, "steps": 2}}
    case["region"] = {"b": {"motion": {"x": "X + t"}}}
    with pytest.raises(ale_heat.InputError, match=r"region.b.motion: the region shares nodes .* as at \(1\)"):
        ale_heat.load_case(case)
    with pytest.warns(UserWarning, match="region.b: its mesh moves, but its material stays at rest"):
        ale_heat.load_case(case | {"contact": {"joint": {"between": ["a", "b"], "conductance": 1}}})


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ({"all": {"temperature": 20}}, "boundary.all.temperature: it would also hold where contact.rub covers"),
        ({"all": {"power": 20}}, "boundary.all.power: a contact covers some of this boundary"),
        ({"end": {"where": "X < 1e-9", "displacement": [0.1, 0]}}, "cannot be combined with region.pad.motion"),
    ],
)
def test_refusals(boundary, message, tmp_path):
    with pytest.raises(ale_heat.InputError, match=message):
        ale_heat.load_case(slider(tmp_path, 2, "0.001*t") | {"boundary": boundary})


def test_a_displacement_may_not_move_a_face_of_a_contact():
    case = {
        "mesh": stack(("a", 1, 2), ("b", 1, 2), bounds=[[0, 1]], cells=2),
        "equation": {"conductivity": 1},
        "contact": {"joint": {"between": ["a", "b"], "conductance": 2}},
        "boundary": {"bottom": {"temperature": 1}, "top": {"temperature": 0, "displacement": [0, 0.5]}},
        "outputs": {"flow": {"heat_flow": "joint"}},
    }
    case["boundary"] |= {name: {"displacement": [0, "free"]} for name in ("left", "right")}
    assert last(solve(case))["flow"] == pytest.approx(1 / 3)
    case["boundary"]["left"]["displacement"][0] = 0.1
    with pytest.raises(
        ale_heat.InputError, match=r"boundary.left.displacement: it cannot move a face of contact.joint"
    ):
        ale_heat.load_case(case)


@may_warn("The time steps")
@pytest.mark.slow
def test_two_ranks_give_what_one_does(tmp_path):
    case = slider(tmp_path, 3, "0.09*t/20", cells=3)
    case["contact"]["rub"] |= {"conductance": "1000 + 10*T", "power": 200}
    script = f"""
import json, ale_heat
from mpi4py import MPI
solution = ale_heat.FullModel({case!r}, MPI.COMM_WORLD).solve()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([solution.values().tolist(), solution.outputs["flow"][-1], solution.balance.imbalance]))
"""
    line = ["mpirun", "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(line, cwd=ROOT, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (values, flow, imbalance), alone = json.loads(done.stdout), solve(case)
    assert [*values, flow] == pytest.approx([*alone.values(), last(alone)["flow"]], rel=1e-6)
    assert abs(imbalance) < 1e-6 * alone.balance.sources


def test_a_gas_gap_conducts_perfectly_once_it_has_closed(tmp_path):
    """The parts store next to no heat, so the resistances are in series."""
    case = {
        "mesh": two_blocks(tmp_path / "m.inp", 2),
        "equation": {"conductivity": 1, "capacity": 1e-9, "velocity": "mesh"},
        "region": {"b": {"motion": {"x": "X + max(0.1 - 0.1*t, 0)"}}},
        "boundary": {"l": {"where": "X < 1e-9", "value": 1}, "r": {"where": "X > 2 - 1e-9", "value": 0}},
        "contact": {"gas": {"between": ["a", "b"], "conductance": "10 + 0.025/gap", "reach": 0.2}},
        "time": {"end": 2, "steps": 8},
        "outputs": {"flow": {"heat_flow": "gas"}},
    }
    gaps = np.maximum(0.1 - 0.025 * np.arange(1, 9), 0)
    assert solve(case).outputs["flow"][1:] == pytest.approx(1 / (2 + gaps / (10 * gaps + 0.025)), rel=1e-6)


def test_a_power_is_in_doubt_only_on_a_boundary_that_a_contact_slides_over(tmp_path):
    case = slider(tmp_path, 2, "0.002*t")
    case["boundary"]["heater"] = {"where": "Y > 0.0099", "power": 50}
    assert solve(case).balance.boundaries["heater"] == pytest.approx(50 * 20)
    case["boundary"]["heater"]["where"] = "abs(Y) < 1e-9 and X > 0.06"
    with pytest.warns(UserWarning, match=r"boundary.heater.power: contact.rub slides over this boundary at t = 10.5"):
        solve(case)
