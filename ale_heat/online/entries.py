"""The second integrator: chosen entries of an operator, from the few cells that touch them.

It uses the quadrature rules of the UFL forms, and evaluates all times in one pass.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.compiled import compiled
from ale_heat.case.case import Case, Integrand, Operator, Term
from ale_heat.discrete.checks import is_negative
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Geometry, Patch, with_state
from ale_heat.discrete.space import Space
from ale_heat.online.fused import FusedSum

# Steps whose entries are evaluated together; it bounds the memory of a very long run.
BLOCK_STEPS = 512
# From this many values of a coefficient on, one compiled pass beats NumPy.
_FUSED_NUMBERS = 20_000

# u's nodal values [node, cell, time] on a patch.
State = Callable[[Patch], Floats]


class BadCoefficientError(Exception):
    """A sampled coefficient is NaN, or negative where it may not be."""


def _meetings(case: Case, space: Space, term: Term, entries: Ints) -> tuple[Ints, Ints]:
    """Each pair of one of the term's cells or facets and an entry that it adds to."""
    entities, wanted = case.entities(term.site), np.zeros(space.size, dtype=bool)
    nodes = space.cell_nodes[entities] if term.site.boundary is None else space.facet_nodes(entities)
    wanted[entries[:, 0]] = True
    near = wanted[nodes].any(axis=1)
    meets = [(nodes[near][:, :, None] == column).any(axis=1) for column in entries.T]
    targets, which = np.nonzero(np.logical_and.reduce(meets).T)
    return entities[near][which], targets


class SampledTerm:
    """What a term adds to the entries: its patch has a cell or facet of `entities` for each of `targets`."""

    def __init__(self, case: Case, space: Space, integrand: Integrand, term: Term, entries: Ints) -> None:
        entities, targets = _meetings(case, space, term, entries)
        self.term, self._integrand, self.entities, self.targets = term, integrand, entities, targets
        self.patch = patch = Patch(space, entities, term.site.boundary is not None)
        test, trial = ((patch.nodes == entries[self.targets, k]).argmax(axis=0) for k in (0, -1))
        # The part of each integrand that is the same on every cell of every shape [point, cell].
        self.fixed = np.repeat(patch.weights[:, None], len(entities), axis=1)
        if integrand != "diffusion":
            self.fixed *= patch.shapes[:, test]
        if integrand == "product":
            self.fixed *= patch.shapes[:, trial]
        self._test, self._trial = (space.slopes(patch.points)[:, local] for local in (test, trial))
        self._unmoved: list[Floats] | None = None
        self._fusible = integrand in ("product", "load") and not term.coefficients[0].nonlinear
        self._moving_axes = case.moving_axes
        self._fused: FusedSum | None = None

    def factors(self, geometry: Geometry) -> list[Floats]:
        """The rest of the integrand [point, cell, time], for each coefficient."""
        if geometry is not self.patch.reference:
            return self._factors(geometry)
        self._unmoved = self._unmoved or self._factors(geometry)
        return self._unmoved

    def _factors(self, geometry: Geometry) -> list[Floats]:
        size = geometry.size[None]
        if self._integrand in ("product", "load"):
            return [size]
        trial = np.einsum("qca,dact->dqct", self._trial, geometry.slopes)
        if self._integrand == "transport":
            return list(trial * size)
        test = np.einsum("qca,dact->dqct", self._test, geometry.slopes)
        return [np.einsum("dqct,dqct->qct", test, trial) * size]

    def integrate(self, geometry: Geometry, variables: Mapping[str, Any], positive: bool) -> Floats:
        """The contributions [cell, time]."""
        factors, steps = self.factors(geometry), geometry.size.shape[1]
        if self._fusible and not positive and steps > 1 and self.fixed.size * steps > _FUSED_NUMBERS:
            fused = self._fused
            if fused is None or fused.steps != steps:
                fused = self._fused = FusedSum(self.term.coefficients[0], self._moving_axes, self.fixed, steps)
            if (sums := fused(geometry, variables)) is not None:
                return np.multiply(sums, geometry.size, out=sums)
        total: Any = 0.0
        for formula, factor in zip(self.term.coefficients, factors, strict=True):
            values = formula(variables)
            if positive and is_negative(values):
                raise BadCoefficientError
            if np.ndim(values) < 3:  # the same everywhere
                total = total + _sum_points(self.fixed, factor) * values
            elif len(factor) == 1:
                total = total + _sum_points(self.fixed, values) * factor[0]
            else:
                total = total + _sum_points(self.fixed, values * factor)
        return total


@compiled
def _by_entry(shares: Floats, targets: Ints, count: int) -> Floats:
    entries = np.zeros((count, shares.shape[1]))
    for cell in range(len(targets)):
        for step in range(shares.shape[1]):
            entries[targets[cell], step] += shares[cell, step]
    return entries


def _sum_points(weights: Floats, values: Floats) -> Floats:
    if len(values) == 1:
        return weights.sum(axis=0)[:, None] * values[0]
    return np.einsum("qc,qct->ct", weights, values)


class SampledOperator:
    """`mix` times an operator's entries. `entries` has a row and a column for each, or just a row."""

    def __init__(self, case: Case, space: Space, name: str, entries: Ints, mix: Floats) -> None:
        self._case, self.mix = case, mix
        self.operator: Operator = case.operators[name]
        self._positive = name in ("mass", "diffusion") and not self.operator.nonlinear
        terms = [SampledTerm(case, space, self.operator.integrand, t, entries) for t in self.operator.terms]
        self.terms = [term for term in terms if len(term.targets)]

    def __call__(self, movement: Movement, state: State | None = None) -> Floats:
        """[entry, time], with one time if the operator does not change."""
        total = np.zeros((self.mix.shape[1], 1))
        for term in self.terms:
            geometry = term.patch.place(movement)
            variables = geometry.variables(movement)
            if state is not None:
                at_nodes = movement.at_nodes(term.patch.ends)
                variables = with_state(self._case, term.patch, variables, at_nodes, state(term.patch))
            shares = term.integrate(geometry, variables, self._positive)
            total = total + _by_entry(shares, term.targets, self.mix.shape[1])
        if not np.isfinite(total).all():
            raise BadCoefficientError
        return self.mix @ total


class SampledStretch:
    """`mix` times the sizes of some cells or facets, relative to the reference mesh."""

    def __init__(self, space: Space, entities: Ints, on_facets: bool, mix: Floats) -> None:
        self.entities, self._patch = entities, Patch(space, entities, on_facets)
        self._mix = mix / self._patch.reference.size[:, 0]

    def __call__(self, movement: Movement) -> Floats:
        return self._mix @ self._patch.place(movement).size
