"""The tables of a reduced model's sliding contacts. `case/sliding.py` says what their components are."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.sliding import sliding_plan
from ale_heat.timeline.timeline import Timeline

# Between two knots, a table is a polynomial of this degree through equally spaced positions.
DEGREE = 3


@dataclass(frozen=True, eq=False)
class SlidingTables:
    """`knots` has an array for each coordinate of each contact. A table's positions are all combinations of theirs.

    For each component, `amplitudes` [position, patch, mode] are those of its operator's modes. For each patched site,
    `means` are [position, patch, variable], and `readings` [position, patch, temperature, column of the basis].
    """

    knots: tuple[tuple[Floats, ...], ...] = ()
    amplitudes: tuple[Floats, ...] = ()
    means: tuple[Floats, ...] = ()
    readings: tuple[Floats, ...] = ()

    def positions(self, contact: int) -> int:
        return math.prod(DEGREE * (len(each) - 1) + 1 for each in self.knots[contact])

    def with_readings(self, change: Callable[[Floats], Floats]) -> "SlidingTables":
        return replace(self, readings=tuple(map(change, self.readings)))

    def with_modes(self, case: Case, count: Callable[[str], int]) -> "SlidingTables":
        """`count` gives the number of an operator's modes."""
        pairs = zip(self.amplitudes, sliding_plan(case).components, strict=True)
        return replace(self, amplitudes=tuple(each[..., : count(own.operator)] for each, own in pairs))

    def beyond(self, moment: Timeline) -> Iterator[str]:
        """What lies outside the tables at one time."""
        for contact, knots in zip(moment.case.contacts, self.knots, strict=True):
            for coordinate, own in zip(contact.coordinates, knots, strict=True):
                value = float(np.ravel(coordinate.formula(moment.known))[0])
                inside = own[0] + (value - own[0]) % math.tau if coordinate.is_angle else value
                if not own[0] <= inside <= own[-1]:
                    yield (
                        f"contact.{contact.name} has slid to {value:.4g}, and training tabulated it from {own[0]:.4g} "
                        f"to {own[-1]:.4g}"
                    )
