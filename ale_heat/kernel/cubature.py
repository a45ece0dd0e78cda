"""The kernel's code for a matrix that is reduced by empirical cubature.

The sampled entries are those of the matrix assembled on the weighted cells. Each entry multiplies a projected mode of
rank one: the test functions' values times a reading of the state. The rows of a diffusion matrix add up to zero, so
only its off-diagonal entries are kept, and both factors are differences between two nodes.
"""

from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.jit.dense import add_outer_products, in_panels, multiply, scale
from ale_heat.jit.machine import aligned, padded
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import LANES, Operand, Value, number, reals, span, when
from ale_heat.kernel.sampling import entry_slopes, segment
from ale_heat.modelfile.reduction import Reduction, Sizes


class SampledCubature(NamedTuple):
    """`weights` has one for every cell of the mesh."""

    entries: Ints
    weights: Floats
    data: Data


def summed(reduction: Reduction, name: str, sizes: Sizes, rows: int) -> SampledCubature:
    cubature, points, space = reduction.cubatures[name], sizes.points[name], reduction.space
    by_differences = reduction.case.operators[name].integrand == "diffusion"
    weights = np.zeros(len(space.mesh.cells))
    weights[cubature.cells] = cubature.rule(points)
    nodes = space.cell_nodes[cubature.cells[points]].astype(np.int64)
    pairs = np.unique(nodes[:, :, None] * space.size + nodes[:, None, :])
    entries = np.column_stack(np.divmod(pairs, space.size))
    distinct, first = np.unique(nodes, return_index=True)
    trials = reduction.basis_at(distinct, reduction.columns(sizes))
    tests = np.hstack([trials[:, : sizes.modes], cubature.tests[points].reshape(nodes.size, -1)[first]])
    if by_differences:
        entries = entries[entries[:, 0] < entries[:, 1]]
    row, column = np.searchsorted(distinct, entries.T)
    acts, reads = tests[row], trials[column]
    if by_differences:
        acts, reads = acts - tests[column], reads - trials[row]
    width = reads.shape[1]
    data: Data = {
        ("acts", name): in_panels(np.pad(acts.T, ((0, rows - acts.shape[1]), (0, 0)))),
        ("reads", name): in_panels(reads),
        ("read rows", name): aligned(np.pad(reads, ((0, 0), (0, padded(width) - width)))),
        ("cubature entries", name): len(entries),
    }
    return SampledCubature(entries, weights, data)


def no_cubature(name: str) -> Data:
    """Empty arrays, for an operator that could be a cubature but is reduced by MDEIM."""
    return {(part, name): np.zeros(0) for part in ("acts", "reads", "read rows")} | {("cubature entries", name): 0}


def add_residual(name: str, vector: Value) -> None:
    """Adds the matrix times the state; for a mass matrix, times the state's rate."""
    (entries, _), count = segment(name), number(("cubature entries", name))
    read, products = working(("read", name), count), working("products", count)
    with when(count > 0):
        multiply(read, reals(("reads", name)), vector, count, number("width"))
        for entry in span(count):
            products[entry] = entries[entry] * read[entry]
        multiply(reals("residual"), reals(("acts", name)), products, number("rows"), count, adding=True)


def add_jacobian(name: str, weight: Operand, newton: bool) -> None:
    """Adds the Jacobian at the state of the latest residual.

    With `newton`, `slopes` must hold the entries' derivatives. It is overwritten in either case.
    """
    (entries, _), count, stride = segment(name), number(("cubature entries", name)), number("stride")
    slopes = entry_slopes() + (number(("first", name)) - number("first nonlinear")) * stride
    for entry in span(count):
        own = slopes + entry * stride
        if newton:
            scale(own, reals(("read", name))[entry], own, stride)
        scale(own, weight * entries[entry], reals(("read rows", name)) + entry * stride, stride, adding=newton)
    with when(count > 0):
        add_outer_products(
            reals("jacobian"), reals(("acts", name)), count, LANES, slopes, count, number("rows"), number("width")
        )
