"""The sampled entries that depend on u, as one flat program that a compiled loop runs.

A nonlinear solve evaluates them hundreds of times on a few cells, where NumPy's overhead would be
most of the cost. Whatever does not depend on u is still left to NumPy, for many steps at once.
"""

import math
from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.compiled import compiled
from ale_heat.case.case import Case
from ale_heat.case.formula import Formula
from ale_heat.discrete.movement import Movement
from ale_heat.online.entries import SampledTerm

# In the order of the branches of `_run` and `_apply`.
_OPERATIONS = (
    "mix", "add", "multiply", "divide", "where", "power", "atan2", "min", "max", "less", "less_equal", "and", "or",
    "not", "abs", "sign", "sqrt", "exp", "log", "erf", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh",
    "tanh",
)  # fmt: skip


@compiled
def _apply(operation: int, a: float, b: float) -> float:
    # fmt: off
    if operation == 5: return a**b
    if operation == 6: return math.atan2(a, b)
    if operation == 7: return np.minimum(a, b)
    if operation == 8: return np.maximum(a, b)
    if operation == 9: return 1.0 if a < b else 0.0
    if operation == 10: return 1.0 if a <= b else 0.0
    if operation == 11: return a * b
    if operation == 12: return max(a, b)
    if operation == 13: return 1.0 - a
    if operation == 14: return abs(a)
    if operation == 15: return np.sign(a)
    if operation == 16: return np.sqrt(a)
    if operation == 17: return math.exp(a)
    if operation == 18: return np.log(a)
    if operation == 19: return math.erf(a)
    if operation == 20: return math.sin(a)
    if operation == 21: return math.cos(a)
    if operation == 22: return math.tan(a)
    if operation == 23: return math.asin(a)
    if operation == 24: return math.acos(a)
    if operation == 25: return math.atan(a)
    if operation == 26: return math.sinh(a)
    if operation == 27: return math.cosh(a)
    return math.tanh(a)
    # fmt: on


@compiled
def _run(code: Ints, memory: Floats) -> None:
    """Each row is an operation, a length, and where in memory the result and three operands start."""
    for row in range(len(code)):
        operation, length = code[row, 0], code[row, 1]
        result, a, b, c = (
            memory[code[row, 2] :],
            memory[code[row, 3] :],
            memory[code[row, 4] :],
            memory[code[row, 5] :],
        )
        if operation == 0:  # rows of a, weighted by b; the last number is their count
            for i in range(length):
                result[i] = 0.0
            for k in range(code[row, 5]):
                weight, source = b[k], a[k * length :]
                for i in range(length):
                    result[i] += weight * source[i]
        elif operation == 1:
            for i in range(length):
                result[i] = a[i] + b[i]
        elif operation == 2:
            for i in range(length):
                result[i] = a[i] * b[i]
        elif operation == 3:
            for i in range(length):
                result[i] = a[i] / b[i]
        elif operation == 4:
            for i in range(length):
                result[i] = b[i] if a[i] else c[i]
        else:
            for i in range(length):
                result[i] = _apply(operation, a[i], b[i])


@compiled
def _entries(code: Ints, memory: Floats, values: Floats, slots: Ints, shares: Ints, count: int) -> Floats:
    for k in range(len(slots)):
        memory[slots[k, 0]] = values[slots[k, 1]]
    _run(code, memory)
    entries = np.zeros(count)
    for k in range(len(shares)):
        entries[shares[k, 1]] += memory[shares[k, 0]]
    return entries


@compiled
def _derivatives(code: Ints, memory: Floats, basis: Floats, slots: Ints, shares: Ints, count: int) -> Floats:
    """By differences: the same corner of every cell is nudged at once, since each cell has its own copy."""
    result, before, largest = np.zeros((count, basis.shape[1])), np.empty(len(shares)), 0.0
    for k in range(len(shares)):
        before[k] = memory[shares[k, 0]]
    for k in range(len(slots)):
        largest = max(largest, abs(memory[slots[k, 0]]))
    nudge = 1e-7 * (largest if largest > 0 else 1.0)
    for start in range(0, len(slots), len(shares)):
        for k in range(len(shares)):
            memory[slots[start + k, 0]] += nudge
        _run(code, memory)
        for k in range(len(shares)):
            memory[slots[start + k, 0]] -= nudge
            slope, row, shapes = (
                (memory[shares[k, 0]] - before[k]) / nudge,
                result[shares[k, 1]],
                basis[slots[start + k, 1]],
            )
            for j in range(len(row)):
                row[j] += slope * shapes[j]
    return result


