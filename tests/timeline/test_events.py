"""The outputs `of`, `when` and `rate(..)`, on a lump that cools as T = 20 + 80 exp(−t/τ)."""

import numpy as np
import pytest

import ale_heat
from ale_heat import InputError
from ale_heat.online.estimate import largest_gaps
from tests.helpers import changed, solve

LUMP = {
    "units": {"temperature": "°C", "time": "s"},
    "parameters": {"tau": {"default": 50, "range": [30, 200]}},
    "mesh": {"bounds": [[0, 1]], "cells": 4},
    "equation": {"conductivity": 1, "capacity": "tau", "reaction": 1, "source": 20, "initial": 100},
    "time": {"end": 100, "steps": 200},
    "outputs": {"core": {"point": [0]}},
}


def outputs_of(**outputs):
    return solve(changed(LUMP, outputs=outputs)).outputs


def test_of_takes_the_place_of_the_temperature():
    case = changed(LUMP, equation={"initial": "100*x"})
    case["outputs"] = {
        "square": {"mean": "domain", "of": "T^2"},
        "weighted": {"mean": "domain", "of": "T/100 + t", "weight": "x"},
        "total": {"integral": "right", "of": "T*tau"},
        "nearest": {"min": "domain", "of": "abs(T - 70)"},
        "margin": {"max": "domain", "of": "T - 200*x^2"},
    }
    first = {name: series[0] for name, series in solve(case).outputs.items()}
    assert first == pytest.approx({"square": 1e4 / 3, "weighted": 2 / 3, "total": 5000, "nearest": 5, "margin": 12.5})
    assert {each.unit for each in ale_heat.load_case(case).outputs.values()} == {""}


def test_a_time_to_temperature_lies_between_the_steps():
    times = outputs_of(
        half={"when": "core < 60"},
        band={"when": "60.001 > core > 60"},
        never={"when": "core < 20"},
        at_once={"when": "core > 60"},
        late={"when": "core < 60", "since": 70.2},
        both={"when": "core < 60 and t > 40.1"},
        quarter={"when": "not core > 40"},
        between={"expression": "quarter - half"},
    )
    half = 50 * np.log(2)
    assert np.isnan(times["half"][:70]).all()
    assert times["half"][70:] == pytest.approx(half, rel=3e-4)
    expected = {"band": half, "never": np.nan, "at_once": 0, "late": 70.2, "both": 40.1, "between": half}
    assert {name: times[name][-1] for name in expected} == pytest.approx(expected, rel=3e-4, nan_ok=True)


def test_a_cooling_rate_is_of_second_order():
    outputs = {
        "slope": {"expression": "rate(core)"},
        "of_square": {"expression": "rate(core^2)/(2*core)"},
        "change": {"expression": "slope", "over_time": "integral"},
        "slow": {"when": "rate(core) > -0.8"},
    }
    errors = []
    for steps in (100, 200):
        found = solve(changed(LUMP, time={"steps": steps}, outputs=outputs)).outputs
        errors.append(found["slope"][-1] + 1.6 * np.exp(-2))
    assert (errors[0] / errors[1], abs(errors[1]) < 1e-4) == (pytest.approx(4, rel=0.1), True)
    assert np.isnan(found["slope"][0])
    assert found["of_square"][1:] == pytest.approx(found["slope"][1:])
    assert found["change"] == pytest.approx(found["core"] - 100)
    assert found["slow"][-1] == pytest.approx(50 * np.log(2), rel=1e-3)


def test_a_time_that_only_one_model_reaches_counts_as_an_error():
    case, times = ale_heat.load_case(changed(LUMP, outputs={"hot": {"when": "core > 1"}})), np.arange(4.0)
    reached, never = np.column_stack([times, [np.nan, 0.5, 0.5, 0.5]]), np.column_stack([times, np.full(4, np.nan)])
    assert largest_gaps(case, times, reached, never).tolist() == [0, 2.5]
    assert largest_gaps(case, times, never, never).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"when": "core"}, "a number stands where a condition belongs"),
        ({"when": "T > 1"}, "'T' cannot be used here"),
        ({"when": "core > 1", "over_time": "max"}, "a `when` is a single time"),
        ({"when": "bad > 1"}, r"outputs\.bad\.when: it is circular"),
        ({"expression": "rate(bad)"}, "it is circular"),
        ({"expression": "rate(rate(core))"}, r"the rate of rate\(core\)"),
        ({"mean": "domain", "of": "rate(T)"}, "make that temperature an output"),
        ({"point": [0], "of": "T^2"}, "else write an `expression`"),
        ({"mean": "domain", "where": "T > 1"}, "it applies only to a `size`"),
    ],
)
def test_refusals(output, message):
    with pytest.raises(InputError, match=message):
        ale_heat.load_case(changed(LUMP, outputs={"bad": output}))


@pytest.mark.parametrize("output", [{"when": "core > 1"}, {"expression": "rate(core)"}])
def test_a_steady_case_has_no_rates_and_no_times(output):
    steady = {key: each for key, each in LUMP.items() if key != "time"}
    with pytest.raises(InputError, match=r"outputs\.bad\..*(steady|'rate\(core\)' cannot be used)"):
        ale_heat.load_case(changed(steady, outputs={"bad": output}))


def test_draws_that_never_reach_a_time_count_as_the_latest():
    """The body warms at the rate q, so it reaches 1 at 1/q. The slowest quarter of the draws does not by the end."""
    case = {
        "parameters": {"q": {"default": 1, "range": [0.5, 2.5]}},
        "mesh": {"bounds": [[0, 1]], "cells": 2},
        "equation": {"conductivity": 1, "source": "q"},
        "time": {"end": 1, "steps": 4},
        "outputs": {
            "mean": {"mean": "domain"},
            "warm": {"when": "mean > 1"},
            "square": {"mean": "domain", "of": "T^2"},
        },
    }
    study = ale_heat.uncertainty(model := ale_heat.train(case, jobs=1), samples=256, jobs=1)
    assert list(study.percentiles["warm"].values()) == pytest.approx([1 / 2.4, 1 / 1.5, np.nan], rel=0.01, nan_ok=True)
    assert np.isnan(study.sobol["warm"]["q"]["first"])
    assert ale_heat.certify(model).error_bound < 1e-3  # an `of` leaves the equation linear


def test_the_running_peak_of_a_constant():
    case = {"mesh": {"bounds": [[0, 1]], "cells": 2}, "equation": {"conductivity": 1}, "time": {"end": 1, "steps": 2}}
    outputs = {"five": {"expression": 5, "over_time": "max"}}
    assert ale_heat.FullModel(case | {"outputs": outputs}).solve().outputs["five"].tolist() == [5, 5, 5]
