"""The sampled entries that depend on u, as one flat program that a compiled loop runs.

A nonlinear solve evaluates them hundreds of times on a few cells, where NumPy's overhead would be
most of the cost. Whatever does not depend on u is still left to NumPy, for many steps at once.
"""

from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.formula import Formula
from ale_heat.discrete.movement import Movement
from ale_heat.online.entries import SampledTerm
from ale_heat.online.interpreter import Program, difference_entries, sum_entries


class Tape(Program):
    """`terms` pairs each sampled term with the number of its operator's first entry. It does not change."""

    def __init__(self, case: Case, terms: Sequence[tuple[SampledTerm, int]], count: int) -> None:
        super().__init__()
        self._case, self.count = case, count
        self.terms = [term for term, _ in terms]
        self.constants: list[tuple[int, Floats]] = []
        # What NumPy supplies: (start, term, formula, whether at nodes), and (start, term, coefficient).
        self.inputs: list[tuple[int, int, Formula, bool]] = []
        self.weights: list[tuple[int, int, int]] = []
        self.nodes = np.unique(np.concatenate([term.patch.nodes.ravel() for term in self.terms]))
        slots, shares = [], []
        for index, (term, first) in enumerate(terms):
            nodes = term.patch.nodes
            state = self.reserve(nodes.size)
            slots.append(
                np.stack(
                    [state + np.arange(nodes.size).reshape(nodes.shape), np.searchsorted(self.nodes, nodes)], axis=2
                )
            )
            shares.append(
                np.column_stack([self._integral(index, state) + np.arange(nodes.shape[1]), first + term.targets])
            )
        # Where each nodal value goes [local node · cell, (place, node)], and each cell's share [cell, (place, entry)].
        self.slots, self.shares = np.concatenate(slots, axis=1).reshape(-1, 2), np.concatenate(shares)
        self.code = np.array(self.rows)

    def _mix(self, table: Floats, source: int, cells: int) -> int:
        self.constants.append((start := self.reserve(table.size), table.ravel()))
        rows = [
            self.emit("mix", cells, source, start + row * table.shape[1], table.shape[1]) for row in range(len(table))
        ]
        return rows[0]  # the rows follow each other in memory

    def _integral(self, index: int, state: int) -> int:
        term = self.terms[index]
        shapes, (points, cells) = term.patch.shapes, term.fixed.shape
        fields = {}
        for name in sorted(frozenset().union(*(each.names for each in term.term.coefficients))):
            if name == "u":
                fields[name] = self._mix(shapes, state, cells)
            elif name in self._case.nodal:
                nodal = self._formula(index, self._case.nodal[name].formula, {"u": state}, at_nodes=True)
                fields[name] = self._mix(shapes, nodal, cells)
        total = None
        for k, coefficient in enumerate(term.term.coefficients):
            self.weights.append((weight := self.reserve(points * cells), index, k))
            product = self.emit("multiply", points * cells, weight, self._formula(index, coefficient, fields, False))
            total = product if total is None else self.emit("add", points * cells, total, product)
        assert total is not None
        return self._mix(np.ones((1, points)), total, cells)

    def _formula(self, index: int, formula: Formula, fields: dict[str, int], at_nodes: bool) -> int:
        length = (self.terms[index].patch.nodes if at_nodes else self.terms[index].fixed).size

        def supply(start: int, part: Formula) -> None:
            self.inputs.append((start, index, part, at_nodes))

        return self.add(formula, length, fields, supply)


class LoadedTape:
    """A tape with its memory, and with its inputs for a block of steps."""

    def __init__(self, tape: Tape, block: Movement) -> None:
        self._tape, self._memory = tape, np.zeros(tape.length)
        for start, table in tape.constants:
            self._memory[start : start + len(table)] = table
        geometries = [term.patch.place(block) for term in tape.terms]
        factors = [term.factors(geometry) for term, geometry in zip(tape.terms, geometries, strict=True)]
        at_points = [geometry.variables(block) for geometry in geometries]
        at_nodes = [block.at_nodes(term.patch.ends) for term in tape.terms]
        inputs = [(start, tape.terms[i].fixed[:, :, None] * factors[i][k]) for start, i, k in tape.weights]
        for start, i, formula, nodal in tape.inputs:
            shape = (tape.terms[i].patch.nodes if nodal else tape.terms[i].fixed).shape
            inputs.append((start, formula((at_nodes if nodal else at_points)[i]) + np.zeros((*shape, 1))))
        self._varying = []
        for start, values in inputs:
            by_step = values.reshape(-1, values.shape[-1]).T
            view = self._memory[start : start + by_step.shape[1]]
            view[:] = by_step[0]
            if len(by_step) > 1:
                self._varying.append((view, np.ascontiguousarray(by_step)))

    def go_to(self, step: int) -> None:
        for view, by_step in self._varying:
            view[:] = by_step[step]

    def entries(self, values: Floats) -> Floats:
        """For u's values at the tape's `nodes`."""
        tape = self._tape
        return sum_entries(tape.code, self._memory, values, tape.slots, tape.shares, tape.count)

    def derivatives(self, basis: Floats) -> Floats:
        """Of the latest entries [entry, column], by the coefficients of a basis [node, column]."""
        tape = self._tape
        return difference_entries(tape.code, self._memory, basis, tape.slots, tape.shares, tape.count)
