"""Parameters drawn from a case's ranges."""

from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.case.unit_cube import sobol

Values = dict[str, float]


class Purpose(IntEnum):
    """Each has a sequence of its own, so one seed never gives the same parameters twice."""

    TRAINING, HELD_OUT, CANDIDATES, VALIDATION = range(4)


def draw(case: Case, count: int, seed: int, purpose: Purpose) -> list[Values]:
    return [case.values(case.from_unit(point)) for point in sobol(count, len(case.parameters), [seed, purpose])]
