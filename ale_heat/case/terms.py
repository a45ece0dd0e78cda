"""Collecting the operators of a weak form, and the user's coefficients under their keys."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ale_heat.base.errors import InputError
from ale_heat.case.kinds import COVERED, KINDS, MASS, SLIDING, TRANSPORT, WEIGHT, BalanceTerm, Kind, Role
from ale_heat.case.layout import Layout
from ale_heat.case.operators import IN_EQUATION, ForSize, OnEnthalpy, Operator, Purpose, operator_name
from ale_heat.case.parts import Coefficient, Derivatives, Site, Term, Trace
from ale_heat.case.schema import CaseFile
from ale_heat.case.shorthands import Shorthands, Spread
from ale_heat.expressions.calculus import Calculus, U
from ale_heat.expressions.formula import CURRENT, FIELD, NODAL, REFERENCE, SIZE
from ale_heat.expressions.scope import Scope, reading, substitute
from ale_heat.expressions.symbolic import ONE, ZERO, Expr, call, lower, names_in, number, symbol

MANUFACTURED = "manufactured"


class Terms:
    def __init__(self, file: CaseFile, scope: Scope, calculus: Calculus, layout: Layout) -> None:
        self.operators: dict[str, Operator] = {}
        self.coefficients: list[Coefficient] = []
        self.nodal: dict[str, Coefficient] = {}
        self._nodal_expressions: dict[str, Expr] = {}
        # For each contact that slides, by its index: its Biot number.
        self.biots: dict[int, float] = {}
        # For each contact that opens, by its index: the condition under which it is closed.
        self.closings: dict[int, Expr] = {}
        self.file, self.scope, self.calculus, self.layout = file, scope, calculus, layout
        dimension = len(calculus.axes)
        self._sizes: dict[Spread, Expr] = {}
        self.size_count = 0
        self.shorthands = Shorthands(file, scope, dimension, self._size_of)
        self.data_names = (*("t",) * bool(file.time), *CURRENT[:dimension], *REFERENCE[:dimension])
        self.exact = None
        if file.equation.exact is not None:
            self.exact = scope.expression("equation.exact", file.equation.exact, self.data_names)
            if any(name.startswith(FIELD) for name in names_in(self.exact)):
                raise InputError("equation.exact: it must be a formula, so it cannot use one of the [fields].")
        self.initial, self.region_initials = None, dict[str | None, Expr]()
        if file.equation.initial is not None and not starts_steady(file, scope):
            self.initial = self.data("equation.initial", file.equation.initial)
        for name, table in file.region.items():
            if table.initial is not None:
                self.region_initials[name] = self.data(f"region.{name}.initial", table.initial)

    def _size_of(self, place: Spread) -> Expr:
        """A number; or if the mesh moves, a variable, with an operator that gives it."""
        if place not in self._sizes:
            sites = self.layout.sites_of(place.boundary, place.regions)
            if not (size := sum(map(self.layout.size, sites))) > 0 and not (sites and self.calculus.moves):
                raise InputError(
                    f"{place.key}: it has no place to go. Later tables take it all, or it lies on the axis."
                )
            if any(map(self.layout.starts_covered, sites if place.boundary else ())):
                raise InputError(
                    f"{place.key}: a contact covers some of this boundary, in part or at times, so not all of the "
                    "power would go in. Give a `heat_flux`."
                )
            self._sizes[place] = self.new_size() if self.calculus.moves else number(size)
            for site in sites if self.calculus.moves else ():
                self.add(WEIGHT, site, ONE, purpose=ForSize(self.size_count - 1))
        return self._sizes[place]

    def new_size(self) -> Expr:
        """The variable for a size that changes with the mesh's motion. It needs an operator."""
        self.size_count += 1
        return symbol(f"{SIZE}{self.size_count - 1}")

    def data(self, key: str, text: float | str) -> Expr:
        """Initial or Dirichlet values."""
        if text == MANUFACTURED:
            return self.exact_for(key)
        return self.scope.expression(key, text, self.data_names)

    def coefficient(self, role: Role, key: str, text: float | str, site: Site, state: bool = True) -> tuple[Expr, Expr]:
        """The coefficient as written, and what stands for it in the terms."""
        expression = self.scope.expression(key, text, (*self.data_names, *("u",) * state))
        return expression, self.register(role, key, site, expression)

    def note(self, role: Role, key: str, site: Site, expression: Expr) -> Coefficient:
        """Keep a coefficient so that its values are checked."""
        with reading(key):
            self.coefficients.append(Coefficient(key, role, site, lower(self.calculus.simplified(expression))))
        return self.coefficients[-1]

    def register(self, role: Role, key: str, site: Site, expression: Expr) -> Expr:
        item = self.note(role, key, site, expression)
        if not (self.file.solver.nodal_coefficients and "u" in names_in(expression)):
            return expression
        name = f"{NODAL}{len(self.nodal)}"
        with reading(key):
            self.nodal[name] = replace(item, slope=lower(expression.diff(U)))
        self._nodal_expressions[name] = expression
        return symbol(name)

    def add(
        self,
        kind: Kind,
        site: Site,
        *coefficients: Expr,
        purpose: Purpose = IN_EQUATION,
        revolved: bool = True,
        even_if_zero: bool = False,
        **fields: Any,
    ) -> None:
        """Add a term, with more of its `fields`. If `revolved`, it has the weight of an axisymmetric body."""
        if kind not in KINDS:
            raise ValueError(f"The kind {kind.name} is not among KINDS.")
        if not even_if_zero and all(coefficient == 0 for coefficient in coefficients):
            return
        if kind.exchanges_heat and not site.contact and site.on_facets != (kind.balance is BalanceTerm.BOUNDARIES):
            raise ValueError(f"A term of {kind.name} lies where the heat balance would not count it.")
        if isinstance(purpose, OnEnthalpy) and kind not in (MASS, TRANSPORT):
            raise ValueError(f"Only the mass and the transport can act on an enthalpy, not {kind.name}.")
        weight = self.calculus.weight if revolved else ONE
        formulas = tuple(lower(self.calculus.simplified(weight * each)) for each in coefficients)
        earlier = self.operators[name].terms if (name := operator_name(kind, purpose)) in self.operators else ()
        self.operators[name] = Operator(kind, purpose, (*earlier, Term(site, formulas, **fields)))
        for covered in self.layout.covered_parts(site) if kind in COVERED else ():
            whole = substitute(coefficients[0], self._nodal_expressions)
            self.add_in_contact(COVERED[kind], covered, {("own", "own"): -whole}, purpose)

    def add_in_contact(
        self, kind: Kind, site: Site, coefficients: Mapping[tuple[Trace, Trace], Expr], purpose: Purpose = IN_EQUATION
    ) -> None:
        """Add a term with a coefficient for each pair of traces. It counts only while the contact is closed."""
        assert site.contact is not None
        index, kept = site.contact.contact, {pair: each for pair, each in coefficients.items() if each != 0}
        kind = SLIDING.get(kind, kind) if self.layout.pairings[index].contact.slides else kind
        self.add(
            kind, site, *(self.while_closed(index, each) for each in kept.values()), purpose=purpose, traces=tuple(kept)
        )

    def while_closed(self, contact: int, expression: Expr) -> Expr:
        return call("where", self.closings[contact], expression, ZERO) if contact in self.closings else expression

    def add_general(
        self, kind: Kind, site: Site, coefficients: Mapping[Derivatives, Expr], purpose: Purpose = IN_EQUATION
    ) -> None:
        """Add a term with a coefficient for each pair of derivatives, of the test and of the trial function."""
        kept = {pair: each for pair, each in coefficients.items() if each != 0}
        self.add(kind, site, *kept.values(), purpose=purpose, derivatives=tuple(kept))

    def exact_for(self, key: str, derivatives: bool = False) -> Expr:
        if self.exact is None:
            raise InputError(f'{key}: "manufactured" needs equation.exact.')
        if derivatives and not self.calculus.has_map and self.calculus.uses_reference(self.exact):
            raise InputError(
                f"{key}: with a boundary's displacement, equation.exact must be written in x, y, z, because "
                "the motion of the interior has no formula to differentiate."
            )
        return self.exact


def starts_steady(file: CaseFile, scope: Scope) -> bool:
    return file.equation.initial == "steady" and "steady" not in scope.own_names


def check_length(key: str, vector: Sequence[object], dimension: int) -> None:
    if len(vector) != dimension:
        raise InputError(f"{key}: the mesh is {dimension}D, so this needs {dimension} entries, not {len(vector)}.")
