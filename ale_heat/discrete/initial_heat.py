"""The initial temperature of a node at which regions with different ones meet.

It is the one at which the node holds the heat that those regions give it, latent heat included. Both models run the
recorded code here. Their array `meeting` is [initial, row, node]: the first row has that initial's temperature, and the
others its nodal mass for u and for each enthalpy.
"""

import math
import weakref
from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.kinds import MASS, WEIGHT
from ale_heat.case.operators import FOR_PROJECTION, IN_EQUATION, OnEnthalpy, Operator, Purpose
from ale_heat.case.parts import Term
from ale_heat.discrete.antiderivative import Antiderivative
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch, variables_on
from ale_heat.discrete.space import Space
from ale_heat.jit.machine import Machine
from ale_heat.jit.memory import Layout, Memory
from ale_heat.jit.trace import Operand, Program, Value, Variable, apply, greater, lesser, span, when, where
from ale_heat.timeline.rows import scalar_array, set_scalars

_BISECTIONS = 52


def regions_meet(case: Case) -> bool:
    """In a steady or periodic case, the initial field is only a guess."""
    return len(case.initials) > 1 and case.time is not None and not case.periodic


def value_name(initial: int) -> str:
    return f"initial.{initial}"


def nodal_masses(case: Case) -> dict[str, tuple[int, int, Operator]]:
    """By name: the initial and the row of `meeting`, and a load whose entries are those lumped masses."""
    found = {}
    nodal = {name: item.formula for name, item in case.nodal.items()}
    purposes: list[Purpose] = [IN_EQUATION, *map(OnEnthalpy, range(len(case.enthalpies)))]
    for row, purpose in enumerate(purposes if regions_meet(case) else (), start=1):
        mass = case.operators_for(purpose).get(MASS)
        for index, initial in enumerate(case.initials):
            terms = tuple(
                Term(term.site, (term.coefficients[0].written_out(nodal | {"u": initial.formula}),), lumped=True)
                for term in (mass.plain_terms if mass else ())
                if term.site.material in initial.materials
            )
            if terms:
                found[f"{value_name(index)}.mass.{row}"] = index, row, Operator(WEIGHT, FOR_PROJECTION, terms)
    return found


def meeting_nodes(case: Case, space: Space, prescribed: Ints) -> Ints:
    touching = np.zeros(space.size, dtype=int)
    for initial in case.initials if regions_meet(case) else ():
        touching[np.unique(space.cell_nodes[np.isin(case.material_of, initial.materials)])] += 1
    return np.setdiff1d(np.flatnonzero(touching > 1), prescribed)


def balanced(
    tables: Sequence[Antiderivative], initials: int, meeting: Value, count: Operand, otherwise: Value
) -> Value:
    """The temperature of the node at which `meeting` points, among `count`. With no capacity it is `otherwise`."""
    rows = 1 + len(tables)

    def heat(masses: Sequence[Value], u: Value) -> Value:
        total = Variable(masses[0] * u)
        for mass, table in zip(masses[1:], tables, strict=True):
            with when(~mass.equals(0.0)):
                total += mass * table.value(u)
        return total.get()

    totals, wanted = [Variable(0.0) for _ in range(rows)], Variable(0.0)
    low, high = Variable(math.inf), Variable(-math.inf)
    for initial in span(initials):
        u, *masses = (meeting[(initial * (1 + rows) + row) * count] for row in range(1 + rows))
        with when(sum(apply("abs", mass) for mass in masses) > 0):  # type: ignore[arg-type]
            wanted += heat(masses, u)
            low.set(lesser(low, u))
            high.set(greater(high, u))
            for total, mass in zip(totals, masses, strict=True):
                total += mass
    has_heat = low <= high
    if not tables:
        return where(has_heat, wanted / totals[0], otherwise)
    for _ in span(where(has_heat, _BISECTIONS, 0)):
        middle = 0.5 * (low + high)
        is_below = heat(totals, middle) < wanted
        low.set(where(is_below, middle, low))
        high.set(where(is_below, high, middle))
    return where(has_heat, 0.5 * (low + high), otherwise)


_machines: weakref.WeakKeyDictionary[Case, Machine] = weakref.WeakKeyDictionary()


def _machine(case: Case) -> Machine:
    def balance_all(values: Value, meeting: Value, count: Value) -> None:
        tables = [Antiderivative(case, index) for index in range(len(case.enthalpies))]
        scalar_array(case)
        for table in tables:
            table.reset()
        for node in span(count):
            values[node] = balanced(tables, len(case.initials), meeting + node, count, values[node])

    if case not in _machines:
        program = Program()
        program.add_entry("balance", balance_all, ("reals", "reals", "int"))
        _machines[case] = Machine(program)
    return _machines[case]


def balance_heat(space: Space, moment: Movement, nodes: Ints, field: Floats) -> None:
    """Correct an initial field at the `meeting_nodes`."""
    case = moment.case
    meeting = np.zeros((len(case.initials), 2 + len(case.enthalpies), len(nodes)))
    for index, initial in enumerate(case.initials):
        meeting[index, 0] = np.ravel(initial.formula(moment.at_nodes(space.ends(nodes))))
    for index, row, operator in nodal_masses(case).values():
        for term in operator.terms:
            cells, on_facets = case.entities(term.site), term.site.on_facets
            cells = cells[np.isin(space.nodes_of(cells, on_facets), nodes).any(axis=1)]
            if len(cells):
                geometry, variables = variables_on(patch := Patch(space, cells, on_facets), moment, None)
                weights = (patch.weights[:, None, None] * geometry.size * term.coefficients[0](variables))[..., 0]
                masses = space.lumped_shapes(patch.shapes).T @ weights
                meeting[index, row] += np.bincount(patch.nodes.ravel(), masses.ravel(), space.size)[nodes]
    memory = Memory(machine := _machine(case), Layout(machine.interface, {}))
    set_scalars(memory, case, moment.values)
    memory.call("balance", values := field[nodes], meeting, len(nodes))
    field[nodes] = values
