"""Formulas as flat programs over one block of memory, and the compiled loops that run them.

NumPy pays for each operation: in overhead on few numbers, and in memory traffic on many.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.compiled import compiled
from ale_heat.case.formula import Formula

_LN_2, _LOG2_E = math.log(2), 1 / math.log(2)
_TAYLOR = tuple(1 / math.factorial(n) for n in reversed(range(12)))
# In the order of the branches of `_run` and `_apply`.
_OPERATIONS = (
    "mix", "add", "multiply", "divide", "where", "power", "atan2", "min", "max", "less", "less_equal", "and", "or",
    "not", "abs", "sign", "sqrt", "exp", "log", "erf", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh",
    "tanh",
)  # fmt: skip


class Program:
    """Under construction: `rows` for `_run`, and the `length` of the memory that they need."""

    def __init__(self) -> None:
        self.rows: list[tuple[int, ...]] = []
        self.length = 0

    def reserve(self, length: int) -> int:
        self.length += length
        return self.length - length

    def emit(self, operation: str, length: int, *operands: int) -> int:
        result = self.reserve(length)
        self.rows.append((_OPERATIONS.index(operation), length, result, *(operands * 3)[:3]))
        return result

    def add(
        self, formula: Formula, length: int, fields: Mapping[str, int], supply: Callable[[int, Formula], None]
    ) -> int:
        """Emit what depends on the `fields`, which are in memory, and return where the result is.

        Each other part gets a place, and `supply` is told to have it filled.
        """
        own: dict[int, int] = {}
        supplied: dict[int, int] = {}

        def place(position: int) -> int:
            if position not in own and position not in supplied:
                supplied[position] = self.reserve(length)
                supply(supplied[position], formula.part(position))
            return own[position] if position in own else supplied[position]

        for position, item in enumerate(formula.code):
            if isinstance(item, str) and item in fields:
                own[position] = fields[item]
            elif isinstance(item, tuple) and any(argument in own for argument in item[1]):
                own[position] = self.emit(item[0], length, *map(place, item[1]))
        return place(len(formula.code) - 1)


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
def _exp(source: Floats, result: Floats, length: int) -> None:
    """As 2ᵏ times a Taylor polynomial, which vectorises; the C library's exp is called number by number."""
    bits = result.view(np.int64)
    for i in range(length):
        k = np.floor(source[i] * _LOG2_E + 0.5)
        bits[i] = (np.int32(k if abs(k) <= 1023 else 1024.0 if k > 0 else -1023.0) + 1023) << 52  # 0 to infinity
    for i in range(length):
        k = np.floor(source[i] * _LOG2_E + 0.5)
        r = source[i] - k * _LN_2 if not abs(k) > 1023 else 0.0
        square = r * r
        even = odd = 0.0
        for n in range(0, len(_TAYLOR), 2):
            odd, even = odd * square + _TAYLOR[n], even * square + _TAYLOR[n + 1]
        result[i] *= even + r * odd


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
        elif operation == 17:
            _exp(a, result, length)
        else:
            for i in range(length):
                result[i] = _apply(operation, a[i], b[i])


@compiled
def sum_entries(code: Ints, memory: Floats, values: Floats, slots: Ints, shares: Ints, count: int) -> Floats:
    for k in range(len(slots)):
        memory[slots[k, 0]] = values[slots[k, 1]]
    _run(code, memory)
    entries = np.zeros(count)
    for k in range(len(shares)):
        entries[shares[k, 1]] += memory[shares[k, 0]]
    return entries


@compiled
def difference_entries(code: Ints, memory: Floats, basis: Floats, slots: Ints, shares: Ints, count: int) -> Floats:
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


@compiled
def integrate_cells(
    code: Ints,
    memory: Floats,
    result: int,
    weights: Floats,
    shapes: Floats,
    corners: Ints,
    axes: Floats,
    axis_places: Ints,
    constants: Floats,
    constant_places: Ints,
) -> Floats:
    """Σ weights · formula [cell, time], one cell at a time, so that its numbers [point, time] stay in the cache.

    The formula reads the moving `axes` [axis, vertex, time], and `constants` [cell, input, point] that do not change.
    """
    points, steps = len(weights), np.uintp(axes.shape[2])  # unsigned: no index needs a test for being negative
    totals, last = np.zeros((len(corners), axes.shape[2])), corners.shape[1] - 1
    for cell in range(len(corners)):
        # Four corners in one pass; a smaller cell repeats its last, with a share of zero.
        a, b, c, d = corners[cell, 0], corners[cell, 1], corners[cell, min(2, last)], corners[cell, last]
        for point in range(points):
            offset, share_a, share_b = point * axes.shape[2], shapes[point, 0], shapes[point, 1]
            share_c, share_d = shapes[point, 2] if last > 1 else 0.0, shapes[point, 3] if last > 2 else 0.0
            for k in range(len(constant_places)):
                start, value = np.uintp(constant_places[k] + offset), constants[cell, k, point]
                for step in range(steps):
                    memory[start + step] = value
            for k in range(len(axis_places)):
                axis, start = axis_places[k, 0], np.uintp(axis_places[k, 1] + offset)
                for step in range(steps):
                    first = share_a * axes[axis, a, step] + share_b * axes[axis, b, step]
                    memory[start + step] = first + share_c * axes[axis, c, step] + share_d * axes[axis, d, step]
        _run(code, memory)
        for point in range(points):
            start, weight = np.uintp(result + point * axes.shape[2]), weights[point, cell]
            for step in range(steps):
                totals[cell, step] += weight * memory[start + step]
    return totals
