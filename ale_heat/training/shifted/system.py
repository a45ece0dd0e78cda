"""A linear time-invariant case in the Laplace domain: (A + s M) x = b, for a shift s and a point of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.coupling import coupling
from ale_heat.case.kinds import MASS
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.full.cost import unknowns
from ale_heat.full.problem import Problem
from ale_heat.training.reduction.operators import Sampled

# In 3D, a factorisation of more unknowns takes too much memory.
_LARGEST_3D = 150_000
# Data is a sum of a few fixed shapes if its POD has at most _MOST_SHAPES modes, none below _WEAKEST of the first. The
# modes of a source whose place is a parameter fall off gradually instead, and no run excites the last ones alone.
_MOST_SHAPES, _WEAKEST = 48, 1e-4


def is_time_invariant(case: Case) -> bool:
    """Whether its matrices are symmetric and constant in each run, and nothing else must be learned from solutions."""
    if case.time is None or case.periodic or case.moving_axes or case.learns_from_u or cut_outputs(case):
        return False
    if coupling(case).learned or any(each.slides for each in case.contacts):
        return False
    is_too_large = case.mesh.dimension == 3 and unknowns(case) > _LARGEST_3D
    matrices = [each for each in case.equation.values() if not each.is_load]
    return not is_too_large and all(each.symmetric and not each.timed for each in matrices)


@dataclass(frozen=True)
class AffineSystem:
    """M and A are sums of `matrices`, with the factors `of_mass` and `of_stiffness` [parameter point, matrix].

    A response is driven by one of the `loads`, of the `liftings` of boundary values, or of the `initials`. Those are
    [shape, node], in users' numbering. The reduced model's unknowns are zero at the `prescribed` nodes.
    """

    matrices: Sequence[Any]
    of_mass: Floats
    of_stiffness: Floats
    loads: Floats
    liftings: Floats
    initials: Floats
    prescribed: Ints
    weights: Floats

    def factors(self, point: int, shift: complex) -> Floats:
        return self.of_stiffness[point] + shift * self.of_mass[point]

    def matrix(self, factors: Floats) -> Any:
        return sum(factor * matrix for factor, matrix in zip(factors, self.matrices, strict=True) if factor)

    def fastest_rate(self) -> float:
        """About the largest eigenvalue of A over M, at the first point."""
        stiffness, mass = (self.matrix(each[0]).diagonal() for each in (self.of_stiffness, self.of_mass))
        return float(np.max(stiffness[mass > 0] / mass[mass > 0]))


def affine_system(problem: Problem, sampled: Mapping[str, Sampled]) -> AffineSystem | None:
    """None if the data is no sum of a few fixed shapes."""
    case, size, prescribed = problem.case, problem.space.size, problem.boundary.nodes
    matrices = {name: sampled[name] for name, each in case.equation.items() if not each.is_load}
    data = {name: each for name, each in sampled.items() if name not in matrices}
    values = [each.singular_values[: len(each.modes)] for each in data.values()]
    if not 0 < sum(map(len, values)) <= _MOST_SHAPES or any((own < _WEAKEST * own[:1]).any() for own in values):
        return None
    loads = [np.zeros((0, size))]
    for each in (each for name, each in data.items() if name in case.equation):
        loads.append(np.zeros((len(each.modes), size)))
        loads[-1][:, each.nodes] = each.modes
    factors = np.hstack([each.factors for each in matrices.values()])
    factors = factors[np.isfinite(factors).all(axis=1)]
    is_mass = np.concatenate([np.full(len(each.modes), name == MASS.name) for name, each in matrices.items()])
    if not len(factors) or not factors[0, ~is_mass].any():
        return None
    return AffineSystem(
        [matrix for each in matrices.values() for matrix in each.modes],
        factors * is_mass,
        factors * ~is_mass,
        np.vstack(loads),
        problem.lifting(np.transpose(data["boundary"].modes)).T,
        _with_the_level_apart(np.asarray(data["initial"].modes), prescribed),
        prescribed,
        problem.space.node_weights,
    )


def _with_the_level_apart(initials: Floats, prescribed: Ints) -> Floats:
    """A uniform field, and what the initial fields have beside it.

    In kelvin, that would be lost next to their level.
    """
    if not len(initials):
        return initials
    shapes = np.vstack([np.ones(initials.shape[1]), initials])
    shapes[:, prescribed] = 0.0
    shapes[1:] -= np.outer(shapes[1:] @ shapes[0], shapes[0]) / max(shapes[0].sum(), 1.0)
    return shapes[np.linalg.norm(shapes, axis=1) > 1e-9]
