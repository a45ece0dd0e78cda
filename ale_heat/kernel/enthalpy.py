"""The kernel's code for the terms that act on enthalpies.

Each enthalpy is held as a vector: first the state times the least capacity, then the remainder of the enthalpy at the
sampled nodes or groups. The projected modes of its operators have one column for each element.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.kinds import MASS, TRANSPORT, Kind
from ale_heat.case.operators import OnEnthalpy, enthalpy_name
from ale_heat.discrete.antiderivative import Antiderivative
from ale_heat.jit.dense import add_outer_products, copy, in_panels, multiply, scale
from ale_heat.jit.graph import Stage
from ale_heat.jit.machine import aligned, padded
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import (
    LANES,
    Operand,
    Value,
    Variable,
    apply,
    give_if,
    leave_if,
    lesser,
    number,
    reals,
    routine,
    span,
    when,
    where,
)
from ale_heat.kernel.history import corrects, rate_shift
from ale_heat.kernel.sampling import Sampling, segment
from ale_heat.modelfile.reduction import Reduction, Sizes

# A slope below this share of the least capacity is left out of the Jacobian.
_NEGLIGIBLE = 1e-6
# The number of states whose enthalpy is cached.
_CACHED = 4


def enthalpy_data(reduction: Reduction, sizes: Sizes, projected_modes: Mapping[str, Floats], rows: int) -> Data:
    columns, data = reduction.columns(sizes), dict[Hashable, Any]()
    width = len(columns)
    for index, interpolant in enumerate(reduction.enthalpies):
        readers, amplitudes = interpolant.using(sizes.points[enthalpy_name(index)])
        readers = readers[:, columns]
        data |= {
            ("values", index): len(readers),
            ("readers", index): in_panels(readers),
            ("reader rows", index): aligned(np.pad(readers, ((0, 0), (0, padded(width) - width)))),
            ("levels", index): np.ascontiguousarray(interpolant.levels),
            ("level count", index): len(interpolant.levels),
        }
        for name in (each.name for each in reduction.case.operators_for(OnEnthalpy(index)).values()):
            own = np.concatenate(
                [projected_modes[name][..., :width], projected_modes[name][..., width:] @ amplitudes], axis=-1
            )
            own = in_panels(np.pad(own, ((0, 0), (0, rows - own.shape[1]), (0, 0))))
            data["projected modes", name] = in_panels(own.reshape(len(own), math.prod(own.shape[1:])).T)
    return data | {"grouped": int(any(each.grouped for each in reduction.enthalpies))}


class Enthalpy:
    def __init__(self, case: Case, index: int, sampling: Sampling) -> None:
        self._index, self.table = index, Antiderivative(case, index)
        self._names = {kind: each.name for kind, each in case.operators_for(OnEnthalpy(index)).items()}
        self._stages = {name: sampling.stages[name] for name in self._names.values()}

    def _own(self, part: str) -> Value:
        return reals((part, self._index))

    def _vector(self, part: str) -> Value:
        return working((part, self._index), self._length)

    def _formed(self, name: str) -> Value:
        return working(("formed", name), number("rows") * self._length)

    @property
    def _length(self) -> Value:
        return number("width") + number(("values", self._index))

    def prepare(self) -> None:
        if not self.table.varies:
            self.table.reset()

    def start(self) -> None:
        if self.table.varies:
            self.table.reset()
        least = Variable(math.inf)
        for level in span(number(("level count", self._index))):
            self.table.value(self._own("levels")[level])
            least.set(lesser(self.table.slope(), least))
        working(("least", self._index), 1)[0] = least
        self._evaluations()[0] = 0
        self._form(changing=False)

    def _form(self, changing: bool) -> None:
        for name in (name for name, stage in self._stages.items() if (stage == Stage.STEP) == changing):
            entries, count = segment(name)
            multiply(
                self._formed(name), reals(("projected modes", name)), entries, number("rows") * self._length, count
            )

    @routine
    def _evaluate(self, heat: Value, state: Value) -> None:
        width, count, least, u = (
            number("width"),
            number(("values", self._index)),
            self._own("least")[0],
            self._vector("sampled u"),
        )
        multiply(u, self._own("readers"), state, count, width)
        scale(heat, least, state, width)
        for at in span(count):
            heat[width + at] = self.table.value(u[at]) - least * u[at]
            self._vector("slopes")[at] = self.table.slope() - least

    def at(self, state: Value) -> tuple[Value, Value]:
        """The enthalpy's vector at a state, and its length. Later calls overwrite it, and it must not be changed."""
        return self._cached_heat(self._cache_slot(state)), self._length

    def _cached_heat(self, slot: Value) -> Value:
        room = (self._length + LANES - 1) // LANES * LANES
        return working(("cached heats", self._index), _CACHED * room) + slot * room

    def _cached_state(self, slot: Operand) -> Value:
        return working(("cached states", self._index), _CACHED * number("stride")) + slot * number("stride")

    def _evaluations(self) -> Value:
        return working(("evaluations", self._index), 1, integers=True)

    @routine
    def _cache_slot(self, state: Value) -> Value:
        """A step, its rates and its error all ask for the same few states. The oldest in the cache makes room."""
        count, width = self._evaluations()[0], number("width")
        for slot in span(lesser(count, _CACHED)):
            is_same = Variable(True)
            for at in span(width):
                is_same.set(self._cached_state(slot)[at].equals(state[at]))
                leave_if(~is_same)
            give_if(is_same, slot)
        slot, self._evaluations()[0] = count % _CACHED, where(count < 2 * _CACHED - 1, count + 1, _CACHED)
        copy(self._cached_state(slot), state, width)
        self._evaluate(self._cached_heat(slot), state)
        return slot

    def _add(self, target: Value, kind: Kind, heat: Value) -> None:
        if kind in self._names:
            multiply(target, self._formed(self._names[kind]), heat, number("rows"), self._length, adding=True)

    def begin_step(self, weights: Value) -> None:
        """Adds the earlier steps' share to `right`."""
        self._form(changing=True)
        for order, state in enumerate(("latest", "earlier") if MASS in self._names else (), start=1):
            with when(~weights[order].equals(0.0)):
                scale(heat := self._vector("older heat"), weights[order], *self.at(reals(state)))
                self._add(reals("right"), MASS, heat)
        with when(corrects()):
            self.add_rate_shift(reals("right"))

    def add_rate_shift(self, residual: Value) -> None:
        self._add(residual, MASS, self.rate_shift()[0])

    def rate_shift(self) -> tuple[Value, Value]:
        """Its part of the rates' shift, and the length of that."""
        return rate_shift() + number(("first rate", self._index)), self._length

    def add_residual(self, state: Value, weight: Operand, tangent: bool) -> None:
        """With `tangent`, the enthalpy is linearised about the previous iterate.

        That gives the equation which a Picard step has solved.
        """
        heat, scratch = self._vector("heat"), self._vector("older heat")
        if tangent:
            width, count = number("width"), number(("values", self._index))
            multiply(scratch, self._own("readers"), state, count, width)
            for at in span(width):
                heat[at] = self._own("least")[0] * state[at]
            for at in span(count):
                heat[width + at] += self._vector("slopes")[at] * (scratch[at] - self._vector("sampled u")[at])
        else:
            self._evaluate(heat, state)
        self._add(reals("residual"), TRANSPORT, heat)
        scale(scratch, weight, heat, self._length)
        self._add(reals("residual"), MASS, scratch)

    def add_jacobian(self, weight: Value) -> None:
        """Adds the Jacobian at the state of the latest residual."""
        width, least, jacobian = number("width"), self._own("least")[0], reals("jacobian")

        def column(row: Value, at: Value) -> Value:
            place = row * self._length + at * LANES
            return sum(
                (weight if kind.acts_on_rate else 1.0) * self._formed(name).lanes[place]
                for kind, name in self._names.items()
            )  # type: ignore[return-value]

        rows, stride, count = number("rows"), number("stride"), Variable(0)
        values = number(("values", self._index))
        actions, readings = (
            working(("actions", self._index), values * rows),
            working(("readings", self._index), values * stride),
        )
        for row in span(rows, step=LANES):
            for at in span(width):
                jacobian.lanes[row * width + at * LANES] += least * column(row, at)
        for at in span(number(("values", self._index))):
            slope = self._vector("slopes")[at]
            with when(~(apply("abs", slope) <= _NEGLIGIBLE * apply("abs", least))):
                for row in span(rows, step=LANES):
                    actions.lanes[count * rows + row] = column(row, width + at)
                scale(readings + count * stride, slope, self._own("reader rows") + at * stride, stride)
                count += 1
        add_outer_products(jacobian, actions, 1, rows, readings, count, rows, width)
