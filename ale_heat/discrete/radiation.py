"""Where a case radiates. A fourth power has a second root, below absolute zero, which no solve may find."""

from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.case.case import Case
from ale_heat.case.formula import Formula
from ale_heat.case.parts import Site
from ale_heat.discrete.space import Space

# BDF-2 would undershoot after a step in which u fell by more than this share of what is left, and by so many kelvin.
FAST_FALL, LEAST_FALL = 0.6, 100.0
# The least degree in u of an operator's coefficient that makes it radiation.
_DEGREES = {"flux": 4, "source": 4, "transfer": 3, "reaction": 3}


@dataclass(frozen=True)
class Radiation:
    nodes: Ints
    # The u of absolute zero, from the parameters.
    zero: Formula
    key: str


def radiation(case: Case, space: Space) -> Radiation | None:
    loads = [item for item in case.coefficients if item.role in _DEGREES]
    found = [(item, zero) for item in loads if (zero := _zero(item.formula, _DEGREES[item.role], case))]
    if not found:
        return None
    sites: set[Site] = {item.site for item, _ in found}
    nodes = np.unique(np.concatenate([space.nodes_of(case.entities(site), site.on_facets).ravel() for site in sites]))
    return Radiation(nodes, found[0][1], found[0][0].key)


def _zero(formula: Formula, degree: int, case: Case) -> Formula | None:
    """Where the base of its power vanishes, if that base is u plus a constant: a part of it must have this degree."""
    scalars, code = {*case.parameters, *case.constants, "u"}, formula.code
    products = {at: item[1] for at, item in enumerate(code) if isinstance(item, tuple) and item[0] == "multiply"}
    with_u = [at for at in products if "u" in formula.names_by_part[at]]
    if not any(formula.part(at).degree({"u"}) == degree for at in with_u):
        return None
    for at in with_u:
        first, second = products[at]
        base = formula.part(first)
        if first == second and base.names <= scalars and base.degree({"u"}) == 1:
            return _root(base)
    return None


def _root(line: Formula) -> Formula:
    """Of a formula that is linear in u: a/(a − b), with a and b its values at 0 and 1."""
    at = {name: line.written_out({"u": Formula((value,))}) for name, value in (("a", 0.0), ("b", 1.0))}
    return Formula(("a", "b", -1.0, ("multiply", (1, 2)), ("add", (0, 3)), ("divide", (0, 4)))).written_out(at)
