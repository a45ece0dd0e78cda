"""The kernel's code for the distance between the records of a model and of its richer model, in the error's norm."""

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.jit.dense import copy, dot, lower_panels
from ale_heat.jit.machine import aligned
from ale_heat.jit.memory import Data
from ale_heat.jit.trace import LANES, Value, Variable, lesser, number, reals, span, where
from ale_heat.kernel.history import state_vector


def norm_data(norm: Floats, mix: Floats) -> Data:
    """The arrays for the norm.

    They come from the mass matrices of the basis and of the constant 1, and from the map between entries and
    amplitudes.
    """
    panels = np.arange(width := norm.shape[1] - 1) // LANES
    # By symmetry, the part below the diagonal panels also stands for the part above them.
    masses = lower_panels(norm[:, :-1, :-1] * np.where(panels[:, None] > panels, 2, 1), width)
    return {
        "norms": len(norm),
        "norm mix": np.ascontiguousarray(mix[: len(norm)]),
        "norm masses": aligned(masses),
        "norm integrals": aligned(np.pad(norm[:, -1, :-1], ((0, 0), (0, -width % LANES)))),
        "norm sizes": norm[:, -1, -1].copy(),
    }


def own_column(column: Value, other_modes: Value) -> Value:
    """Where a smaller model's column lies in this system. Its modes, and those of its lifting, are the leading ones."""
    return where(column < other_modes, column, column - other_modes + number("modes"))


def add_up(sums: Value, record: Value, weight: Value, other: Value, other_modes: Value, other_width: Value) -> None:
    """Adds ∫1, ∫u, ∫u² and ∫(u − other)² to `sums`. `record` starts at the entries of `volume`; `other` is a state."""
    width, stride, entries = number("width"), number("stride"), number(("count", "volume"))
    field, difference = state_vector("trial"), state_vector("step")
    copy(field, record + entries, width)
    copy(difference, field, width)
    for column in span(other_width):
        difference[own_column(column, other_modes)] -= other[column]
    start = Variable(0)
    for mode in span(number("norms")):
        amplitude, squares = Variable(0.0), [Variable(0.0, "lanes") for _ in range(2)]
        for entry in span(entries):
            amplitude += weight * reals("norm mix")[mode * entries + entry] * record[entry]
        for row in span(width, step=LANES):
            panel, count = reals("norm masses") + start, lesser(width, row + LANES)
            products = [Variable(0.0, "lanes") for _ in squares]
            for column in span(count):
                masses = panel.lanes[column * LANES]
                for product, vector in zip(products, (field, difference), strict=True):
                    product.set(product + masses * vector[column])
            for square, product, vector in zip(squares, products, (field, difference), strict=True):
                square.set(square + product * vector.lanes[row])
            start += count * LANES
        integral = dot(reals("norm integrals") + mode * stride, field, width)
        for index, value in enumerate((reals("norm sizes")[mode], integral, *(each.sum() for each in squares))):
            sums[index] += amplitude * value
