"""The kernel's code for the operators of sliding contacts, which it interpolates in tables over their positions."""

import itertools
import math
from collections.abc import Iterator, Sequence

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.operators import Operator
from ale_heat.case.sliding import sliding_plan
from ale_heat.jit.dense import add, clear, dot
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.machine import aligned_zeros, padded
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import Operand, Value, apply, greater, number, reals, span
from ale_heat.kernel.history import state_vector
from ale_heat.kernel.low_rank import LowRankMatrix, low_rank_data
from ale_heat.kernel.tables import Grid, interpolate, knot_data
from ale_heat.modelfile.reduction import Reduction, Sizes
from ale_heat.modelfile.sliding import DEGREE
from ale_heat.timeline.rows import recorded_scalars, row_width

# A factor's derivative by u is the difference over this share of u.
_NUDGE = 1e-6


def sliding_data(reduction: Reduction, sizes: Sizes, rows: int) -> Data:
    tables, data = reduction.sliding.with_modes(reduction.case, lambda name: len(sizes.points[name])), Data()
    for contact, knots in enumerate(tables.knots):
        data |= knot_data(contact, knots)
    readings = [each[..., reduction.columns(sizes)] for each in tables.readings]
    for kind, arrays in (("amplitudes", tables.amplitudes), ("means", tables.means), ("patch readings", readings)):
        for index, array in enumerate(arrays):
            table = data[kind, index] = _padded(array)
            data |= {(kind, index, "patches"): array.shape[1], (kind, index, "row"): padded(array.shape[-1])}
            data[kind, index, "length"] = table.size // len(array)
    for index, low_rank in enumerate(tables.low_rank):
        data |= low_rank_data(index, low_rank, reduction, sizes, rows)
    return data


def _padded(array: Floats) -> Floats:
    shape = (*array.shape[:-1], padded(array.shape[-1]))
    (table := aligned_zeros(math.prod(shape)).reshape(shape))[..., : array.shape[-1]] = array
    return table


def _here(kind: str, index: int) -> Value:
    """A table's row at the present position."""
    return working((kind, index, "here"), number((kind, index, "length")))


def _patch_count(component: int) -> Value:
    return number(("amplitudes", component, "patches"))


