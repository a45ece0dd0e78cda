"""The quantities that training compresses, and how each is laid out as a vector."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.kinds import SINKS, TRANSPORT
from ale_heat.case.operators import PROJECTION_LOAD, PROJECTION_MASS, InEquation, OnEnthalpy, Operator
from ale_heat.case.parts import Term
from ale_heat.discrete.contact_points import ContactPoints, first_site_pieces
from ale_heat.discrete.initial_heat import nodal_masses, regions_meet
from ale_heat.discrete.movement import MappedMovement
from ale_heat.discrete.patch import Patch, with_state
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.enclosure.points import own_points
from ale_heat.expressions.formula import CURRENT, GAP, U_ACROSS, Formula
from ale_heat.full.assembly import Frame
from ale_heat.full.owned_rows import OwnedRows
from ale_heat.full.problem import Problem
from ale_heat.full.row_matrices import petsc_rows
from ale_heat.kernel.entries import nodal_formulas
from ale_heat.modelfile.reduction import expansion_names, measured_outputs
from ale_heat.timeline.timeline import plan
from ale_heat.training.compression import rom
from ale_heat.training.settings import Settings

_USUAL_TEMPERATURE, _HARDLY_COVERED = 300.0, 1e-4
# A radiosity that varies by less than this share of itself is uniform.
_ROUNDING = 1e-12


class _Links(NamedTuple):
    """The rows and columns of a contact's entries in the first rank's matrix; and which of them are this rank's."""

    places: Ints
    own: Ints


@dataclass(frozen=True, eq=False)
class Quantity:
    """`entries` says where each number of a snapshot lies. On a split mesh, a rank has only its own.

    They are in users' numbering, which DOLFINx cannot change.
    """

    name: str
    subdomain: Subdomain
    # Those of a vector; or a matrix's rows.
    indices: Ints
    operator: Operator | None = None
    # For a matrix, its sparsity pattern. A contact's also has its `links`.
    pattern: rom.Pattern | None = None
    links: "_Links | None" = None
    # The number of all ranks' entries.
    size: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", int(self.subdomain.total(len(self.indices))))

    @property
    def entries(self) -> Ints:
        """[entry, index]"""
        return np.column_stack([self.pattern.rows, self.pattern.columns]) if self.pattern else self.indices[:, None]

    def is_sensitive_to_offset(self, case: Case) -> bool:
        """Whether its error is magnified by u's distance from zero.

        Operators that store or move heat see only differences.
        """
        operator = self.operator
        if (
            operator is None
            or operator.kind.exchanges_heat
            or not isinstance(operator.purpose, InEquation | OnEnthalpy)
        ):
            return True
        # SUPG puts a part of the reaction in the transport.
        has_sink = any(each.kind in SINKS for each in case.heat_exchange)
        return operator.name == TRANSPORT.name and case.solver.stabilize and has_sink

    def stream(self, tol: float, settings: Settings) -> rom.Stream:
        most, comm = settings.most_modes(self.name, bool(self.pattern)), self.subdomain.comm
        return rom.Stream(self.pattern or len(self.indices), tol, most, comm=comm, numbers=self.indices)


def _without_mean(subdomain: Subdomain, radiosity: Floats) -> Floats:
    """The uniform mode is added afterwards, so that an enclosure at one temperature exchanges nothing."""
    variation = radiosity - subdomain.mean(radiosity)
    spread, size = (subdomain.extremes(np.abs(each))[1] for each in (variation, radiosity))
    return variation * (spread > _ROUNDING * size)


def _centre_weights(case: Case, vertices: Floats, cells: Ints) -> Floats:
    assert case.symmetry is not None
    return np.abs(case.symmetry.weight(vertices[:, case.symmetry.axis][cells].mean(axis=1)))


