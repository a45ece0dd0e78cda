"""Whether a step has jumped over a peak in a capacity that is not stepped as an enthalpy."""

from collections.abc import Iterator

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.words import position
from ale_heat.case.case import Case
from ale_heat.case.kinds import Role
from ale_heat.diagnostics.lines import line_means
from ale_heat.diagnostics.resolution import PLAIN_DEGREE
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.subdomain import Subdomain

# A step's mean capacity is found to _ACCURACY. The warning comes if the step's own is off by the share _LOST.
_ACCURACY, _LOST = 1e-2, 0.5


def skipped_heat(case: Case, subdomain: Subdomain, moment: Movement, before: Floats, field: Floats) -> Iterator[str]:
    assert case.mass is not None
    space = subdomain.space
    for item in (
        item for item in case.coefficients if item.role is Role.CAPACITY and item.formula.degree({"u"}) > PLAIN_DEGREE
    ):
        if not any(term.site == item.site and term.coefficients[0].nonlinear for term in case.mass.terms):
            continue
        nodes = subdomain.own_nodes(space.distinct_nodes(case.entities(item.site), False))
        variables, change = moment.at_nodes(space.ends(nodes)), field[nodes] - before[nodes]
        ends = {
            name: np.broadcast_to(np.ravel(variables[name]), (2, len(nodes))) for name in item.formula.names - {"u"}
        }
        ends["u"] = np.array([before[nodes], field[nodes]])
        used = item.formula({name: own[1] for name, own in ends.items()})
        means = line_means(item.formula, {}, ends, _ACCURACY * np.abs(used))[0] if len(nodes) else used
        errors = np.abs((means - used) * change)
        lost, stored = subdomain.total((errors.sum(), np.abs(used * change).sum()))
        if lost > _LOST * stored:
            place = position(space.node_points(moment.points())[subdomain.peaks(errors[None], nodes)[1][0]])
            yield (
                f"{item.key} changes too much within the step{moment.where()}, near {place}, so heat is lost or made. "
                "It mixes u with the position or the time, and so cannot be stepped as an enthalpy. Write it as a sum "
                "of such factors times functions of u alone, or use more steps."
            )