class SlidingEntries:
    """For some of a case's operators. Outside a table, they are NaN."""

    def __init__(self, case: Case, operators: Sequence[Operator]) -> None:
        self._case, self._plan, names = case, sliding_plan(case), {each.name for each in operators}
        self._components = {at: each for at, each in enumerate(self._plan.components) if each.operator in names}
        self._patched = {each.patched: each.contact for each in self._components.values() if each.patched is not None}
        self._low_rank = {at: each for at, each in enumerate(self._plan.low_rank) if each[0] in names}

    def _scalars(self) -> dict[str, Operand]:
        case = self._case
        sizes = {name: working("sizes", len(case.sizes))[at] for at, name in enumerate(case.sizes)}
        return recorded_scalars(case, working("row", row_width(case))) | sizes

    def _grid(self, contact: int) -> Grid:
        return Grid(contact, self._case.contacts[contact].coordinates, DEGREE)

    def interpolate(self) -> None:
        tables = [(each.contact, "amplitudes", at) for at, each in self._components.items()]
        tables += [(contact, kind, at) for at, contact in self._patched.items() for kind in ("means", "patch readings")]
        for contact in sorted({each for each, _, _ in tables}):
            self._grid(contact).locate(self._scalars())
        for contact, kind, at in tables:
            interpolate(
                _here(kind, at), reals((kind, at)), number((kind, at, "length")), *self._grid(contact).stencil()
            )

    def _temperatures(self, patched: int) -> tuple[Value, Value]:
        """[patch, temperature], and their number."""
        count = number(("patch readings", patched, "patches")) * len(self._plan.patched[patched].temperatures)
        return working(("patch temperatures", patched), count), count

    def read(self, state: Value) -> None:
        for patched in (each for each in self._patched if self._plan.patched[each].temperatures):
            (values, count), stride = self._temperatures(patched), number("stride")
            for at in span(count):
                values[at] = dot(_here("patch readings", patched) + at * stride, state, number("width"))

    def _patches(self, component: int) -> Iterator[tuple[Value, dict[str, Operand]]]:
        """A loop over a component's patches, with the variables of each."""
        for patch in span(_patch_count(component)):
            variables = self._scalars()
            if (at := self._components[component].patched) is not None:
                own, means = self._plan.patched[at], _here("means", at) + patch * number(("means", at, "row"))
                variables |= {name: means[k] for k, name in enumerate(own.variables)}
                for k, name in enumerate(own.temperatures):
                    variables[name] = self._temperatures(at)[0][patch * len(own.temperatures) + k]
            yield patch, variables

    def _gradients(self, component: int) -> Iterator[tuple[Value, Value, Value]]:
        """A loop over the patches and the temperatures in a component's factor: the patch, the factor's slope, and the
        reading of the state that gives that temperature."""
        factor, at = self._components[component].factor, self._components[component].patched
        temperatures = () if at is None else self._plan.patched[at].temperatures
        for k, name in (pair for pair in enumerate(temperatures) if pair[1] in factor.names):
            assert at is not None
            for patch, variables in self._patches(component):
                step = _NUDGE * greater(apply("abs", variables[name]), _NUDGE)
                high, low = (factor(variables | {name: each + variables[name]}, RECORDED) for each in (step, -step))
                reading = _here("patch readings", at) + (patch * len(temperatures) + k) * number("stride")
                yield patch, RECORDED["finite_or_zero"]((high - low) / (2 * step)), reading

    def _amplitudes(self, component: int, patch: Value) -> Value:
        return _here("amplitudes", component) + patch * number(("amplitudes", component, "row"))

    def _by_modes(self, name: str) -> list[int]:
        is_low_rank = any(own == name for own, _ in self._low_rank.values())
        return [at for at, each in self._components.items() if each.operator == name and not is_low_rank]

    def _matrix(self, index: int) -> tuple[LowRankMatrix, dict[int, Operand]]:
        """With the first owner of each of its components."""
        components = self._plan.components_of(*self._low_rank[index])
        *firsts, count = itertools.accumulate((1 + _patch_count(each) for each in components), initial=0)
        matrix = LowRankMatrix(index, self._grid(self._low_rank[index][1]).stencil(), count)
        return matrix, dict(zip(components, firsts, strict=True))

    def add_entries(self, name: str, entries: Value, count: Value) -> None:
        """An operator of low rank has none. Its factors are brought up to date."""
        for component in self._by_modes(name):
            for patch, variables in self._patches(component):
                factor = self._components[component].factor(variables, RECORDED)
                for mode in span(count):
                    entries[mode] += self._amplitudes(component, patch)[mode] * factor
        for matrix, firsts in (self._matrix(at) for at, (own, _) in self._low_rank.items() if own == name):
            for component, first in firsts.items():
                own, patches = matrix.factors() + first, _patch_count(component)
                own[0] = 0.0
                for patch, variables in self._patches(component):
                    own[1 + patch] = self._components[component].factor(variables, RECORDED)
                    own[0] += own[1 + patch] / (1.0 * patches)
                for patch in span(patches):
                    own[1 + patch] -= own[0]
            matrix.weigh()

    def add_slopes(self, name: str, slopes: Value) -> None:
        """To the entries' derivatives [entry, column] by the state."""
        for component in self._by_modes(name):
            for patch, slope, reading in self._gradients(component):
                for mode in span(number(("count", name))):
                    factor = slope * self._amplitudes(component, patch)[mode]
                    add(slopes + mode * number("stride"), factor, reading, number("stride"))

    def add_products(self, residual: Value, state: Value) -> None:
        """Adds the matrices of low rank times a state."""
        for index in self._low_rank:
            self._matrix(index)[0].add_product(residual, state)

    def add_matrices(self, jacobian: Value, newton: bool) -> None:
        """Adds the matrices of low rank; and with `newton`, what their factors' dependence on `state` adds."""
        stride = number("stride")
        for index, (name, _) in self._low_rank.items():
            (matrix, firsts), has_slopes = self._matrix(index), newton and self._case.operators[name].nonlinear
            if has_slopes:
                clear(matrix.gradients(), matrix.owners * stride)
            for component, first in firsts.items() if has_slopes else ():
                mean, patches = matrix.gradients() + first * stride, _patch_count(component)
                for patch, slope, reading in self._gradients(component):
                    add(mean + (1 + patch) * stride, slope, reading, stride)
                    add(mean, slope / (1.0 * patches), reading, stride)
                for patch in span(patches):
                    add(mean + (1 + patch) * stride, -1.0, mean, stride)
            matrix.add_to(jacobian, state_vector("state") if has_slopes else None)
