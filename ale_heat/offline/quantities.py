"""The quantities that training compresses, and how each is laid out as a vector."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.movement import MappedMovement
from ale_heat.discrete.patch import Patch, with_state
from ale_heat.full.assembly import Frame
from ale_heat.full.problem import Problem
from ale_heat.online.outputs import measured_outputs
from ale_heat.online.reduction import expansion_names

# These act on u's differences alone. An error in any other is magnified by u's offset from zero.
_BLIND_TO_OFFSET = ("mass", "diffusion", "transport")


@dataclass(frozen=True, eq=False)
class Quantity:
    """A snapshot is the assembled array at `positions`, times `weights`.

    `entries` names each position in users' numbering, sorted, so that saved snapshots do not depend
    on how DOLFINx orders the mesh. Of a symmetric matrix, only the upper triangle is kept.
    """

    name: str
    entries: Ints
    positions: Ints
    weights: Floats | None = None
    symmetric: bool = False

    @property
    def is_matrix(self) -> bool:
        return self.entries.shape[1] == 2

    @property
    def feels_offset(self) -> bool:
        return self.name not in _BLIND_TO_OFFSET

    def snapshot(self, assembled: Floats) -> Floats:
        chosen = assembled.take(self.positions)
        if self.weights is not None:
            chosen *= self.weights
        return chosen

    def unweighted(self, modes: Floats) -> Floats:
        return modes if self.weights is None else modes / self.weights

    def matrices(self, modes: Floats, size: int) -> Any:
        """Each mode as a sparse matrix, in turn; the matrix is reused."""
        rows, columns = self.entries.T
        source = np.arange(len(rows))
        if self.symmetric:
            above = source[rows != columns]
            rows, columns, source = (np.r_[rows, columns[above]], np.r_[columns, rows[above]], np.r_[source, above])
        matrix = csr_array((source + 1.0, (rows, columns)), shape=(size, size))
        order = matrix.data.astype(np.intp) - 1
        for mode in modes:
            matrix.data = mode[order]
            yield matrix


class Quantities:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        case, space = problem.case, problem.space
        places = [case.place(case.outputs[key]) for key in measured_outputs(case, "surface")]
        facets = np.unique(np.concatenate([np.zeros(0, dtype=int), *places]))
        self._facets = Patch(space, facets, True)
        entries = {
            "boundary": np.arange(len(problem.boundary.nodes)),
            "initial": np.arange(space.size),
            "volume": np.arange(len(case.mesh.cells)),
            "surface": facets,
        }
        diagonals = self._typical_diagonals()
        self.all = {
            name: Quantity(name, entries[name][:, None], np.arange(len(entries[name])))
            if name in entries
            else self._operator(name, diagonals.get(name))
            for name in expansion_names(case)
        }

    def _operator(self, name: str, diagonal: Floats | None) -> Quantity:
        problem = self._problem
        case, space, nodes, pattern = (problem.case, problem.space, problem.domain.nodes, problem.assembler.pattern)
        operator, touched = case.operators[name], np.zeros(space.size, dtype=bool)
        for term in operator.terms:
            entities = case.entities(term.site)
            touched[space.cell_nodes[entities] if term.site.boundary is None else space.facet_nodes(entities)] = True
        if operator.integrand == "load":
            return Quantity(name, np.flatnonzero(touched)[:, None], np.argsort(nodes)[touched])
        rows, columns, symmetric = (nodes[pattern.rows], nodes[pattern.columns], operator.integrand != "transport")
        kept = np.flatnonzero(touched[rows] & touched[columns] & ((rows <= columns) | (not symmetric)))
        kept = kept[np.lexsort((columns[kept], rows[kept]))]
        weights = None if diagonal is None else 1 / np.sqrt(diagonal[rows[kept]] * diagonal[columns[kept]])
        return Quantity(name, np.column_stack([rows[kept], columns[kept]]), kept, weights, symmetric)

    def _typical_diagonals(self) -> dict[str, Floats]:
        """Scales that give small cells and weak materials the same relative accuracy as the others.

        They come from the mesh and from each material's mean coefficient, not from an assembly, so
        they are the same on every processor.
        """
        case, space = self._problem.case, self._problem.space
        moment = MappedMovement(case, values := case.values(None), case.times(values)[:1])
        diagonals = {}
        for name, exponent in (("mass", 1.0), ("diffusion", 1 - 2 / case.mesh.dimension)):
            if name not in case.operators:
                continue
            scales = space.volumes**exponent
            if len(case.operators[name].terms) > 1:
                for term in case.operators[name].terms:
                    cells = case.entities(term.site)
                    patch = Patch(space, cells[:: 1 + len(cells) // 1000], False)
                    with np.errstate(all="ignore"):
                        field = self._problem.initial(moment) if case.nonlinear else np.zeros((space.size, 1))
                        at_points, at_nodes = patch.reference.variables(moment), moment.at_nodes(patch.ends)
                        variables = with_state(case, patch, at_points, at_nodes, field[patch.nodes])
                        mean = float(np.mean(term.coefficients[0](variables)))
                    scales[cells] *= mean if 0 < mean < np.inf else 1.0
            diagonals[name] = np.bincount(space.cell_nodes.ravel(), np.repeat(scales, space.cell_nodes.shape[1]))
        return diagonals

    def changes(self, name: str) -> bool:
        """Whether a quantity differs from step to step."""
        case = self._problem.case
        if name == "initial" or name.startswith("projection."):
            return False
        if name in case.operators:
            return not self._problem.assembler.is_steady(name)
        return name == "boundary" or bool(case.moving_axes)

    def snapshot(self, name: str, frame: Frame) -> Floats:
        """At the step that the problem's march is holding."""
        problem = self._problem
        if name in problem.case.operators:
            return self.all[name].snapshot(problem.assembler.entries(name))
        if name == "initial" and problem.case.time is None:
            return np.zeros(problem.space.size)
        if name == "initial":
            return problem.initial(frame.moment)[:, 0] if problem.projected is None else problem.projected
        if name == "surface":
            return (self._facets.place(frame.moment).size / self._facets.reference.size)[:, 0]
        return frame.boundary if name == "boundary" else frame.stretch

    def linearised(self, start: Floats, end: Floats) -> Iterator[tuple[str, Floats]]:
        """What an unconverged Newton step sees of each nonlinear operator: its value at `start`, and its tangent."""
        assembler, nodes, nudge = self._problem.assembler, self._problem.domain.nodes, 1e-4
        names = [name for name in assembler.case.equation if assembler.case.operators[name].nonlinear]
        pairs = []
        for state in (start, start + nudge * (end - start)):
            assembler.freeze(state[nodes])
            pairs.append([self.all[name].snapshot(assembler.entries(name)) for name in names])
        for name, here, near in zip(names, *pairs, strict=True):
            yield from ((name, here), (name, here + (near - here) / nudge))
