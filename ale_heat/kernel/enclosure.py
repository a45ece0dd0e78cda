"""The kernel's code for an enclosure. Its radiosity J is interpolated from a few points.

There J = emission + (1 − ε) G. The irradiation G and the heat that the body gets are linear in J, by matrices that
depend on the shape alone.
"""

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.jit.dense import add, add_outer_products, clear, in_panels, invert, multiply, position
from ale_heat.jit.graph import Stage
from ale_heat.jit.machine import padded
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import LANES, Operand, Value, Variable, apply, number, reals, span, when, where
from ale_heat.kernel.sampling import entry_slopes, segment
from ale_heat.kernel.tables import Grid, interpolate, knot_data
from ale_heat.modelfile.enclosure import readings_of
from ale_heat.modelfile.reduction import Reduction, Sizes, flow_outputs
from ale_heat.timeline.rows import recorded_scalars, row_width

# A closed cavity that reflects all has no single irradiation. This much is absorbed.
_LEAST_EMISSIVITY = 1e-10


def enclosure_data(reduction: Reduction, sizes: Sizes, index: int, mix: Floats, rows: int) -> Data:
    """At each position, one matrix on the sampled J: the residual's rows, then G at the points, then the readings."""
    case = reduction.case
    name, tests = case.radiation(index).name, sizes.modes + len(flow_outputs(case))
    points, first = sizes.points[name], reduction.modes + len(flow_outputs(case))
    modes, readings = reduction.expansions[name].projected_modes[: len(points)], len(readings_of(case))
    columns = np.r_[: sizes.modes, reduction.modes : first, first + readings + points, first : first + readings]
    places = np.r_[:tests, rows : rows + len(points), rows + padded(len(points)) + np.arange(readings)]
    matrices = np.zeros((modes.shape[1], rows + padded(len(points)) + padded(readings), len(points)))
    matrices[:, places] = np.tensordot(modes[..., columns], mix, (0, 0))
    matrices[:, :tests] *= -1
    return knot_data(name, reduction.shape_knots[index]) | {
        (name, "table"): in_panels(matrices),
        (name, "length"): matrices[0].size,
        (name, "padded"): padded(len(points)),
    }


class Enclosure:
    def __init__(self, case: Case, index: int) -> None:
        self._case, self._name, self._emissivity = case, case.radiation(index).name, case.emissivity(index)
        self._grid = Grid(self._name, case.enclosures[index].coordinates, 1)
        self._stage = Stage.STEP if any(each.formula.timed for each in self._grid.coordinates) else Stage.RUN
        # Its sampled quantities that depend on u.
        self.nonlinear = [self._name, *[self._emissivity.name] * self._emissivity.nonlinear]

    def _count(self) -> Value:
        return number(("count", self._name))

    def _vector(self, name: str) -> Value:
        return working((self._name, name), number((self._name, "padded")))

    def _square(self) -> Value:
        return working((self._name, "inverse"), number((self._name, "padded")) * self._count())

    def _is_inverted(self) -> Value:
        return working((self._name, "is inverted"), 1)

    def _matrix(self, first_row: Operand = 0) -> Value:
        """The table's matrix at the present position, from this row on."""
        here = working((self._name, "here"), number((self._name, "length"))) if self._grid.coordinates else None
        return (reals((self._name, "table")) if here is None else here) + first_row * self._count()

    def run(self, stage: Stage) -> None:
        if stage == self._stage:
            self._is_inverted()[0] = 0.0
            if self._grid.coordinates:
                self._grid.locate(recorded_scalars(self._case, working("row", row_width(self._case))))
                table, length = reals((self._name, "table")), number((self._name, "length"))
                interpolate(self._matrix(), table, length, *self._grid.stencil())

    def _invert(self) -> None:
        """1 − (1 − ε) G/J at the points, unless neither the shape nor the emissivity has changed."""
        count, reflectivity, inverse = self._count(), self._vector("reflectivity"), self._square()
        is_due, emissivity = Variable(~self._is_inverted()[0].equals(1.0)), segment(self._emissivity.name)[0]
        for point in span(count):
            own = 1 - where(apply("abs", emissivity[point]) < _LEAST_EMISSIVITY, _LEAST_EMISSIVITY, emissivity[point])
            is_due.set(is_due | ~own.equals(reflectivity[point]))
            reflectivity[point] = own
        with when(is_due):
            irradiation = self._matrix(number("rows"))
            for row in span(count, step=LANES):
                for column in span(count):
                    at = row * count + column * LANES
                    inverse.lanes[at] = -reflectivity.lanes[row] * irradiation.lanes[at]
            for point in span(count):
                inverse[position(point, point, count)] += 1.0
            invert(inverse, count, self._vector("pivots"), working((self._name, "swaps"), count, integers=True))
            self._is_inverted()[0] = 1.0

    def add_residual(self, residual: Value) -> None:
        """The sampled entries must be those of the state."""
        count, negative, radiosity = self._count(), self._vector("minus radiosity"), self._vector("radiosity")
        self._invert()
        multiply(negative, self._square(), segment(self._name)[0], count, count)  # the entries are minus the emission
        clear(radiosity, count)
        add(radiosity, -1.0, negative, count)
        multiply(residual, self._matrix(), radiosity, number("rows"), count, adding=True)

    def add_jacobian(self, jacobian: Value) -> None:
        """At the state of the latest residual. `slopes` must hold the entries' derivatives, and is overwritten."""
        count, stride = self._count(), number("stride")
        slopes, *of_emissivity = (
            entry_slopes() + (number(("first", each)) - number("first nonlinear")) * stride for each in self.nonlinear
        )
        for others in of_emissivity:
            irradiation = self._vector("irradiation")
            multiply(irradiation, self._matrix(number("rows")), self._vector("radiosity"), count, count)
            for point in span(count):
                add(slopes + point * stride, irradiation[point], others + point * stride, stride)
        clear(changes := working((self._name, "changes"), count * stride), count * stride)
        for point in span(count):
            for other in span(count):
                factor = -self._square()[position(point, other, count)]
                add(changes + point * stride, factor, slopes + other * stride, stride)
        add_outer_products(jacobian, self._matrix(), count, LANES, changes, count, number("rows"), number("width"))

    def reading(self, which: int | str) -> Value:
        """At the state of the latest residual: the heat into a boundary, or the share of a flow between regions."""
        count, total = self._count(), Variable(0.0)
        matrix, row = (
            self._matrix(number("rows") + number((self._name, "padded"))),
            readings_of(self._case).index(which),
        )
        for point in span(count):
            total += matrix[(row // LANES * count + point) * LANES + row % LANES] * self._vector("radiosity")[point]
        return total.get()
