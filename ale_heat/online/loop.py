"""The compiled time loop of a linear reduced model."""

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.compiled import compiled
from ale_heat.discrete.stepping import EXTRAPOLATION

# A step ends when its error is below this share of the coefficients' norm.
_ACCURACY = 1e-10
# The matrices of this many steps are formed together, and still fit in the cache.
_BLOCK = 8


@compiled
def _multiply(matrix: Floats, vector: Floats, result: Floats) -> None:
    """Four rows at a time, which share the loads of the vector."""
    rows, size = matrix.shape
    for i in range(0, rows - 3, 4):
        a = b = c = d = 0.0
        for j in range(size):
            a += matrix[i, j] * vector[j]
            b += matrix[i + 1, j] * vector[j]
            c += matrix[i + 2, j] * vector[j]
            d += matrix[i + 3, j] * vector[j]
        result[i], result[i + 1], result[i + 2], result[i + 3] = a, b, c, d
    for i in range(rows - rows % 4, rows):
        a = 0.0
        for j in range(size):
            a += matrix[i, j] * vector[j]
        result[i] = a


@compiled
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _invert(matrix: Floats, inverse: Floats) -> None:
    """Gauss-Jordan elimination with partial pivoting. A singular matrix gives NaN."""
    size = len(matrix)
    swaps, pivot_row = np.empty(size, dtype=np.intp), np.empty(size)
    for i in range(size):
        for j in range(size):
            inverse[i, j] = matrix[i, j]
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(inverse[i, k]) > abs(inverse[best, k]):
                best = i
        swaps[k] = best
        scale = 1 / inverse[best, k]
        inverse[best, k] = 1.0
        for j in range(size):
            pivot_row[j] = inverse[best, j] * scale
        for j in range(size):
            inverse[best, j] = inverse[k, j]
        for i in range(size):
            factor = inverse[i, k]
            inverse[i, k] = 0.0
            for j in range(size):
                inverse[i, j] -= factor * pivot_row[j]
        for j in range(size):
            inverse[k, j] = pivot_row[j]
    for k in range(size - 1, -1, -1):
        if swaps[k] != k:
            for i in range(size):
                inverse[i, k], inverse[i, swaps[k]] = inverse[i, swaps[k]], inverse[i, k]


@compiled
def is_definite(matrix: Floats) -> bool:
    """By a Cholesky factorisation. A material with next to no capacity leaves it barely so, and passes."""
    size, shift = len(matrix), 0.0
    for i in range(size):
        shift = max(shift, 1e-6 * matrix[i, i])
    lower, row, products = np.zeros((size, size)), np.zeros(size), np.empty(size)
    for j in range(size):
        for k in range(j):
            row[k] = lower[j, k]
        _multiply(lower[j:], row, products)
        pivot = matrix[j, j] + shift - products[0]
        if not pivot > 0:
            return False
        scale = 1 / np.sqrt(pivot)
        for i in range(j + 1, size):
            lower[i, j] = (matrix[j, i] - products[i - j]) * scale
    return True


@compiled
def _refine(matrix: Floats, inverse: Floats, right: Floats, state: Floats, work: Floats, most: int) -> int:
    """Richardson's iteration with an approximate inverse. Returns the iterations, or 0 if it is too slow."""
    residual, change, previous = work[0], work[1], 0.0
    for iteration in range(1, most + 1):
        _multiply(matrix, state, residual)
        for i in range(len(state)):
            residual[i] = right[i] - residual[i]
        _multiply(inverse, residual, change)
        size = _dot(change, change)
        rate = 1.0 if iteration == 1 else size / previous
        if iteration > 1 and not rate < 0.25:
            return 0
        for i in range(len(state)):
            state[i] += change[i]
        if size * rate <= _ACCURACY**2 * _dot(state, state):
            return iteration
        previous = size
    return 0


@compiled
def march(pieces: Floats, amplitudes: Floats, masses: int, weights: Floats, loads: Floats, states: Floats) -> int:
    """Fill states [time, mode] from the third row on; the rows before it hold the past.

    The first `masses` of pieces [piece, mode²] make up M. Row i of `amplitudes`, `weights` and `loads`
    belongs to state i + 2, and `amplitudes` has one row if no matrix changes. Returns the first row
    at which M is not definite, or -1.
    """
    count, size, constant = len(loads), states.shape[1], len(amplitudes) == 1
    block = 1 if constant else _BLOCK
    system_block, mass_block = np.empty((block, size * size)), np.empty((block, size * size))
    systems, mass_matrices = system_block.reshape(block, size, size), mass_block.reshape(block, size, size)
    inverse, work, right, past = np.empty((size, size)), np.empty((2, size)), np.empty(size), np.empty(size)
    scaled, plain = np.zeros((block, len(pieces))), np.zeros((block, masses))
    # An inverse costs as much as about this many iterations.
    patience = 0.5 * size + 4
    fewest, wasted = 100, 0.0
    for step in range(count):
        now, slot = step + 2, step % block
        renew = step == 0 or weights[step, 0] != weights[step - 1, 0]
        if renew if constant else slot == 0:
            for row in range(min(block, count - step)):
                source = 0 if constant else step + row
                for piece in range(len(pieces)):
                    scaled[row, piece] = amplitudes[source, piece]
                for piece in range(masses):
                    plain[row, piece] = amplitudes[source, piece]
                    scaled[row, piece] *= weights[step + row, 0]
            np.dot(scaled, pieces, system_block)
            np.dot(plain, pieces[:masses], mass_block)
        system, mass, state = systems[slot], mass_matrices[slot], states[now]

        for i in range(size):
            past[i] = weights[step, 1] * states[now - 1, i] + weights[step, 2] * states[now - 2, i]
        _multiply(mass, past, right)
        if (renew or _dot(past, right) < 0) and not is_definite(mass):
            return step
        for i in range(size):
            right[i] = loads[step, i] - right[i]

        iterations = 0
        if not (constant or renew):
            if slot == 0 and wasted > patience:
                # From the block's end: an inverse serves the steps on both sides of its own.
                _invert(systems[min(block, count - step) - 1], inverse)
                fewest, wasted = 100, 0.0
                if not is_definite(mass):
                    return step
            order = min(step + 1, len(EXTRAPOLATION))
            for i in range(size):
                state[i] = 0.0
            for back in range(order):
                for i in range(size):
                    state[i] += EXTRAPOLATION[order - 1, back] * states[now - 1 - back, i]
            iterations = _refine(system, inverse, right, state, work, 20)
            fewest = min(fewest, iterations)
            wasted += iterations - min(fewest, 3)
        if iterations == 0:
            if renew or not constant:
                if not (renew or is_definite(mass)):
                    return step
                _invert(system, inverse)
                fewest, wasted = 100, 0.0
            _multiply(inverse, right, state)
    return -1
