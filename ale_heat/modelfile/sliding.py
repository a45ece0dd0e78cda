"""The tables of a reduced model's sliding contacts. `case/sliding.py` says what their components are."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.sliding import sliding_plan

# Between two knots, a table is a polynomial of this degree through equally spaced positions.
DEGREE = 3


class LowRank(NamedTuple):
    """At each position, a symmetric matrix as a sum of terms: a weight, times a factor, times a vector's square.

    `vectors` [position, term, column] are projected on the basis, and then on the heat flows' test functions. `weights`
    and `owners` are [position, term]. An owner counts through the components, and within each through the mean of its
    factor and then through each patch's departure from that mean.
    """

    vectors: Floats
    weights: Floats
    owners: Ints


@dataclass(frozen=True, eq=False)
class SlidingTables:
    """`knots` has an array for each coordinate of each contact. A table's positions are all combinations of theirs.

    For each component, `amplitudes` [position, patch, mode] are those of its operator's modes, if it has any. For
    each patched site, `means` are [position, patch, variable], and `readings` [position, patch, temperature, column].
    """

    knots: tuple[tuple[Floats, ...], ...] = ()
    amplitudes: tuple[Floats, ...] = ()
    means: tuple[Floats, ...] = ()
    readings: tuple[Floats, ...] = ()
    low_rank: tuple[LowRank, ...] = ()

    def positions(self, contact: int) -> int:
        return math.prod(DEGREE * (len(each) - 1) + 1 for each in self.knots[contact])

    def with_columns(self, change: Callable[[Floats], Floats]) -> "SlidingTables":
        """`change` acts on the arrays whose last axis starts with the columns of the basis."""
        low_rank = (each._replace(vectors=change(each.vectors)) for each in self.low_rank)
        return replace(self, readings=tuple(map(change, self.readings)), low_rank=tuple(low_rank))

    def with_modes(self, case: Case, count: Callable[[str], int]) -> "SlidingTables":
        """`count` gives the number of an operator's modes, or of its terms of rank one."""
        plan = sliding_plan(case)
        amplitudes = (a[..., : count(own.operator)] for a, own in zip(self.amplitudes, plan.components, strict=True))
        low_rank = (
            LowRank(*(each[:, : count(name)] for each in own))
            for own, (name, _) in zip(self.low_rank, plan.low_rank, strict=True)
        )
        return replace(self, amplitudes=tuple(amplitudes), low_rank=tuple(low_rank))
