"""The maximum principle: whether a field stays within the bounds that its data allow.

A field can pass the extremes of its initial and Dirichlet values only as far as a source or a boundary still drives it
on at that temperature.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.kinds import Role
from ale_heat.case.parts import Site
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch, chunks, variables_on
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.expressions.formula import Formula

# A field may pass its bounds by ALLOWED of its range. A range below _ROUNDING of its size is rounding.
ALLOWED, _ROUNDING = 0.02, 1e-7
# The bounds are worked out again when the field passes them by _NOTICED of its range, while the load that did so still
# acts; and then each time that the excess has grown by the factor _GROWTH.
_NOTICED, _GROWTH = 0.002, 1.2
_LEAPS, _LEAP, _BISECTIONS = 4, 8.0, 10


@dataclass(frozen=True)
class Excursion:
    size: float
    bound: float
    node: int
    moment: Movement
    rows: Floats


class _Loads(NamedTuple):
    """The coefficients of a site's loads, and those of the terms that take heat out in proportion to u."""

    site: Site
    gains: list[Formula]
    losses: list[Formula]


class _Side:
    """The upper bound of sign · u."""

    def __init__(self, sign: float) -> None:
        self.sign, self.bound, self.extreme = sign, -math.inf, -math.inf
        self.worst: Excursion | None = None
        # By how much the field was beyond the bound when the data was last looked at.
        self.confirmed = 0.0


class Bounds:
    def __init__(self, case: Case, subdomain: Subdomain) -> None:
        self._subdomain, self._space, self._sides = subdomain, subdomain.space, (_Side(1.0), _Side(-1.0))
        loads: dict[Site, _Loads] = {}
        for operator in case.heat_exchange:
            for term in operator.plain_terms:
                own = loads.setdefault(term.site, _Loads(term.site, [], []))
                (own.gains if operator.is_load else own.losses).append(term.coefficients[0])
        # A surface sees only some of the surroundings, so they may drive it on, but need not hold it back.
        radiated = (case.radiation(at).terms for at, each in enumerate(case.enclosures) if each.is_open)
        self._loads = [*loads.values(), *(_Loads(t.site, [t.coefficients[0]], []) for each in radiated for t in each)]
        # Latent heat in a diverging flow is a source that those leave out, so the check is then off.
        self._applies = not any(((), ()) in t.derivatives for each in case.operators.values() for t in each.terms)
        # So it is with heat that is made in a contact.
        self._applies &= not any(Role.CONTACT_HEAT in each.kind.roles for each in case.heat_exchange)

    @property
    def range(self) -> float:
        high, low = self._sides[0].extreme, self._sides[1].extreme
        return max(high + low, _ROUNDING * max(high, low))

    def allow(self, values: Floats | tuple[float, float]) -> None:
        for side, extreme in zip(self._sides, (np.max(values), -np.min(values)) if len(values) else (), strict=False):
            side.bound = max(side.bound, float(extreme))

    def add(self, moment: Movement, rows: Floats, is_shown: bool = True) -> None:
        """A field that is not shown only moves the bounds, by the loads that it had."""
        low, high = self._subdomain.extremes(rows)
        extremes = high, -low
        for side, extreme in zip(self._sides, extremes, strict=True):
            side.extreme = max(side.extreme, extreme)
        for side, extreme, other in zip(self._sides, extremes, self._sides[::-1], strict=True):
            if self._applies and extreme > side.bound + max(_NOTICED * self.range, _GROWTH * side.confirmed):
                start = max(side.bound, -other.extreme)
                side.bound = max(
                    [start, *(self._reach(each, side.sign, start, extreme, moment) for each in self._loads)]
                )
                side.confirmed = max(extreme - side.bound, 0.0) if is_shown else side.confirmed
            if is_shown and side.confirmed and extreme - side.bound > (side.worst.size if side.worst else 0.0):
                node = int(self._subdomain.peaks(side.sign * rows[None])[1][0])
                side.worst = Excursion(extreme - side.bound, side.sign * side.bound, node, moment, rows)

    def excursion(self) -> Excursion | None:
        found = [side.worst for side in self._sides if side.worst and side.worst.size > ALLOWED * self.range]
        return max(found, key=lambda each: each.size, default=None)

    def _reach(self, own: _Loads, sign: float, start: float, extreme: float, moment: Movement) -> float:
        """The highest value of sign · u at which the loads of a site still raise it."""
        site, gains, losses = own
        formulas, reach = (*gains, *losses), -math.inf
        nonlinear = any(each.nonlinear for each in formulas)
        entities = moment.case.entities(site)
        if all(name in moment.known or name == "u" for each in formulas for name in each.names):
            entities = entities[:1]
        for part in chunks(entities):
            loads = functools.partial(self._pull, Patch(self._space, part, site.on_facets), own, sign, moment)
            if nonlinear:
                reach = max(reach, self._searched(functools.partial(_pushes, loads), start, extreme))
            else:
                gain, loss = loads(None)
                endless = (loss <= 0) & (gain - loss * extreme > 0)
                limits = gain[loss > 0] / loss[loss > 0]
                reach = max(reach, math.inf if endless.any() else np.max(limits, initial=-math.inf))
            if reach == math.inf:
                break
        return float(reach)

    def _pull(self, patch: Patch, own: _Loads, sign: float, moment: Movement, level: float | None) -> list[Floats]:
        """What raises sign · u at each point, and what lowers it in proportion to itself."""
        variables = variables_on(
            patch, moment, None if level is None else np.full((self._space.size, 1), sign * level)
        )[1]
        gain, loss = (sum((formula(variables) for formula in each), np.zeros(1)) for each in (own.gains, own.losses))
        return list(np.broadcast_arrays(sign * gain, loss))

    def _searched(self, pushes: Callable[[float], bool], start: float, extreme: float) -> float:
        """The same for nonlinear loads, by a search.

        It looks beyond the extreme too, so that the next steps need none.
        """
        low, high, leap = start, extreme, self.range
        if not pushes(high) and not any(map(pushes, np.linspace(low, high, 4, endpoint=False).tolist())):
            return -math.inf
        for _ in range(_LEAPS):
            if not pushes(high):
                break
            low, high, leap = high, high + leap, leap * _LEAP
        else:
            return low
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if pushes(middle) else (low, middle)
        return high


def _pushes(loads: Callable[[float], list[Floats]], level: float) -> bool:
    gain, loss = loads(level)
    return bool((gain - loss * level > 0).any())
