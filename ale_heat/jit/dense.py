"""Small dense matrices, in panels of LANES rows, each stored column by column. Vectors are padded with zeros."""

import math

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.jit.machine import aligned_zeros, padded
from ale_heat.jit.trace import (
    LANES,
    Operand,
    Value,
    Variable,
    apply,
    give_if,
    greater,
    leave_if,
    lesser,
    repeat,
    routine,
    span,
    when,
    where,
)  # fmt: skip

# So many sums are kept going at once, to hide the latency of each.
_SUMS = 4
# So many rows of a factor stay in the processor's cache.
_PRODUCTS_AT_ONCE = 96
# The sums of so many columns fit in the registers of a processor with AVX2.
_COLUMNS_AT_ONCE = 6
# A pivot may be negative by this share of the largest.
_BARELY_DEFINITE = 1e-6


def in_panels(matrices: Floats) -> Floats:
    """From [..., row, column] to [..., panel, column, lane]."""
    *lead, rows, columns = matrices.shape
    shape = (*lead, padded(rows) // LANES, columns, LANES)
    result = aligned_zeros(math.prod(shape)).reshape(shape)
    for lane in range(LANES):
        part = matrices[..., lane::LANES, :]
        result[..., : part.shape[-2], :, lane] = part
    return result


def lower_panels(matrices: Floats, size: int) -> Floats:
    """Matrices [matrix, row, column] whose leading block of this size is symmetric, flat and without its upper part.

    First come the other columns, in panels; then each panel's part of the block, up to the diagonal.
    """
    panels = in_panels(matrices)
    parts = [panels[:, :, size:], *(panels[:, k, : min(size, (k + 1) * LANES)] for k in range(panels.shape[1]))]
    return np.hstack([part.reshape(len(matrices), math.prod(part.shape[1:])) for part in parts])


def position(row: Value, column: Operand, columns: Operand) -> Value:
    return (row // LANES * columns + column) * LANES + row % LANES


@routine
def scale(result: Value, factor: Value, vector: Value, count: Value, adding: bool = False) -> None:
    for at in span(count, step=LANES):
        result.lanes[at] = result.lanes[at] + factor * vector.lanes[at] if adding else factor * vector.lanes[at]


def copy(result: Value, vector: Value, count: Operand) -> None:
    scale(result, 1.0, vector, count)


def add(result: Value, factor: Operand, vector: Value, count: Operand) -> None:
    scale(result, factor, vector, count, adding=True)


@routine
def clear(vector: Value, count: Value) -> None:
    for at in span(count, step=LANES):
        vector.lanes[at] = 0.0


@routine
def dot(a: Value, b: Value, count: Value) -> Value:
    total = Variable(0.0, "lanes")
    for at in span(count, step=LANES):
        total += a.lanes[at] * b.lanes[at]
    return total.sum()


def length(vector: Value, count: Operand) -> Value:
    return apply("sqrt", dot(vector, vector, count))


def multiply(
    result: Value,
    matrix: Value,
    vector: Value,
    rows: Operand,
    columns: Operand,
    stored: Operand = None,
    adding: bool = False,
    vectors: int = 1,
    panels: int = _SUMS,
) -> None:
    """With `columns` of the matrix's `stored` ones. Several `vectors` follow each other, as do their results.

    It works on so many `panels` at once.
    """
    stored = columns if stored is None else stored
    _multiply(result, matrix, vector, rows, columns, stored, adding=adding, vectors=vectors, tallest=panels)


@routine
def _multiply(
    result: Value,
    matrix: Value,
    vector: Value,
    rows: Value,
    columns: Value,
    stored: Value,
    adding: bool,
    vectors: int,
    tallest: int,
) -> None:
    row = Variable(0)
    for height in range(tallest, 0, -1):
        with repeat():
            leave_if(row + (height - 1) * LANES >= rows)
            places = [[row + panel * LANES + k * rows for k in range(vectors)] for panel in range(height)]
            sums = [[Variable(result.lanes[at] if adding else 0.0, "lanes") for at in own] for own in places]
            panels = [matrix + (row + panel * LANES) * stored for panel in range(height)]
            for column in span(columns):
                factors = [vector[column + k * columns] for k in range(vectors)]
                for panel, own in zip(panels, sums, strict=True):
                    entries = panel.lanes[column * LANES]
                    for total, factor in zip(own, factors, strict=True):
                        total.set(total + entries * factor)
            for own_places, own in zip(places, sums, strict=True):
                for at, total in zip(own_places, own, strict=True):
                    result.lanes[at] = total
            row += height * LANES


@routine
def add_outer_products(
    result: Value, left: Value, panel_step: Value, step: Value, right: Value, count: Value, rows: Value, columns: Value
) -> None:
    """Adds `count` vectors, each times a padded row of `right`. Row r of the k-th is at r · panel_step + k · step."""
    stride = (columns + LANES - 1) // LANES * LANES
    for start in span(count, step=_PRODUCTS_AT_ONCE):
        for row in span(rows, step=LANES):
            for wanted in span(columns, step=_COLUMNS_AT_ONCE):
                first = lesser(wanted, stride - _COLUMNS_AT_ONCE)  # the last ones must not be read beyond a row
                sums = [Variable(0.0, "lanes") for _ in range(_COLUMNS_AT_ONCE)]
                for k in span(lesser(count, start + _PRODUCTS_AT_ONCE), start=start):
                    entries, factors = left.lanes[row * panel_step + k * step], right + k * stride + first
                    for column, total in enumerate(sums):
                        total.set(total + entries * factors[column])
                for column, total in enumerate(sums):
                    with when((first + column >= wanted) & (first + column < columns)):
                        result.lanes[row * columns + (first + column) * LANES] += total


@routine
def add_symmetric_product(
    result: Value, lower: Value, vector: Value, rows: Value, size: Value, columns: Value, scratch: Value
) -> None:
    """For a matrix as `lower_panels` has it. `scratch` has room for LANES times `rows` numbers, and `rows` more."""
    multiply(result, lower, vector + size, rows, columns - size, adding=True)
    own, mirrored, start = scratch, scratch + rows, Variable(rows * (columns - size))
    clear(scratch, (LANES + 1) * rows)
    for row in span(size):
        own[row] = vector[row]
    for row in span(rows, step=LANES):
        panel, count = lower + start, lesser(size, row + LANES)
        multiply(result + row, panel, vector, LANES, count, adding=True)
        for column in span(lesser(size, row)):
            mirrored.lanes[column * LANES] += panel.lanes[column * LANES] * own.lanes[row]
        start += count * LANES
    for column in span(size):
        result[column] += mirrored.lanes[column * LANES].sum()


@routine
def leading_block(result: Value, matrix: Value, size: Value, columns: Value) -> None:
    """The first `size` rows and columns, with zeros in the rest of the last panel."""
    for row in span(size, step=LANES):
        copy(result + row * size, matrix + row * columns, size * LANES)
    for row in span((size + LANES - 1) // LANES * LANES, start=size):
        for column in span(size):
            result[position(row, column, size)] = 0.0


def _eliminate(matrix: Value, pivot_row: Value, column: Value, size: Value, first: Operand, clearing: bool) -> None:
    """From the panel of the row and from the column `first` on, subtract `column` times the pivot's row."""
    for row in span(size, start=first // LANES * LANES, step=LANES):
        panel = matrix + row * size
        factors = panel.lanes[column * LANES]
        if clearing:
            panel.lanes[column * LANES] = 0.0
        for other in span(size, start=first):
            panel.lanes[other * LANES] -= factors * pivot_row[other]


@routine
def invert(matrix: Value, size: Value, pivot_row: Value, swaps: Value) -> Value:
    """In place, by Gauss-Jordan elimination with partial pivoting. A singular matrix gives NaN.

    Returns the sign of its determinant.
    """
    sign = Variable(1.0)
    for k in span(size):
        best, largest = Variable(k), Variable(0.0)
        for row in span(size, start=k):
            with when((entry := apply("abs", matrix[position(row, k, size)])) > largest):
                best.set(row)
                largest.set(entry)
        swaps[k] = best
        own, chosen = matrix + position(k, 0, size), matrix + position(best, 0, size)
        factor = 1 / chosen[k * LANES]
        sign.set(where(factor < 0, -sign, sign) * where(best.equals(k), 1.0, -1.0))
        chosen[k * LANES] = 1.0
        for column in span(size):
            pivot_row[column] = factor * chosen[column * LANES]
            chosen[column * LANES] = own[column * LANES]
        _eliminate(matrix, pivot_row, k, size, 0, clearing=True)
        for column in span(size):
            own[column * LANES] = pivot_row[column]
    for back in span(size):
        k = size - 1 - back
        for row in span(size, step=LANES):
            panel, other = matrix + row * size, swaps[k] * LANES
            panel.lanes[k * LANES], panel.lanes[other] = panel.lanes[other], panel.lanes[k * LANES]
    return sign.get()


@routine
def is_definite(matrix: Value, size: Value, pivot_row: Value) -> Value | bool:
    """Of a symmetric matrix, which is lost. A material with next to no capacity leaves it barely so, and passes."""
    shift = Variable(0.0)
    for k in span(size):
        shift.set(greater(shift, _BARELY_DEFINITE * matrix[position(k, k, size)]))
    for k in span(size):
        own = matrix + position(k, 0, size)
        pivot = own[k * LANES] + shift
        give_if(~(pivot > 0), False)
        factor = 1 / pivot
        for column in span(size, start=k + 1):
            pivot_row[column] = factor * own[column * LANES]
        _eliminate(matrix, pivot_row, k, size, k + 1, clearing=False)
    return True


@routine
def copy_exactly(result: Value, values: Value, count: Value) -> None:
    """For arrays that are not padded to whole lanes."""
    for at in span(count):
        result[at] = values[at]
