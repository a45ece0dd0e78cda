import pytest

import ale_heat
from ale_heat import InputError, load_case
from benchmarks.verification import built_in


@pytest.mark.parametrize(
    ("refine", "options", "other"),
    [("space", {"cells": 50, "steps": 10}, "time"), ("time", {"cells": 5, "steps": 50}, "space")],
)
def test_it_says_when_the_other_error_hides_the_order(refine, options, other):
    with pytest.warns(UserWarning, match=f"error in {other} hides"):
        assert ale_heat.converge(load_case("mfp2", **options), refine, 3).order["l2"] < 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("case", "refine", "orders"),
    [
        (load_case("rod", cells=40, steps=5, degree=2), "space", (3, 2)),
        (load_case("rod", cells=40, steps=100), "time", (2, 2)),
        (load_case("moving-hole", steps=3), "space", (2, 1)),
    ],
)
def test_without_exact_it_compares_levels(case, refine, orders):
    study = ale_heat.converge(case, refine, 3)
    assert study.levels[0].l2 is None
    assert tuple(study.order.values()) == pytest.approx(orders, abs=0.15)


def test_errors_are_the_full_norms():
    """The solution is zero, so its errors are the norms of x on [0, 1]."""
    tables = built_in("nonlinear-rod") | {"equation": {"diffusion": 1, "exact": "x"}}
    assert ale_heat.FullModel(tables).solve().errors == pytest.approx({"l2": (1 / 3) ** 0.5, "h1": (4 / 3) ** 0.5})


def test_studies_that_cannot_be_made():
    with pytest.raises(InputError, match="steady"):
        ale_heat.converge("gauss", "time")
    with pytest.raises(InputError, match="limit"):
        ale_heat.converge("piston", "space", levels=9)
