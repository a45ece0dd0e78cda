"""The kernel's code for the largest or the least nodal value of a place, without a pass over its nodes.

It reads the start nodes that training chose, and climbs from the best of them to the neighbour that is highest.
With `of`, the height of a node is that expression.
"""

import math
import weakref
from collections.abc import Mapping

import numpy as np

from ale_heat.case.case import Case
from ale_heat.discrete.probes import follows_points
from ale_heat.expressions.formula import CURRENT, Formula
from ale_heat.jit.dense import in_panels, multiply
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import (
    LANES,
    Value,
    Variable,
    give_if,
    ints,
    leave_if,
    number,
    reals,
    repeat,
    routine,
    span,
    where,
)
from ale_heat.kernel.history import state_vector
from ale_heat.kernel.vertices import at_vertex, vertex_data
from ale_heat.modelfile.extreme import Extreme
from ale_heat.modelfile.reduction import Reduction
from ale_heat.timeline.rows import recorded_scalars

_climbing: weakref.WeakKeyDictionary[Reduction, Data] = weakref.WeakKeyDictionary()


def extreme_data(reduction: Reduction, columns: np.ndarray) -> Data:
    """With the `basis`, whose rows the kernel looks up by node."""
    if reduction not in _climbing:
        _climbing[reduction] = _climbing_data(reduction)
    data = dict(_climbing[reduction])
    for name, extreme in _extremes(reduction).items():
        data["start node count", name] = len(extreme.start_nodes)
        data["start node rows", name] = in_panels(reduction.basis_at(extreme.start_nodes, columns))
    return data


def _extremes(reduction: Reduction) -> dict[str, Extreme]:
    """Training tries model sizes before it has chosen any start nodes."""
    none = Extreme(np.zeros(0, dtype=int), np.zeros(reduction.space.size + 1, np.int32), np.zeros(0, np.int32))
    outputs = reduction.case.outputs.items()
    return {name: reduction.extremes.get(name, none) for name, each in outputs if each.kind in ("max", "min")}


def _climbing_data(reduction: Reduction) -> Data:
    """Of a basis that is split, it gets the rows near the climbs; but all if it follows a point through the mesh."""
    case, extremes, nodes = reduction.case, _extremes(reduction), np.arange(reduction.space.size)
    if reduction.split and not follows_points(case):
        nodes = np.unique(np.concatenate([nodes[:0], *(each.climbed for each in extremes.values())]))
        extremes = {name: each.among(nodes) for name, each in extremes.items()}
    data = graph_data(extremes)
    data["basis"] = np.ascontiguousarray(reduction.basis_at(nodes) if reduction.split else reduction.basis)
    if reads_places(case):
        data |= vertex_data(reduction) | {"node ends": np.ascontiguousarray(reduction.space.ends(nodes).T, np.int32)}
    return data


def graph_data(extremes: Mapping[str, Extreme]) -> Data:
    return {
        (part, name): np.ascontiguousarray(array, np.int32)
        for name, each in extremes.items()
        for part, array in (("start nodes", each.start_nodes), ("starts", each.starts), ("neighbours", each.neighbours))
    }


def reads_places(case: Case) -> bool:
    """Whether some `max` or `min` is of an expression that has the position or a field in it."""
    formulas = [each.of for each in case.outputs.values() if each.of and each.kind in ("max", "min")]
    return any(each.names & {*CURRENT, *case.vertex_values} for each in formulas)


def extreme(case: Case, name: str) -> Value:
    sign, of = 1.0 if case.outputs[name].kind == "max" else -1.0, case.outputs[name].of
    working("heights", number(("start node count", name)))
    parts = [ints((part, name)) for part in ("start nodes", "starts", "neighbours")]
    return sign * _highest(
        sign, reals(("start node rows", name)), number(("start node count", name)), *parts, case=case, of=of
    )


@routine
def _highest(
    sign: Value,
    rows: Value,
    count: Value,
    start_nodes: Value,
    starts: Value,
    neighbours: Value,
    *,
    case: Case,
    of: Formula | None,
) -> Value:
    give_if(count.equals(0), math.nan)
    heights, best, node = reals("heights"), Variable(-math.inf), Variable(start_nodes[0])
    multiply(heights, rows, state_vector("state"), count, number("width"))

    def consider(u: Value, other: Value) -> None:
        height = sign * (u if of is None else _expression_at(case, of, u, other))
        node.set(where(height > best, other, node))
        best.set(where(height > best, height, best))

    for index in span(count):
        consider(heights[index], start_nodes[index])
    with repeat():
        here = node.get()
        for link in span(starts[here + 1], start=starts[here]):
            consider(_value_at(neighbours[link]), neighbours[link])
        leave_if(node.equals(here))
    return best.get()


def _expression_at(case: Case, of: Formula, u: Value, node: Value) -> Value:
    variables = recorded_scalars(case, reals("row")) | {"u": u}
    if names := sorted(of.names - variables.keys()):
        ends = [at_vertex(case, ints("node ends")[2 * node + end]) for end in range(case.degree)]
        variables |= {name: sum(each[name] for each in ends) / len(ends) for name in names}
    return of(variables, RECORDED)


def _value_at(node: Value) -> Value:
    row, state, whole = (
        reals("basis") + node * number("basis columns"),
        state_vector("state"),
        number("modes") // LANES * LANES,
    )
    lanes, rest = Variable(0.0, "lanes"), Variable(0.0)
    for at in span(whole, step=LANES):
        lanes += row.lanes[at] * state.lanes[at]
    for at in span(number("width"), start=whole):
        rest += row[ints("columns")[at]] * state[at]
    return lanes.sum() + rest
