"""A case's enthalpies at many nodes at once, for the full model and for training."""

import weakref
from collections.abc import Mapping

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.operators import OnEnthalpy
from ale_heat.discrete.antiderivative import Antiderivative
from ale_heat.discrete.space import Space
from ale_heat.jit.machine import Machine
from ale_heat.jit.memory import Layout, Memory
from ale_heat.jit.trace import Program, Value, Variable, apply, greater, leave_if, lesser, span, when, where
from ale_heat.timeline.rows import set_scalars

# A node's own balance is solved to this share of its change, in at most so many steps.
_BALANCED, _MOST_STEPS = 1e-4, 100


class _Code:
    """Arrays over enthalpies and nodes are [enthalpy, node]. A node whose `used` is zero is passed over."""

    def __init__(self, case: Case) -> None:
        self._tables = [Antiderivative(case, index) for index in range(len(case.enthalpies))]
        program = Program()
        program.add_entry("reset", self._reset)
        program.add_entry("evaluate", self._evaluate, ("reals", "reals", "reals", "reals", "int"))
        program.add_entry("correct", self._correct, ("reals", "reals", "reals", "reals", "reals", "reals", "int"))
        self.machine = Machine(program)
        self.layout = Layout(program.interface, {})
        del self._tables  # they hold the case, which must be free to go

    def _reset(self) -> None:
        for table in self._tables:
            table.reset()

    def _evaluate(self, state: Value, used: Value, values: Value, slopes: Value, count: Value) -> None:
        for index, table in enumerate(self._tables):
            for node in span(count):
                with when(~used[at := index * count + node].equals(0.0)):
                    values[at] = table.value(state[node])
                    slopes[at] = table.slope()

    def _correct(
        self, state: Value, step: Value, values: Value, slopes: Value, weights: Value, rest: Value, count: Value
    ) -> None:
        """Newton's method, kept within a bracket."""
        for node in span(count):
            places = [index * count + node for index in range(len(self._tables))]
            u, stiffness, change = state[node], rest[node], Variable(step[node])
            wanted = (stiffness + sum(weights[at] * slopes[at] for at in places)) * change
            furthest = where(apply("abs", wanted) < stiffness * apply("abs", change), change, wanted / stiffness)
            low, high = Variable(lesser(furthest, 0.0)), Variable(greater(furthest, 0.0))
            for _ in span(_MOST_STEPS):
                excess, slope = Variable(stiffness * change - wanted), Variable(stiffness)
                for at, table in zip(places, self._tables, strict=True):
                    with when(~weights[at].equals(0.0)):
                        excess += weights[at] * (table.value(u + change) - values[at])
                        slope += weights[at] * table.slope()
                leave_if(~(apply("abs", excess) > _BALANCED * apply("abs", wanted) + 1e-15 * slope * apply("abs", u)))
                low.set(where(excess < 0, change, low))
                high.set(where(excess < 0, high, change))
                guess = change - excess / slope
                change.set(where((low < guess) & (guess < high), guess, 0.5 * (low + high)))
            step[node] = change


_codes: weakref.WeakKeyDictionary[Case, _Code] = weakref.WeakKeyDictionary()


def enthalpy_nodes(case: Case, space: Space) -> Floats:
    """[enthalpy, node]: one where its operators act."""
    used = np.zeros((len(case.enthalpies), space.size))
    for index, own in enumerate(used):
        for term in (term for each in case.operators_for(OnEnthalpy(index)).values() for term in each.terms):
            own[space.nodes_of(case.entities(term.site), term.site.on_facets)] = 1.0
    return used


class Enthalpies:
    """`used` [enthalpy, node] is not zero where an enthalpy's materials are."""

    def __init__(self, case: Case, used: Floats) -> None:
        code = _codes.get(case) or _codes.setdefault(case, _Code(case))
        self._case, self._used = case, np.ascontiguousarray(used, dtype=float)
        self._memory = Memory(code.machine, code.layout)

    def start(self, values: Mapping[str, float]) -> None:
        set_scalars(self._memory, self._case, values)
        self._memory.call("reset")

    def at(self, state: Floats, used: Floats | None = None) -> tuple[Floats, Floats]:
        """The enthalpies and their slopes [enthalpy, node]; zero where they are not used."""
        used = self._used if used is None else np.ascontiguousarray(used, dtype=float)
        state, values, slopes = np.ascontiguousarray(state, dtype=float), np.zeros(used.shape), np.zeros(used.shape)
        self._memory.call("evaluate", state, used, values, slopes, len(state))
        return values, slopes

    def corrected(
        self, state: Floats, step: Floats, heat: tuple[Floats, Floats], weights: Floats, rest: Floats
    ) -> Floats:
        """Correct a Newton step node by node, so that Σ weight · enthalpy + rest · u changes as its linearisation
        predicts.
        """
        step = step.copy()
        self._memory.call("correct", state, step, *heat, weights, rest, len(state))
        return step