class Tape:
    """`terms` pairs each sampled term with the number of its operator's first entry. It does not change."""

    def __init__(self, case: Case, terms: Sequence[tuple[SampledTerm, int]], count: int) -> None:
        self._case, self.count, self.length = case, count, 0
        self.terms = [term for term, _ in terms]
        self._rows: list[tuple[int, ...]] = []
        self.constants: list[tuple[int, Floats]] = []
        # What NumPy supplies: (start, term, formula, whether at nodes), and (start, term, coefficient).
        self.inputs: list[tuple[int, int, Formula, bool]] = []
        self.weights: list[tuple[int, int, int]] = []
        self.nodes = np.unique(np.concatenate([term.patch.nodes.ravel() for term in self.terms]))
        slots, shares = [], []
        for index, (term, first) in enumerate(terms):
            nodes = term.patch.nodes
            state = self._reserve(nodes.size)
            slots.append(
                np.stack(
                    [state + np.arange(nodes.size).reshape(nodes.shape), np.searchsorted(self.nodes, nodes)],
                    axis=2,
                )
            )
            shares.append(
                np.column_stack([self._integral(index, state) + np.arange(nodes.shape[1]), first + term.targets])
            )
        # Where each nodal value goes [local node · cell, (place, node)], and each cell's share [cell, (place, entry)].
        self.slots, self.shares = np.concatenate(slots, axis=1).reshape(-1, 2), np.concatenate(shares)
        self.code = np.array(self._rows)

    def _reserve(self, length: int) -> int:
        self.length += length
        return self.length - length

    def _emit(self, operation: str, length: int, *operands: int) -> int:
        result = self._reserve(length)
        self._rows.append((_OPERATIONS.index(operation), length, result, *(operands * 3)[:3]))
        return result

    def _mix(self, table: Floats, source: int, cells: int) -> int:
        self.constants.append((start := self._reserve(table.size), table.ravel()))
        rows = [
            self._emit("mix", cells, source, start + row * table.shape[1], table.shape[1]) for row in range(len(table))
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
            self.weights.append((weight := self._reserve(points * cells), index, k))
            product = self._emit("multiply", points * cells, weight, self._formula(index, coefficient, fields, False))
            total = product if total is None else self._emit("add", points * cells, total, product)
        assert total is not None
        return self._mix(np.ones((1, points)), total, cells)

    def _formula(self, index: int, formula: Formula, fields: dict[str, int], at_nodes: bool) -> int:
        length = (self.terms[index].patch.nodes if at_nodes else self.terms[index].fixed).size
        own: dict[int, int] = {}
        supplied: dict[int, int] = {}

        def place(position: int) -> int:
            if position not in own and position not in supplied:
                supplied[position] = self._reserve(length)
                self.inputs.append((supplied[position], index, formula.part(position), at_nodes))
            return own[position] if position in own else supplied[position]

        for position, item in enumerate(formula.code):
            if isinstance(item, str) and item in fields:
                own[position] = fields[item]
            elif isinstance(item, tuple) and any(argument in own for argument in item[1]):
                own[position] = self._emit(item[0], length, *map(place, item[1]))
        return place(len(formula.code) - 1)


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
        return _entries(tape.code, self._memory, values, tape.slots, tape.shares, tape.count)

    def derivatives(self, basis: Floats) -> Floats:
        """Of the latest entries [entry, column], by the coefficients of a basis [node, column]."""
        tape = self._tape
        return _derivatives(tape.code, self._memory, basis, tape.slots, tape.shares, tape.count)
