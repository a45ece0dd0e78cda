"""The compiled time loop of a linear reduced model."""

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.compiled import compiled

# Up to this size, inverting at every step is about as fast as iterating, and exact.
_SMALL = 12
# The highest order of extrapolation, plus one.
DIFFERENCES = 8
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
def _refine(matrix: Floats, inverse: Floats, right: Floats, state: Floats, work: Floats, accuracy: float) -> int:
    """Richardson's iteration with an approximate inverse. Returns the iterations, or 0 if it is too slow."""
    residual, change, previous = work[0], work[1], 0.0
    for iteration in range(1, 30):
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
        if size * rate <= accuracy**2 * _dot(state, state):
            return iteration
        previous = size
    return 0


@compiled
def extrapolate(differences: Floats, known: int, latest: Floats, guess: Floats) -> None:
    """Take `latest` into the table of backward differences, and add up those that still shrink."""
    carried, shrinking, size = latest.copy(), True, np.inf
    for i in range(len(guess)):
        guess[i] = 0.0
    for order in range(min(known, len(differences))):
        row, previous = differences[order], size
        size = _dot(carried, carried) if order else np.inf
        shrinking = shrinking and size <= 0.5 * previous
        for i in range(len(guess)):
            guess[i] += carried[i] if shrinking else 0.0
            row[i], carried[i] = carried[i], carried[i] - row[i]


@compiled
def _mass_is_definite(pieces: Floats, amplitudes: Floats, masses: int, size: int) -> bool:
    mass = np.zeros((size, size))
    for piece in range(masses):
        for i in range(size):
            for j in range(size):
                mass[i, j] += amplitudes[piece] * pieces[piece, i * size + j]
    return is_definite(mass)


@compiled
def march(
    pieces: Floats, amplitudes: Floats, masses: int, weights: Floats, loads: Floats, states: Floats, accuracy: float
) -> int:
    """Fill states [time, mode] from the third row on, to a relative `accuracy`; the rows before hold the past.

    The first `masses` of pieces [piece, mode²] make up M. Row i of `amplitudes`, `weights` and `loads`
    belongs to state i + 2, and `amplitudes` has one row if no matrix changes. Returns the first row
    at which M is found not to be definite, or -1.
    """
    count, size, constant = len(loads), states.shape[1], len(amplitudes) == 1
    block = 1 if constant else _BLOCK
    flat, scaled = np.empty((block, size * size)), np.zeros((block, len(pieces)))
    systems, mass_rows = (flat.reshape(block, size, size), pieces.reshape(len(pieces) * size, size)[: masses * size])
    inverse, work, differences = np.empty((size, size)), np.empty((2, size)), np.zeros((DIFFERENCES, size))
    right, past, products = np.empty(size), np.empty(size), np.empty(masses * size)
    # An inverse costs about as much as `size` iterations.
    wasted = 0
    for step in range(count):
        now, slot, theta = step + 2, step % block, amplitudes[0 if constant else step]
        renew = step == 0 or weights[step, 0] != weights[step - 1, 0]
        if renew if constant else slot == 0:
            for row in range(min(block, count - step)):
                for piece in range(len(pieces)):
                    factor = weights[step + row, 0] if piece < masses else 1.0
                    scaled[row, piece] = factor * amplitudes[0 if constant else step + row, piece]
            np.dot(scaled, pieces, flat)

        for i in range(size):
            past[i] = weights[step, 1] * states[now - 1, i] + weights[step, 2] * states[now - 2, i]
            right[i] = 0.0
        _multiply(mass_rows, past, products)
        for piece in range(masses):
            for i in range(size):
                right[i] += theta[piece] * products[piece * size + i]
        suspect = _dot(past, right) < 0
        for i in range(size):
            right[i] = loads[step, i] - right[i]

        iterations, inverted = 0, False
        if not constant and size > _SMALL:
            extrapolate(differences, step + 1, states[now - 1], states[now])
            if step == 0 or (slot == 0 and wasted > 0.7 * size):
                # From the block's end: an inverse serves the steps on both sides of its own.
                _invert(systems[min(block, count - step) - 1], inverse)
                wasted, inverted = 0, True
            iterations = _refine(systems[slot], inverse, right, states[now], work, accuracy)
            wasted += max(iterations - 2, 0)
        if iterations == 0:
            if renew or not constant:
                _invert(systems[slot], inverse)
                wasted, inverted = 0, True
            _multiply(inverse, right, states[now])
        if (inverted or suspect) and not _mass_is_definite(pieces, theta, masses, size):
            return step
    return -1
