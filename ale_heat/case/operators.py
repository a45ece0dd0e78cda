"""An operator: the terms of one kind that serve one purpose, assembled into one matrix or vector."""

from dataclasses import dataclass
from functools import cached_property
from typing import assert_never

from ale_heat.case.kinds import INITIAL_LOAD, INTEGRAND, MASS, Integrand, Kind
from ale_heat.case.parts import Term


@dataclass(frozen=True)
class InEquation:
    """It is a part of the equation, and acts on u."""


@dataclass(frozen=True)
class OnEnthalpy:
    """It is a part of the equation, and acts on the nodal values of one of the case's enthalpies."""

    index: int


@dataclass(frozen=True)
class ForOutput:
    """It is a vector of nodal weights, for an output: its own weights, or a part of a heat flow."""

    name: str


@dataclass(frozen=True)
class ForGauge(ForOutput):
    """The same, for the heat that a wall gives to a node or a channel. `name` is no output's."""


@dataclass(frozen=True)
class ForProjection:
    """It is a part of the L² projection of the initial field."""


@dataclass(frozen=True)
class ForBalance:
    """It is a vector of nodal weights, for the heat balance of one boundary, or with None of the cells."""

    boundary: int | None


@dataclass(frozen=True)
class ForSize:
    """It is a vector whose sum is the present size of a place that a `power` is spread over."""

    index: int


@dataclass(frozen=True)
class ForInterface:
    """It is a part of the equation within one of two regions, for the heat flow between them.

    It acts on u, or on one of the case's enthalpies.
    """

    name: str
    side: int
    enthalpy: int | None


@dataclass(frozen=True)
class InEnclosure:
    """It is no integral, but values at the quadrature points of an enclosure. The radiosity equation reads them."""

    index: int


Purpose = InEquation | OnEnthalpy | ForOutput | ForProjection | ForBalance | ForSize | ForInterface | InEnclosure
IN_EQUATION, FOR_PROJECTION = InEquation(), ForProjection()


def enthalpy_name(index: int) -> str:
    return f"enthalpy.{index}"


def operator_name(kind: Kind, purpose: Purpose = IN_EQUATION) -> str:
    """The operator's name, for files, for people and as a key. No code parses it."""
    match purpose:
        case InEquation():
            return kind.name
        case OnEnthalpy(index):
            return f"{enthalpy_name(index)}.{kind.name}"
        case ForGauge(name):
            return f"loop.{name}.{kind.name}"
        case ForOutput(name):
            return f"outputs.{name}.{kind.name}"
        case ForProjection():
            return f"projection.{kind.name}"
        case ForBalance(boundary):
            return f"balance.{kind.name}" + f".{boundary}" * (boundary is not None)
        case ForSize(index):
            return f"size.{index}.{kind.name}"
        case InEnclosure(index):
            return f"enclosure.{index}.{kind.name}"
        case ForInterface(name, side, enthalpy):
            acting = IN_EQUATION if enthalpy is None else OnEnthalpy(enthalpy)
            return f"interface.{name}.{side}.{operator_name(kind, acting)}"
        case _:
            assert_never(purpose)


PROJECTION_MASS, PROJECTION_LOAD = (operator_name(kind, FOR_PROJECTION) for kind in (MASS, INITIAL_LOAD))


@dataclass(frozen=True)
class Operator:
    kind: Kind
    purpose: Purpose
    terms: tuple[Term, ...]

    @cached_property
    def name(self) -> str:
        return operator_name(self.kind, self.purpose)

    @cached_property
    def integrand(self) -> Integrand:
        return "load" if isinstance(self.purpose, ForOutput | ForBalance) else self.kind.integrand

    @property
    def is_load(self) -> bool:
        """Whether it is a vector, and no matrix."""
        return self.integrand == "load"

    @property
    def symmetric(self) -> bool:
        if self.contacts:  # within one region, only some of the test functions count
            return not self.is_load and not isinstance(self.purpose, ForInterface)
        return self.integrand == "diffusion" or (self.integrand == "product" and self.plain_terms == self.terms)

    @property
    def contacts(self) -> list[int]:
        """Those that its terms are in. An operator has either such terms alone, or none."""
        return sorted({term.site.contact.contact for term in self.terms if term.site.contact})

    @property
    def enclosure(self) -> int | None:
        return self.purpose.index if isinstance(self.purpose, InEnclosure) else None

    @property
    def plain_terms(self) -> tuple[Term, ...]:
        """The terms with the kind's own integrand. Those of SUPG and of contacts are left out."""
        return tuple(term for term in self.terms if not term.derivatives and not term.traces)

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables in its coefficients."""
        return frozenset().union(*(c.names for term in self.terms for c in term.coefficients))

    @cached_property
    def nonlinear(self) -> bool:
        return any(c.nonlinear for term in self.terms for c in term.coefficients)

    @cached_property
    def timed(self) -> bool:
        return any(c.timed for term in self.terms for c in term.coefficients)

    @property
    def enthalpy(self) -> int | None:
        """The enthalpy that it acts on, if it does not act on u."""
        if isinstance(self.purpose, ForInterface):
            return self.purpose.enthalpy
        return self.purpose.index if isinstance(self.purpose, OnEnthalpy) else None

    @property
    def follows_solution(self) -> bool:
        """Whether it depends on u but has no part in solving a step, so that it is evaluated after the step."""
        return self.nonlinear and (self.kind == INTEGRAND or isinstance(self.purpose, ForInterface))

    @property
    def may_be_cubature(self) -> bool:
        """Whether training may reduce it by empirical cubature, which keeps it definite for any u, and not by MDEIM."""
        is_in_cells = not any(term.site.on_facets for term in self.terms)
        return self.purpose == IN_EQUATION and self.kind.definite and self.nonlinear and is_in_cells