class Quantities:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._subdomain = problem, (subdomain := problem.subdomain)
        case, space = problem.case, problem.space
        places = [case.place(case.outputs[key]) for key in measured_outputs(case, "surface")]
        facets = subdomain.own_entities(np.unique(np.concatenate([np.zeros(0, dtype=int), *places])), on_facets=True)
        self._facets, self._rows = Patch(space, facets, True), OwnedRows(problem.domain, problem.assembler.pattern)
        entries = {
            "boundary": np.flatnonzero(subdomain.owns(problem.boundary.nodes)),
            "initial": subdomain.owned,
            "volume": subdomain.cells,
            "surface": facets,
        }
        diagonals, structure = self._typical_diagonals(), self._rows.structure()
        self.all = {
            name: Quantity(name, subdomain, entries[name])
            if name in entries
            else self._operator(case.operators[name], diagonals.get(name), *structure)
            for name in expansion_names(case)
            if name in entries or not case.is_sliding(case.operators[name])
        }

    def _operator(self, operator: Operator, diagonal: Floats | None, structure: Any, numbers: Ints) -> Quantity:
        case, subdomain, name = self._problem.case, self._subdomain, operator.name
        if operator.enclosure is not None:
            return Quantity(name, subdomain, np.flatnonzero(own_points(case, subdomain, operator.enclosure)), operator)
        if operator.contacts:
            return self._in_contacts(operator)
        touched = np.zeros(subdomain.space.size, dtype=bool)
        for term in operator.terms:
            touched[subdomain.space.nodes_of(case.entities(term.site), term.site.on_facets)] = True
        if operator.is_load:
            return Quantity(name, subdomain, subdomain.own_nodes(np.flatnonzero(touched)), operator)
        scales = None if diagonal is None else diagonal**-0.5
        pattern = rom.Pattern(structure, numbers=numbers, used=touched, symmetric=operator.symmetric, scales=scales)
        return Quantity(name, subdomain, pattern.rows, operator, pattern)

    def _in_contacts(self, operator: Operator) -> Quantity:
        """Its entries are those that its pieces link. They are scaled, as contacts may differ by many powers of ten."""
        problem = self._problem
        case, space, links, (diagonal, areas) = problem.case, problem.space, [], np.zeros((2, problem.space.size))
        moment = problem.movement(plan(case, case.values(None)).during(slice(1)))
        for term in operator.terms:
            site = first_site_pieces(case, space, term.site)
            for test, trial in term.traces:
                pairs = np.broadcast_arrays(
                    site.nodes(test)[:, :, None], site.nodes(test if operator.is_load else trial)[:, None]
                )
                links.append(np.unique(pairs[0].astype(np.int64) * space.size + pairs[1]))
            if not operator.is_load:
                points = ContactPoints(site, moment)
                known = {name: np.ravel(each)[0] for name, each in moment.known.items()}
                with np.errstate(all="ignore"):
                    variables = points.variables(known, np.full(space.size, _USUAL_TEMPERATURE))
                    diagonal += np.abs(np.nan_to_num(points.matrix(term, variables).diagonal(), posinf=0.0))
                areas += np.abs(points.products([("jump", "jump", points.weights)]).diagonal())
        rows, columns = np.divmod(np.unique(np.concatenate(links)), space.size)
        if operator.is_load:
            return Quantity(operator.name, self._subdomain, self._subdomain.own_nodes(np.unique(rows)), operator)
        # Where it is zero at the start, it may be like the others later. A node that is hardly covered counts little.
        diagonal = np.where(
            diagonal > 0, diagonal, areas * (diagonal.sum() / areas[diagonal > 0].sum() if diagonal.any() else 1.0)
        )
        diagonal = np.where(areas > _HARDLY_COVERED * areas.max(), diagonal, diagonal.max() or 1.0)
        return self._linked(operator, rows, columns, diagonal**-0.5)

    def _linked(self, operator: Operator, rows: Ints, columns: Ints, scales: Floats) -> Quantity:
        subdomain, numbers = self._subdomain, self._subdomain.global_rows
        own = np.flatnonzero(subdomain.owns(rows))
        own = own[np.lexsort((numbers[columns[own]], rows[own]))]
        places = subdomain.rows_of(rows[own]), numbers[columns[own]]
        structure = csr_array((np.ones(len(own)), places), (len(subdomain.owned), len(numbers)))
        structure = petsc_rows(structure, subdomain.comm) if subdomain.is_split else structure
        pattern = rom.Pattern(structure, numbers=np.argsort(numbers), symmetric=operator.symmetric, scales=scales)
        links = _Links(self._problem.domain.local_nodes()[np.array([rows, columns])], own)
        return Quantity(operator.name, subdomain, pattern.rows, operator, pattern, links)

    def _typical_diagonals(self) -> dict[str, Floats]:
        """Scales that give small cells and weak materials the same relative accuracy as the others.

        They come from the mesh and from each material's mean coefficient, not from an assembly, so
        they are the same on every processor.
        """
        case, space = self._problem.case, self._problem.space
        moment = MappedMovement(plan(case, case.values(None)).during(slice(1)))
        diagonals = {}
        for name, operator in case.equation.items():
            if not operator.kind.definite:
                continue
            by_gradients = operator.integrand == "diffusion"
            scales = space.volumes ** (1 - 2 / case.mesh.dimension if by_gradients else 1.0)
            if case.symmetry:
                scales *= _centre_weights(case, self._problem.movement(moment.timeline).points(), case.mesh.cells)
            terms = operator.terms if by_gradients else operator.plain_terms
            of_skins = np.zeros(space.size)
            for term in terms if len(terms) > 1 else ():
                entities, mean = case.entities(term.site), self._mean_coefficient(term, moment)
                if not term.site.on_facets:
                    scales[entities] *= mean
                elif not by_gradients:
                    sizes = Patch(space, entities, True).place(moment).size[:, 0]
                    of_skins[space.nodes_of(entities, True)] += mean * np.abs(sizes).mean()
            diagonals[name] = space.at_nodes(scales, np.ones(space.cell_nodes.shape[1])) + of_skins
        return diagonals

    def _mean_coefficient(self, term: Term, moment: MappedMovement) -> float:
        """At the start; or 1 if it is not positive there."""
        case, space, entities = self._problem.case, self._problem.space, self._problem.case.entities(term.site)
        patch = Patch(space, entities[:: 1 + len(entities) // 1000], term.site.on_facets)
        with np.errstate(all="ignore"):
            field = self._problem.initial(moment) if case.nonlinear else np.zeros((space.size, 1))
            at_points, at_nodes = patch.reference.variables(moment), moment.at_nodes(patch.ends)
            variables = with_state(case, patch.reference, at_points, at_nodes, field[patch.nodes])
            mean = float(np.mean(term.coefficients[0](variables)))
        return mean if 0 < mean < np.inf else 1.0

    def changes(self, name: str) -> bool:
        """Whether a quantity differs from step to step."""
        case = self._problem.case
        if name in ("initial", PROJECTION_MASS, PROJECTION_LOAD):
            return False
        if name in case.operators:
            return not self._problem.assembler.is_steady(name)
        return name == "boundary" or bool(case.moving_axes)

    def snapshot(self, name: str, frame: Frame) -> Floats:
        """The assembler must be at that frame. A matrix is given as the vector of its pattern's entries."""
        problem, case, subdomain = self._problem, self._problem.case, self._subdomain
        if name in case.operators:
            return self._assembled(name)
        if name == "initial" and (case.time is None or case.starts_steady):
            return np.zeros(len(subdomain.owned))
        if name == "initial":
            return subdomain.own(problem.initial_values(frame))
        if name == "surface":
            return (self._facets.place(frame.moment).size / self._facets.reference.size)[:, 0]
        if name == "boundary":
            return frame.boundary[self.all[name].indices]
        # Each cell's volume in the whole body, over its size in the reference mesh.
        if case.symmetry:
            return frame.stretch * _centre_weights(case, frame.vertices, subdomain.of_cells(case.mesh.cells))
        return frame.stretch

    def _assembled(self, name: str) -> Floats:
        assembler, domain, subdomain = self._problem.assembler, self._problem.domain, self._subdomain
        if (enclosure := self._problem.case.operators[name].enclosure) is not None:
            return _without_mean(subdomain, assembler.enclosures[enclosure].radiosities())
        entries, quantity = assembler.entries(name), self.all[name]
        if quantity.pattern is None:
            return domain.rows(domain.sum_shared(entries))[subdomain.rows_of(quantity.indices)]
        if (links := quantity.links) is None:
            return quantity.pattern.vector(self._rows.entries(entries))
        return quantity.pattern.vector(subdomain.broadcast(lambda: entries.links[tuple(links.places)])[links.own])

    def formulas(self, name: str) -> list[Formula]:
        """The formulas that a quantity is made of, without those of the mesh's motion."""
        case = self._problem.case
        if name in case.operators:
            own = [each for term in case.operators[name].terms for each in term.coefficients]
            return [each.written_out({key: item.formula for key, item in case.nodal.items()}) for each in own]
        own = nodal_formulas(case, name) if name in ("boundary", "initial") else []
        if name == "initial" and regions_meet(case):
            masses = [each for *_, each in nodal_masses(case).values()]
            own += [term.coefficients[0] for each in masses for term in each.terms] + [
                h.function for h in case.enthalpies
            ]
        return own

    def may_be_localised(self, name: str) -> bool:
        """Whether it may have a narrow feature in space or in u, which a few snapshots could miss.

        A polynomial cannot.
        """
        local = {*CURRENT, *self._problem.case.vertex_values, "u", U_ACROSS, GAP}
        return any(each.degree(local) == np.inf for each in self.formulas(name))
