"""Regions that are taken out of the mesh."""

import pytest

import ale_heat
from tests.contact.assemblies import last
from tests.helpers import solve, square


def framed(**outputs):
    """A square frame around a void, with a block in the middle."""
    return square(8) | {
        "region": {
            "space": {"where": "abs(X - 0.5) < 0.375 and abs(Y - 0.5) < 0.375", "void": True},
            "block": {"where": "abs(X - 0.5) < 0.125 and abs(Y - 0.5) < 0.125"},
        },
        "boundary": {
            "faces": {"between": ["domain", "space"], "temperature": 1},
            "skin": {"between": ["space", "block"], "temperature": 2},
        },
        "outputs": outputs,
    }


def test_a_later_region_stays_within_a_void():
    sizes = {name: {"size": name} for name in ("domain", "faces", "skin", "left")}
    found = last(solve(framed(**sizes, block={"mean": "block"})))
    assert found == pytest.approx({"domain": 1 - 0.75**2 + 0.25**2, "faces": 4, "skin": 1, "left": 1, "block": 2})


def test_a_void_has_no_temperature():
    with pytest.raises(ale_heat.InputError, match="unknown place 'space'"):
        ale_heat.load_case(framed(air={"mean": "space"}))


def test_a_void_that_takes_a_whole_region_is_refused():
    tables = framed()
    tables["region"], tables["boundary"] = dict(reversed(tables["region"].items())), {}
    with pytest.raises(ale_heat.InputError, match=r"region\.block: a later void region takes all its cells"):
        ale_heat.load_case(tables)


def test_a_refined_mesh_keeps_its_void():
    tables = framed(area={"size": "domain"})
    del tables["region"]["block"], tables["boundary"]["skin"]
    tables["equation"]["source"] = 1
    levels = ale_heat.converge(tables, levels=3).levels
    assert [each.outputs["area"] for each in levels] == pytest.approx([1 - 0.75**2] * 3)
