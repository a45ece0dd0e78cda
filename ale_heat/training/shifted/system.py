"""A linear time-invariant case in the Laplace domain: (A + s M) x = b, for a shift s and a point of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.coupling import coupling
from ale_heat.case.kinds import MASS
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full.problem import Problem
from ale_heat.full.row_matrices import RowMatrix, as_row_matrix, combination
from ale_heat.training.reduction.operators import Sampled
from ale_heat.training.reduction.quantities import Quantities

# Data is a sum of a few fixed shapes if its POD has at most _MOST_SHAPES modes, none below _WEAKEST of the first. The
# modes of a source whose place is a parameter fall off gradually instead, and no run excites the last ones alone.
_MOST_SHAPES, _WEAKEST = 48, 1e-4


def is_time_invariant(case: Case) -> bool:
    """Whether its matrices are symmetric and constant in each run, and nothing else must be learned from solutions."""
    if case.time is None or case.periodic or case.moving_axes or case.learns_from_u or cut_outputs(case):
        return False
    if coupling(case).learned or any(each.slides for each in case.contacts):
        return False
    matrices = [each for each in case.equation.values() if not each.is_load]
    return all(each.symmetric and not each.timed for each in matrices)


@dataclass(frozen=True)
class AffineSystem:
    """M and A are sums of `matrices`, with the factors `of_mass` and `of_stiffness` [parameter point, matrix].

    A response is driven by one of the `loads`, of the `liftings` of boundary values, or of the `initials`. Those are
    [shape, row]. The reduced model's unknowns are zero in the `prescribed` rows.
    """

    matrices: Sequence[RowMatrix]
    of_mass: Floats
    of_stiffness: Floats
    loads: Floats
    liftings: Floats
    initials: Floats
    prescribed: Ints
    subdomain: Subdomain

    def factors(self, point: int, shift: complex) -> Floats:
        return self.of_stiffness[point] + shift * self.of_mass[point]

    def matrix(self, factors: Floats) -> RowMatrix:
        return combination(factors, self.matrices)

    def fastest_rate(self) -> float:
        """About the largest eigenvalue of A over M, at the first point."""
        diagonals = np.array([each.diagonal() for each in self.matrices])
        stiffness, mass = (each[0] @ diagonals for each in (self.of_stiffness, self.of_mass))
        return self.subdomain.extremes(stiffness[mass > 0] / mass[mass > 0])[1]


def affine_system(problem: Problem, quantities: Quantities, sampled: Mapping[str, Sampled]) -> AffineSystem | None:
    """None if the data is no sum of a few fixed shapes."""
    case, subdomain = problem.case, problem.subdomain
    size, prescribed = len(subdomain.owned), subdomain.rows_of(problem.boundary.nodes)
    matrices = {name: sampled[name] for name, each in case.equation.items() if not each.is_load}
    data = {name: each for name, each in sampled.items() if name not in matrices}
    values = [each.singular_values[: len(each.modes)] for each in data.values()]
    if not 0 < sum(map(len, values)) <= _MOST_SHAPES or any((own < _WEAKEST * own[:1]).any() for own in values):
        return None
    loads = [np.zeros((0, size))]
    for name, each in ((name, each) for name, each in data.items() if name in case.equation):
        loads.append(np.zeros((len(each.modes), size)))
        loads[-1][:, subdomain.rows_of(quantities.all[name].indices)] = each.modes
    factors = np.hstack([each.factors for each in matrices.values()])
    factors = factors[np.isfinite(factors).all(axis=1)]
    is_mass = np.concatenate([np.full(len(each.modes), name == MASS.name) for name, each in matrices.items()])
    if not len(factors) or not factors[0, ~is_mass].any():
        return None
    patterns = {name: pattern for name, each in quantities.all.items() if (pattern := each.pattern)}
    return AffineSystem(
        [as_row_matrix(own) for name, each in matrices.items() for own in patterns[name].matrices(each.modes)],
        factors * is_mass,
        factors * ~is_mass,
        np.vstack(loads),
        problem.lifting(subdomain.joined(data["boundary"].modes.T, subdomain.owns(problem.boundary.nodes))).T,
        _with_the_level_apart(subdomain, data["initial"].modes, prescribed),
        prescribed,
        subdomain,
    )


def _with_the_level_apart(subdomain: Subdomain, initials: Floats, prescribed: Ints) -> Floats:
    """A uniform field, and what the initial fields have beside it.

    In kelvin, that would be lost next to their level.
    """
    if not len(initials):
        return initials
    shapes = np.vstack([np.ones(initials.shape[1]), initials])
    shapes[:, prescribed] = 0.0
    shapes[1:] -= np.outer(subdomain.total(shapes[1:] @ shapes[0]), shapes[0]) / max(
        subdomain.total(shapes[0].sum()), 1.0
    )
    return shapes[np.array(list(map(subdomain.norm, shapes))) > 1e-9]
