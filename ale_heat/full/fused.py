"""The assembler for a moving mesh, which fuses the linear operators into one form, and when it is chosen."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.kinds import BalanceTerm
from ale_heat.case.operators import ForBalance, Operator
from ale_heat.case.parts import Term
from ale_heat.full.assembly import Assembler
from ale_heat.full.coupled import Matrix
from ale_heat.full.domain import Domain
from ale_heat.full.stretched_mass import StretchedMass


def make_assembler(case: Case, domain: Domain, each_operator: bool) -> Assembler:
    """With `each_operator`, the assembler can give every operator separately.

    Otherwise it adds those that the heat balance needs.
    """
    mass = case.mass
    fused = bool(case.moving_axes) and mass is not None and not mass.nonlinear and not case.solver.lumped
    operators = case.operators
    if not each_operator:
        in_one_form = {name for name, each in case.equation.items() if fused and not (each.nonlinear or each.contacts)}
        operators = {name: each for name, each in operators.items() if name not in in_one_form}
        operators |= {each.name: each for each in _for_the_balance(case, with_mass=fused)}
    return (FusedAssembler if fused else Assembler)(case, domain, operators)


def _for_the_balance(case: Case, with_mass: bool) -> Iterator[Operator]:
    """Vectors whose sums are terms of the heat balance. A source needs none, as it is such a vector itself."""
    summed = [each for each in case.heat_exchange if not (each.is_load and each.kind.balance is BalanceTerm.SOURCES)]
    for operator in (*summed, *[case.mass] * with_mass):
        assert operator is not None
        by_boundary: dict[int | None, list[Term]] = {}
        for term in (term for term in operator.terms if not (term.derivatives or term.carries)):
            by_boundary.setdefault(term.site.boundary, []).append(replace(term, lumped=False))
        yield from (Operator(operator.kind, ForBalance(index), tuple(terms)) for index, terms in by_boundary.items())


class FusedAssembler(Assembler):
    """For a moving mesh, where every operator changes at every step: the linear ones are assembled as one form."""

    _matrix: tuple[object, Floats] | None = None
    _joined: tuple[Floats, Matrix, Matrix] | None = None

    def _symbolic_forms(self) -> dict[str, tuple[Any, Any]]:
        separate = super()._symbolic_forms()
        self._apart = tuple(name for name in self._linear if self.case.operators[name].contacts)
        matrix, load = self._forms.system({n: self.case.operators[n] for n in self._linear if n not in self._apart})
        return separate | {"matrix": (matrix, None), "load": (load, None)}

    def release(self) -> None:
        super().release()
        self._matrix = self._joined = None

    def linear_share(self) -> tuple[Matrix, Floats]:
        if self._linear_system is None:
            stamp = self.weight, [self.stamp(name) for name in self._linear if not self.case.operators[name].is_load]
            if self._matrix is None or self._matrix[0] != stamp:
                self._matrix = stamp, self._parts["matrix"].assemble(self._scalars).copy()
            self._fused_load = self._parts["load"].assemble(self._scalars).copy()
            self._linear_system = self._matrix[1], self._fused_load
            if self._apart:
                links, load = self._sum(self._apart)
                self._linear_system = self._with_links(self._matrix[1], links), self._fused_load + load
        return self._linear_system

    def _with_links(self, matrix: Floats, links: Matrix) -> Matrix:
        """The same object while both are, so that the solver keeps its factors."""
        if self._joined is None or self._joined[0] is not matrix or self._joined[1] is not links:
            self._joined = matrix, links, matrix + links
        return self._joined[2]

    def fused_load(self) -> Floats:
        """The right-hand side, without the loads in contacts."""
        self.linear_share()
        return self._fused_load

    @cached_property
    def stretched_mass(self) -> StretchedMass | None:
        return StretchedMass(self.case, self.domain) if StretchedMass.applies(self.case) else None

    def _mass_times(self, rate: Floats) -> Floats:
        if self.stretched_mass and not self.case.solver.stabilize:
            return self.stretched_mass.times(self._moment, self._stretch, rate)
        load, history = self.fused_load(), self.history.copy()
        self.history += rate
        product = load - self._parts["load"].assemble(self._scalars)
        self.history[:] = history
        return product

    def is_ill_conditioned(self) -> bool:
        """Always False: the operators' row sums cannot be told apart in one fused form."""
        return False
