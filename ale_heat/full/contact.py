"""Assembling the operators of contacts. DOLFINx has no integrals between two meshes, so these are done in NumPy.

The first rank has all the cells that touch a contact, and the others add nothing.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.operators import Operator
from ale_heat.case.parts import Site, Term
from ale_heat.discrete.contact_points import ContactPoints, SitePieces
from ale_heat.discrete.movement import Movement
from ale_heat.expressions.formula import Variables
from ale_heat.full.coupled import Coupled, Matrix
from ale_heat.full.domain import Domain
from ale_heat.mesh.facing import Pieces


class Contacts:
    """`scalars` gives the step's named numbers. `state` is the array of the u that coefficients are evaluated at."""

    def __init__(self, case: Case, domain: Domain, scalars: Callable[[], Mapping[str, float]], state: Floats) -> None:
        self._case, self._domain, self._scalars, self._state = case, domain, scalars, state
        self._numbers, self._size = domain.local_nodes(), len(domain.nodes)
        self._sites: dict[Site, tuple[Pieces, SitePieces]] = {}
        self._points: dict[Site, ContactPoints] = {}
        self._stamp: object = None
        self._facets = functools.cache(case.entities)

    def move(self, moment: Movement, vertices: Floats, stamp: object) -> None:
        """The `stamp` changes whenever the mesh may have moved."""
        self._moment, self._vertices = moment, vertices
        if stamp != self._stamp:
            self._stamp, self._points = stamp, {}

    def _points_of(self, site: Site) -> ContactPoints:
        if site not in self._points:
            assert site.contact is not None
            pieces = self._case.pairings[site.contact.contact].pieces(self._vertices)
            if site not in self._sites or self._sites[site][0] is not pieces:
                self._sites[site] = pieces, SitePieces(self._case, self._domain.space, site, pieces, self._facets(site))
            self._points[site] = ContactPoints(self._sites[site][1], self._moment, self._numbers, self._size)
        return self._points[site]

    def _terms(self, operator: Operator) -> Iterator[tuple[ContactPoints, Term, Variables]]:
        for term in operator.terms if self._domain.comm.rank == 0 else ():
            if len((points := self._points_of(term.site)).weights):
                yield points, term, points.variables(self._scalars(), self._state)

    def assemble(self, operator: Operator) -> Matrix:
        terms = self._terms(operator)
        if operator.is_load:
            return sum((points.load(term, variables) for points, term, variables in terms), np.zeros(self._size))
        return Coupled(
            0.0, sum((points.matrix(term, variables) for points, term, variables in terms), self._no_links())
        )

    def _no_links(self) -> csr_array:
        return csr_array((self._size, self._size))

    def residual(self, operators: Iterable[Operator]) -> Floats:
        """These operators' share of A u − F."""
        total = np.zeros(self._size)
        for operator in operators:
            for points, term, variables in self._terms(operator):
                total += (
                    -points.load(term, variables) if operator.is_load else points.load(term, variables, self._state)
                )
        return total

    def jacobian(self, operators: Iterable[Operator]) -> Coupled:
        links = self._no_links()
        for operator in operators:
            for points, term, variables in self._terms(operator):
                if operator.is_load:
                    links -= points.derivative(term, variables, None)
                else:
                    links += points.derivative(term, variables, self._state)
        return Coupled(0.0, links)


class ContactPart:
    """As a `Part`, for an operator of contacts."""

    def __init__(self, contacts: Contacts, operator: Operator) -> None:
        self._contacts, self._operator = contacts, operator
        self.stamp: object = None

    def assemble(self, _scalars: Floats) -> Matrix:
        self.entries = self._contacts.assemble(self._operator)
        return self.entries
