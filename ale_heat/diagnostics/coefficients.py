"""Checks on the values of a case's coefficients, with messages that name the key."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, describe
from ale_heat.case.case import Case
from ale_heat.case.kinds import KINDS, Role
from ale_heat.case.parts import Coefficient, Units
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch, chunks, variables_on
from ale_heat.discrete.subdomain import Subdomain

NEVER_NEGATIVE = {role for kind in KINDS if kind.definite for role in kind.roles} - {Role.OFF_DIAGONAL}
NEVER_NEGATIVE |= {Role.EMISSIVITY, Role.ABSOLUTE_TEMPERATURE, Role.CONDUCTANCE, Role.SHARE, Role.SKIN}
_AT_MOST_ONE = (Role.EMISSIVITY, Role.SHARE)
# A coefficient counts as negative below minus this share of its size. Less is rounding.
NEGATIVE = 1e-12
_OBLIQUE = 1e-10


def is_negative(values: Any) -> bool:
    """Below zero by more than rounding. NaN is not."""
    lowest = np.fmin.reduce(values, axis=None)
    return bool(lowest < 0 and lowest < -NEGATIVE * np.fmax.reduce(values, axis=None))


def _refuse(item: Coefficient, problem: str, movement: Movement) -> None:
    where = movement.where()
    if item.role is Role.ABSOLUTE_TEMPERATURE and problem.startswith("negative"):
        problem = "below absolute zero"
    if item.formula.nonlinear:
        raise SolveError(f"{item.key} is {problem} for the {movement.case.units.symbol} reached{where}.")
    raise InputError(f"{item.key} is {problem}{where}.")


def _check_principal(item: Coefficient, obliqueness: Floats, units: Units) -> None:
    if (obliqueness > _OBLIQUE).any():
        raise InputError(
            f"{item.key}: the wall's normal is no principal axis of the {units.word('diffusion')}, so "
            f"∂{units.symbol}/∂n does not say how much heat passes. Give a `{units.word('flux')}`."
        )


def _one_by_one(movement: Movement) -> Iterator[Movement]:
    return (moment for _, moment in movement.blocks(1))


def check_coefficients(
    subdomain: Subdomain, movement: Movement, field: Floats | None = None, initial: bool = False
) -> None:
    """Evaluate every coefficient at every quadrature point. Slow: for a first step, or after a failure.

    At the `initial` time no equation is solved, so a flux such as 1/sqrt(t) is not asked for there.
    """
    with subdomain.failing_together():
        _check_own_cells(subdomain, movement, field, initial)


def _check_own_cells(subdomain: Subdomain, movement: Movement, field: Floats | None, initial: bool) -> None:
    case, space = movement.case, subdomain.space
    for site in dict.fromkeys(item.site for item in case.coefficients):
        items = [i for i in case.coefficients if i.site == site and (field is not None or not i.formula.nonlinear)]
        items = [
            i for i in items if (i.role is Role.INITIAL) == initial and (i.formula.names or i.role in NEVER_NEGATIVE)
        ]
        if not items:
            continue
        own = subdomain.own_entities(case.entities(site), site.on_facets)
        is_uniform = all(name in movement.known for item in items for name in item.formula.names)
        for entities in chunks(own[:1] if is_uniform else own):
            patch = Patch(space, entities, site.on_facets)
            for moment in _one_by_one(movement):
                _, variables = variables_on(patch, moment, None if field is None else field[:, None])
                for item in items:
                    values = item.formula(variables)
                    if item.role is Role.OBLIQUENESS:
                        _check_principal(item, values, case.units)
                    elif not np.isfinite(values).all():
                        _refuse(item, "NaN or infinite", moment)
                    if item.role in NEVER_NEGATIVE and is_negative(values):
                        _refuse(item, f"negative ({np.min(values):.3g})", moment)
                    if item.role in _AT_MOST_ONE and np.max(values) > 1 + NEGATIVE:
                        _refuse(item, f"above 1 ({np.max(values):.3g})", moment)
    for moment in () if initial else _one_by_one(movement):
        for axis, axis_motion in enumerate(case.motion):
            if axis_motion and not np.isfinite(moment.velocity(axis, subdomain.vertices[:, None])).all():
                where = describe(moment.values, moment.times[0])
                raise InputError(f"The rate of motion.{'xyz'[axis]} is NaN or infinite{where}.")


class SignCheck:
    """The coefficients that have bounds, at this rank's nodes: cheap enough for every step."""

    def __init__(self, case: Case, subdomain: Subdomain) -> None:
        self._items, space = [], subdomain.space
        for item in case.coefficients:
            if item.role in NEVER_NEGATIVE and item.formula.names:
                nodes = subdomain.own_nodes(space.distinct_nodes(case.entities(item.site), item.site.on_facets))
                self._items += [(item, nodes, space.ends(nodes))] if len(nodes) else []

    def __call__(self, movement: Movement, field: Floats | None = None) -> None:
        """Check those that depend on u if `field` is given, and else the others."""
        for item, nodes, ends in self._items:
            if item.formula.nonlinear != (field is not None):
                continue
            variables = movement.at_nodes(ends)
            if field is not None:
                variables["u"] = field[nodes, None]
            values = item.formula(variables)
            too_high = item.role in _AT_MOST_ONE and np.max(values) > 1 + NEGATIVE
            if is_negative(values) and len(movement.times) == 1:
                _refuse(item, f"negative ({np.nanmin(values):.3g})", movement)
            if too_high and len(movement.times) == 1:
                _refuse(item, f"above 1 ({np.max(values):.3g})", movement)
            if too_high or is_negative(values):
                for moment in _one_by_one(movement):
                    self(moment)
