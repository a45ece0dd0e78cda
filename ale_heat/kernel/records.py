"""The kernel's code that fills a step's record: its time and Δt, the outputs, the entries of `volume`, and the
state. With a feedback loop, it ends with the row's `solved_columns`."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ale_heat.case.case import Case
from ale_heat.case.operators import ForGauge, InEnclosure
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.jit.dense import copy, copy_exactly, multiply
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import Operand, Value, Variable, constants, greater, lesser, number, reals, routine, span
from ale_heat.kernel.enclosure import Enclosure
from ale_heat.kernel.enthalpy import Enthalpy
from ale_heat.kernel.extremes import extreme
from ale_heat.kernel.history import corrects, state_vector
from ale_heat.kernel.interfaces import interface_flow
from ale_heat.kernel.points import FixedPoints
from ale_heat.kernel.sampling import Sampling, all_entries, segment
from ale_heat.modelfile.reduction import flow_outputs
from ale_heat.timeline.derived import commit_derived, derive
from ale_heat.timeline.derived_defects import Corrections, integrates_flows
from ale_heat.timeline.rows import DT, TIME, row_width, solved_columns

# A record starts as a row does, with TIME and DT. The outputs follow.
OUTPUTS = 2


class Records:
    """`of_state` samples what the outputs need of the solution, beyond what its step has sampled."""

    def __init__(
        self, case: Case, fixed_points: FixedPoints, of_state: Sampling, enthalpies: Sequence[Enthalpy]
    ) -> None:
        self._case, self._fixed_points, self._of_state, self._enthalpies = case, fixed_points, of_state, enthalpies
        self._solved_columns = np.array(solved_columns(case), dtype=np.int32)

    def volumes(self, record: Value) -> Value:
        return record + OUTPUTS + len(self._case.outputs)

    def state(self, record: Value) -> Value:
        return self.volumes(record) + number(("count", "volume"))

    def measured(self, record: Value) -> Value:
        """The outputs before any is derived. Only a case that `integrates_flows` has them."""
        return self.state(record) + number("stride")

    def _solved(self, record: Value) -> Iterator[tuple[Value, Value]]:
        """A loop over the solved columns: each one's place in the record, and in a row."""
        count = len(self._solved_columns)
        for index in span(count) if count else ():
            column = constants("solved columns", self._solved_columns, integers=True)[index]
            yield record + (number("record") - count + index), column

    def load_loop(self, row: Value, record: Value) -> None:
        """Gives a row the loop's solution of a record."""
        for place, column in self._solved(record):
            row[column] = place[0]

    def own_row(self, row: Value) -> Value:
        """A copy for the loop's variables, since solves share their rows."""
        copy_exactly(own := working("closed row", row_width(self._case)), row, row_width(self._case))
        return own

    def measure_gauges(self, result: Value) -> None:
        """After `measure`."""
        for index, gauge in enumerate(self._case.feedback.gauges):
            purpose = self._case.operators[gauge.operator].purpose
            if isinstance(purpose, InEnclosure):
                result[index] = Enclosure(self._case, purpose.index).reading(gauge.boundary or 0)
                continue
            assert isinstance(purpose, ForGauge)
            values = "readings" if gauge.of_u else "totals"
            result[index] = self._weighted(values, purpose.name, gauge.operator, all_entries())

    def flow_corrections(self) -> Value:
        """As `Corrections` has them."""
        return working("flow corrections", 3 * len(self._case.outputs))

    def _read(self) -> None:
        multiply(
            self._readings(), reals("functionals"), state_vector("state"), number("functional rows"), number("width")
        )

    def measure_flows(self, result: Value, entries: Value, weights: Value) -> None:
        """At `state`, whose residual is known. `result` has a place for each output."""
        self._read()
        for index, (name, output) in enumerate(self._case.outputs.items()):
            if output.kind == "heat_flow":
                result[index] = self._output(name, entries, weights, 0, solved=True)

    @staticmethod
    def _readings() -> Value:
        """The linear functionals of the state: for outputs, and for the range of u."""
        return working("readings", number("functional rows"))

    def fill(self, record: Value, row: Value, entries: Value, weights: Value, slot: Operand, solved: bool) -> None:
        self.measure(record, entries, weights, slot, solved=solved)
        self.complete(record, row, entries)

    @routine
    def measure(
        self, record: Value, entries: Value, weights: Value, slot: Value, solved: bool, extremes: bool = True
    ) -> None:
        """The outputs of `state`, before any is derived. The initial one was not `solved`."""
        self._read()
        if (sampling := self._of_state).stages:
            sampling.take_state(reals((sampling.nodes, "basis")), state_vector("state"))
        for index, (name, output) in enumerate(self._case.outputs.items()):
            is_left_out = output.kind in ("max", "min") and not extremes
            record[OUTPUTS + index] = math.nan if is_left_out else self._output(name, entries, weights, slot, solved)

    def measure_extremes(self, record: Value) -> None:
        for index, (name, output) in enumerate(self._case.outputs.items()):
            if output.kind in ("max", "min"):
                record[OUTPUTS + index] = extreme(self._case, name)

    @routine
    def complete(self, record: Value, row: Value, entries: Value) -> None:
        state, width, count = state_vector("state"), number("width"), len(self._case.outputs)
        record[TIME], record[DT] = row[TIME], row[DT]
        if integrates_flows(self._case):
            copy_exactly(self.measured(record), record + OUTPUTS, count)
        derive(self._case, record + OUTPUTS, row, Corrections(corrects(), self.flow_corrections()))
        copy_exactly(self.volumes(record), entries + number(("first", "volume")), number(("count", "volume")))
        copy(self.state(record), state, width)
        for place, column in self._solved(record):
            place[0] = row[column]

    def reset(self) -> None:
        seen = persistent("u range", 2)
        seen[0], seen[1] = math.inf, -math.inf

    def commit(self) -> None:
        """Take the latest record into the running outputs, and into a nonlinear model's range of u."""
        commit_derived(self._case)
        if self._case.learns_from_u:
            seen, readings = reals("u range"), self._readings() + number(("row", "range nodes", "u"))
            for node in span(number("range nodes")):
                seen[0], seen[1] = lesser(seen[0], readings[node]), greater(seen[1], readings[node])

    def _output(self, name: str, entries: Value, weights: Value, slot: Operand, solved: bool) -> Operand:
        output = self._case.outputs[name]
        if name in self._fixed_points.points:
            return self._fixed_points.value(name, slot)
        if output.point:
            return self._readings()[number(("row", name))]
        if output.kind in ("max", "min"):
            return extreme(self._case, name)
        if output.formula:
            return math.nan
        if output.where:
            return segment(next(key for key, own in cut_outputs(self._case).items() if own == name))[0][0]
        if output.kind != "heat_flow":
            place = self._case.weighted(name) or ("surface" if output.on_facets else "volume")
            integrand = self._case.integrand_of(name)
            total = self._weighted(
                "totals" if integrand or output.kind == "size" else "readings", name, integrand or place, entries
            )
            return total / self._weighted("totals", name, place, entries) if output.kind == "mean" else total
        if not solved:
            return math.nan
        if output.between:
            radiated = (Enclosure(self._case, index).reading(name) for index in range(len(self._case.enclosures)))
            return sum(radiated, interface_flow(self._case, name, entries, weights, self._enthalpies))
        # Through `value` boundaries, the residual tested with their shares; through the others, their own terms.
        flow = reals("residual")[number("modes") + flow_outputs(self._case).index(name)]
        for operator in self._case.heat_flow_terms(name):
            sign, values = (1.0, "totals") if operator.kind.is_load else (-1.0, "readings")
            flow += sign * self._weighted(values, name, operator.name, entries)
        return flow

    def _weighted(self, values: str, name: str, quantity: str, entries: Value) -> Value:
        total, own = Variable(0.0), reals(values) + number(("row", name, quantity))
        for index in span(number(("count", quantity))):
            total += entries[number(("first", quantity)) + index] * own[index]
        return total.get()
