"""The kernel's code that brings sampled entries up to date, stage by stage."""

from collections.abc import Iterable
from functools import cached_property

from ale_heat.case.case import Case
from ale_heat.discrete.space import Space
from ale_heat.jit.dense import add, clear, multiply
from ale_heat.jit.graph import Stage
from ale_heat.jit.memory import working
from ale_heat.jit.schedule import Schedule
from ale_heat.jit.trace import Value, ints, number, reals, routine, span
from ale_heat.kernel.entries import Entries, Quantity
from ale_heat.kernel.sliding import SlidingEntries


def all_entries() -> Value:
    return working("entries", number("all entries"))


def entry_slopes() -> Value:
    """[entry, column]: the derivatives by the state of the entries that depend on u."""
    return working("slopes", number("sloped") * number("stride"))


def segment(quantity: Quantity) -> tuple[Value, Value]:
    """A quantity's entries, and their number."""
    return all_entries() + number(("first", quantity)), number(("count", quantity))


@routine
def _collect(shares: Value, targets: Value, count: Value) -> None:
    for row in span(count):
        reals("entries")[targets[row]] += shares[row]


class Sampling(Entries):
    """A group of quantities that are updated together."""

    def __init__(self, case: Case, space: Space, quantities: Iterable[Quantity]) -> None:
        super().__init__(case, space, quantities)
        self.tables = SlidingEntries(case, self.sliding)
        # The vertices' displacements, which follow from those of the boundaries.
        self.shifts = [(kind, axis) for kind in ("shift", "rate") for axis in range(case.mesh.dimension)]
        self.shifts = [each for each in self.shifts if case.displaced and case.axis_motions[each[1]]]

    @cached_property
    def _schedule(self) -> Schedule:
        return self.schedule()

    def u(self) -> Value:
        """The values of u at the nodes of the reduced mesh."""
        return working((self.nodes, "u"), number(self.nodes))

    def take_state(self, basis: Value, state: Value) -> None:
        """Bring the entries that depend on u up to date. `basis` gives u at the nodes of the reduced mesh."""
        multiply(self.u(), basis, state, number(self.nodes), number("width"))
        self.tables.read(state)
        self.run(Stage.STATE)

    def run(self, stage: Stage) -> None:
        for kind, axis in self.shifts if stage == self.motion_stage else ():
            if self._schedule.reads((self.vertices, kind, axis)):
                samples, count = segment((kind, axis))
                shapes = reals((self.vertices, "shapes", axis))
                multiply(
                    working((self.vertices, kind, axis), number(self.vertices)),
                    shapes,
                    samples,
                    number(self.vertices),
                    count,
                )
        for name in (name for name, own in self.faults.items() if own == stage):
            working(name, 1)[0] = 0.0
        self._schedule.run(stage)
        for entries, count in (segment(quantity) for quantity, own in self.stages.items() if own == stage):
            for entry in span(count):
                entries[entry] = 0.0
        for part in (part for part in self.parts if self.stages[part.quantity] == stage):
            _collect(reals(part), ints((part, "targets")), number((part, "count")))
        if stage == self.motion_stage:
            self.tables.interpolate()
        for name in (each.name for each in self.sliding if self.stages[each.name] == stage):
            self.tables.add_entries(name, *segment(name))

    def find_slopes(self, quantities: Iterable[Quantity]) -> None:
        """Fills `slopes` [entry, column] with the derivatives of these entries by the state's coefficients."""
        self._schedule.run(Stage.SLOPE)
        stride, first = number("stride"), number("first nonlinear")
        clear(entry_slopes(), number("sloped") * stride)
        for name in (each.name for each in self.sliding if each.name in quantities):
            self.tables.add_slopes(name, entry_slopes() + (number(("first", name)) - first) * stride)
        for part in (part for part in self.parts if part.quantity in quantities and part.fields):
            for row in span(number((part, "count"))):
                own = reals("slopes") + (ints((part, "targets"))[row] - first) * stride
                for node in range(part.node_count):
                    basis = reals("node rows") + ints((part.rows, "node", node))[row] * stride
                    add(own, reals((part, node))[row], basis, stride)
