"""The kernel's code for the operators of sliding contacts: their entries are amplitudes, interpolated in tables."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.operators import Operator
from ale_heat.case.sliding import Component, sliding_plan
from ale_heat.jit.dense import add, clear, dot
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.lookup import passed
from ale_heat.jit.machine import aligned_zeros, padded
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import Operand, Value, apply, greater, lesser, number, reals, routine, span, where
from ale_heat.modelfile.reduction import Reduction, Sizes
from ale_heat.modelfile.sliding import DEGREE
from ale_heat.timeline.rows import recorded_scalars, row_width

# A factor's derivative by u is the difference over this share of u.
_NUDGE = 1e-6


def sliding_data(reduction: Reduction, sizes: Sizes, columns: Ints) -> Data:
    tables, data = reduction.sliding.with_modes(reduction.case, lambda name: len(sizes.points[name])), Data()
    for contact, knots in enumerate(tables.knots):
        for axis, own in enumerate(knots):
            data |= {("knots", contact, axis): np.ascontiguousarray(own), ("intervals", contact, axis): len(own) - 1}
    readings = [each[..., columns] for each in tables.readings]
    for kind, arrays in (("amplitudes", tables.amplitudes), ("means", tables.means), ("patch readings", readings)):
        for index, array in enumerate(arrays):
            table = data[kind, index] = _padded(array)
            data |= {(kind, index, "patches"): array.shape[1], (kind, index, "row"): padded(array.shape[-1])}
            data[kind, index, "length"] = table.size // len(array)
    return data


def _padded(array: Floats) -> Floats:
    shape = (*array.shape[:-1], padded(array.shape[-1]))
    (table := aligned_zeros(math.prod(shape)).reshape(shape))[..., : array.shape[-1]] = array
    return table


def _here(kind: str, index: int) -> Value:
    """A table's row at the present position."""
    return working((kind, index, "here"), number((kind, index, "length")))


@routine
def _interpolate(result: Value, table: Value, length: Value, places: Value, weights: Value, count: Value) -> None:
    clear(result, length)
    for at in span(count):
        add(result, weights[at], table + places[at] * length, length)


class SlidingEntries:
    """For some of a case's operators. Outside a table, their entries are NaN."""

    def __init__(self, case: Case, operators: Sequence[Operator]) -> None:
        self._case, self._plan, names = case, sliding_plan(case), {each.name for each in operators}
        self._components = {at: each for at, each in enumerate(self._plan.components) if each.operator in names}
        self._patched = {each.patched: each.contact for each in self._components.values() if each.patched is not None}

    def _scalars(self) -> dict[str, Operand]:
        case = self._case
        sizes = {name: working("sizes", len(case.sizes)) + at for at, name in enumerate(case.sizes)}
        return recorded_scalars(case, working("row", row_width(case))) | {name: each[0] for name, each in sizes.items()}

    def interpolate(self) -> None:
        tables: list[tuple[int, str, int]] = [(each.contact, "amplitudes", at) for at, each in self._components.items()]
        tables += [(contact, kind, at) for at, contact in self._patched.items() for kind in ("means", "patch readings")]
        for contact in sorted({each for each, *_ in tables}):
            stencil = self._stencil(contact)
            for kind, at in (rest for own, *rest in tables if own == contact):
                _interpolate(_here(kind, at), reals((kind, at)), number((kind, at, "length")), *stencil)

    def _stencil(self, contact: int) -> tuple[Value, Value, int]:
        """The positions around the present one, their weights, and their number."""
        scalars, along = self._scalars(), []
        for axis, coordinate in enumerate(self._case.contacts[contact].coordinates):
            knots, intervals = reals(("knots", contact, axis)), number(("intervals", contact, axis))
            value = apply("add", coordinate.formula(scalars, RECORDED), 0.0)
            if coordinate.is_angle:
                value = greater(knots[0], value - math.tau * apply("floor", (value - knots[0]) / math.tau))
            interval = passed(knots + 1, intervals - 1, value)
            share = (value - knots[interval]) / (knots[interval + 1] - knots[interval])
            share = where((share >= 0) & (share <= 1 + 1e-9), DEGREE * lesser(share, 1.0), math.nan)
            along.append(
                [(DEGREE * interval + at, DEGREE * intervals + 1, _lagrange(at, share)) for at in range(DEGREE + 1)]
            )
        count = (DEGREE + 1) ** len(along)
        places, weights = working(("stencil", contact), count, integers=True), working(("weights", contact), count)
        for at, corner in enumerate(itertools.product(*along)):
            place: Operand = 0
            for index, length, _ in corner:
                place = length * place + index
            places[at], weights[at] = place, math.prod((each for *_, each in corner), start=1.0)
        return places, weights, count

    def _temperatures(self, patched: int) -> tuple[Value, Value]:
        """[patch, temperature], and their number."""
        count = number(("patch readings", patched, "patches")) * len(self._plan.patched[patched].temperatures)
        return working(("patch temperatures", patched), count), count

    def read(self, state: Value) -> None:
        for patched in (each for each in self._patched if self._plan.patched[each].temperatures):
            (values, count), stride = self._temperatures(patched), number("stride")
            for at in span(count):
                values[at] = dot(_here("patch readings", patched) + at * stride, state, number("width"))

    def _patches(self, name: str) -> Iterator[tuple[Component, Value, dict[str, Operand], Value]]:
        """A loop over an operator's components and their patches, with the patch's variables and amplitudes."""
        for index, component in (each for each in self._components.items() if each[1].operator == name):
            for patch in span(number(("amplitudes", index, "patches"))):
                variables = self._scalars()
                if (at := component.patched) is not None:
                    own = self._plan.patched[at]
                    means = _here("means", at) + patch * number(("means", at, "row"))
                    variables |= {each: means[k] for k, each in enumerate(own.variables)}
                    for k, each in enumerate(own.temperatures):
                        variables[each] = self._temperatures(at)[0][patch * len(own.temperatures) + k]
                yield (
                    component,
                    patch,
                    variables,
                    _here("amplitudes", index) + patch * number(("amplitudes", index, "row")),
                )

    def add_entries(self, name: str, entries: Value, count: Value) -> None:
        for component, _, variables, amplitudes in self._patches(name):
            factor = component.factor(variables, RECORDED)
            for mode in span(count):
                entries[mode] += amplitudes[mode] * factor

    def add_slopes(self, name: str, slopes: Value) -> None:
        """To the entries' derivatives [entry, column] by the state."""
        stride = number("stride")
        for component, patch, variables, amplitudes in self._patches(name):
            if (at := component.patched) is None:
                continue
            temperatures = self._plan.patched[at].temperatures
            for k, each in (pair for pair in enumerate(temperatures) if pair[1] in component.factor.names):
                step = _NUDGE * greater(apply("abs", variables[each]), _NUDGE)
                high, low = (
                    component.factor(variables | {each: own + variables[each]}, RECORDED) for own in (step, -step)
                )
                slope = RECORDED["finite_or_zero"]((high - low) / (2 * step))
                reading = _here("patch readings", at) + (patch * len(temperatures) + k) * stride
                for mode in span(number(("count", name))):
                    add(slopes + mode * stride, slope * amplitudes[mode], reading, stride)


def _lagrange(node: int, place: Value) -> Value:
    """The polynomial that is one at this whole number and zero at the others."""
    first, *others = ((place - other) * (1 / (node - other)) for other in range(DEGREE + 1) if other != node)
    return math.prod(others, start=first)
