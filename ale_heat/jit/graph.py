"""Straight-line operations on the rows of tables, each done at the earliest stage at which its arguments are known."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any

from ale_heat.base.curve import Curve
from ale_heat.jit import trace
from ale_heat.jit.lookup import curve_value


class Stage(IntEnum):
    """When a value may change: never; with the parameters; with the time; with the state; for its derivatives."""

    MODEL, RUN, STEP, STATE, SLOPE = range(5)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows that are worked on alike. With a `parent`, it has so many `points` for each of that one's rows."""

    parent: "Table | None" = None
    points: int = 1


def _operator(name: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    return lambda a, b: a.graph.apply(name, b, a) if swapped else a.graph.apply(name, a, b)


@dataclass(eq=False)
class Node:
    """One value, or with a `table` one for each row. `detail` is a number, a curve, or the name of an array."""

    graph: "Graph" = field(repr=False)
    operation: str
    arguments: tuple["Node", ...]
    detail: Any
    stage: Stage
    table: Table | None

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swapped=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swapped=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swapped=True)

    def __neg__(self) -> "Node":
        return -1.0 * self

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def is_number(self, value: float) -> bool:
        return self.operation == "number" and self.detail == value


def _truth(flag: trace.Value) -> trace.Value:
    return trace.where(flag, 1.0, 0.0)


_FUNCTIONS = ("exp", "log", "sqrt", "abs", "erf", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
# How each operation is recorded. A condition is 1 or 0, and NaN spreads as it does in NumPy.
RECORDED: dict[str, Callable[..., trace.Value]] = {
    **{name: partial(trace.apply, name) for name in ("add", "subtract", "multiply", "divide", "power", "atan2")},
    **{name: partial(trace.apply, name) for name in (*_FUNCTIONS, "floor")},
    "curve": curve_value,
    "curve_slope": partial(curve_value, slope=True),
    "less": lambda a, b: _truth(trace.apply("less", a, b)),
    "less_equal": lambda a, b: _truth(trace.apply("less_equal", a, b)),
    "and": partial(trace.apply, "multiply"),
    "or": trace.greater,
    "not": partial(trace.apply, "subtract", 1.0),
    "where": lambda c, a, b: trace.where(trace.apply("less", 0.5, c), a, b),
    "min": lambda a, b: trace.where(trace.apply("equal", a, a), trace.lesser(a, b), a),
    "max": lambda a, b: trace.where(trace.apply("equal", b, b), trace.greater(a, b), b),
    "sign": lambda a: trace.where(trace.apply("less", 0.0, a), 1.0, trace.where(trace.apply("less", a, 0.0), -1.0, a)),
    "finite_or_zero": lambda a: trace.where(trace.apply("equal", trace.apply("subtract", a, a), 0.0), a, 0.0),
}

# An operation's derivative by each argument, from the graph's `apply`, the result and the arguments.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda f, r, a, b: (1.0, 1.0),
    "subtract": lambda f, r, a, b: (1.0, -1.0),
    "multiply": lambda f, r, a, b: (b, a),
    "divide": lambda f, r, a, b: (1 / b, -r / b),
    "power": lambda f, r, a, b: (b * f("power", a, b - 1), r * f("log", a)),
    "atan2": lambda f, r, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "exp": lambda f, r, a: (r,),
    "log": lambda f, r, a: (1 / a,),
    "sqrt": lambda f, r, a: (0.5 / r,),
    "abs": lambda f, r, a: (f("sign", a),),
    "erf": lambda f, r, a: (2 / math.sqrt(math.pi) * f("exp", -a * a),),
    "sin": lambda f, r, a: (f("cos", a),),
    "cos": lambda f, r, a: (-f("sin", a),),
    "tan": lambda f, r, a: (1 + r * r,),
    "asin": lambda f, r, a: (1 / f("sqrt", 1 - a * a),),
    "acos": lambda f, r, a: (-1 / f("sqrt", 1 - a * a),),
    "atan": lambda f, r, a: (1 / (1 + a * a),),
    "sinh": lambda f, r, a: (f("cosh", a),),
    "cosh": lambda f, r, a: (f("sinh", a),),
    "tanh": lambda f, r, a: (1 - r * r,),
    "curve": lambda f, r, curve, a: (None, f("curve_slope", curve, a)),
}
_PIECEWISE_CONSTANT = ("less", "less_equal", "and", "or", "not", "sign", "floor", "curve_slope")


class Graph:
    """`nodes` has each distinct operation once, after its arguments."""

    def __init__(self) -> None:
        self.nodes: dict[Hashable, Node] = {}
        # For a formula to run on.
        self.operations = {name: partial(self.apply, name) for name in RECORDED}
        self._earliest = Stage.MODEL

    def _node(
        self, operation: str, arguments: tuple[Node, ...], detail: Any, stage: Stage, table: Table | None
    ) -> Node:
        key = operation, arguments, detail, table
        if key not in self.nodes:
            stage = max(stage, self._earliest) if stage >= Stage.STATE else stage
            self.nodes[key] = Node(self, operation, arguments, detail, stage, table)
        return self.nodes[key]

    def number(self, value: Node | Curve | float) -> Node:
        if isinstance(value, Node):
            return value
        return self._node("number", (), value if isinstance(value, Curve) else float(value), Stage.MODEL, None)

    def scalar(self, array: Hashable, index: int, stage: Stage) -> Node:
        return self._node("scalar", (), (array, index), stage, None)

    def column(self, table: Table, array: Hashable, stage: Stage = Stage.MODEL) -> Node:
        """An array [point, row], padded as the table is."""
        return self._node("column", (), array, stage, table)

    def by_point(self, table: Table, array: Hashable) -> Node:
        """An array [point], which is the same for every row of the parent."""
        return self._node("by_point", (), array, Stage.MODEL, table)

    def gather(self, values: Node, table: Table, indices: Hashable) -> Node:
        """For each row of a table, the value in the row of another table that an array of indices names."""
        return values if values.table is None else self._node("gather", (values,), indices, values.stage, table)

    def integral(self, points: Table, *factors: Node) -> Node:
        """The sum of a product over each row's points. Factors are joined in the order in which they are known."""
        if any(factor.is_number(0) for factor in factors):
            return self.number(0)
        inner = self.product(factor for factor in factors if factor.table is points)
        total = self._node("sum", (inner,), None, inner.stage, points.parent)
        return self.product([total, *(factor for factor in factors if factor.table is not points)])

    def product(self, factors: Iterable[Node]) -> Node:
        return math.prod(sorted(factors, key=operator.attrgetter("stage")), start=self.number(1))

    def apply(self, operation: str, *operands: Node | Curve | float) -> Node:
        arguments = tuple(map(self.number, operands))
        if operation in ("add", "multiply"):
            for known, other in (arguments, arguments[::-1]):
                if known.is_number(operation == "multiply"):
                    return other
        tables = [each.table for each in arguments if each.table is not None]
        table = max(tables, key=lambda each: each.parent is not None, default=None)
        return self._node(operation, arguments, None, max(each.stage for each in arguments), table)

    def derivative(self, result: Node, variable: Node) -> Node:
        """Row by row, with all else held. Where there is none, as for sqrt(abs(u)) at 0, it is taken as zero."""
        slopes, self._earliest = {variable: self.number(1)}, Stage.SLOPE
        for node in needed_by([result], self):
            if node is not variable and any(each in slopes for each in node.arguments):
                slope = self._chain(node, [slopes.get(each) for each in node.arguments])
                slopes |= {} if slope is None else {node: slope}
        slope = self.apply("finite_or_zero", slopes[result]) if result in slopes else self.number(0)
        self._earliest = Stage.MODEL
        return slope

    def _chain(self, node: Node, slopes: list[Node | None]) -> Node | None:
        name, arguments = node.operation, node.arguments
        if name in _PIECEWISE_CONSTANT:
            return None
        if name in ("where", "min", "max"):
            ordered = arguments if name == "min" else arguments[::-1]
            condition = arguments[0] if name == "where" else self.apply("less", *ordered)
            return self.apply("where", condition, *(slope or 0.0 for slope in slopes[-2:]))
        partials = _SLOPES[name](self.apply, node, *arguments)
        return sum((slope * each for slope, each in zip(slopes, partials, strict=True) if slope), self.number(0))


def needed_by(results: Iterable[Node], graph: Graph) -> list[Node]:
    """The results and all that they are made of, in the graph's order."""
    needed = set(results)
    for node in reversed(graph.nodes.values()):
        if node in needed:
            needed.update(node.arguments)
    return [node for node in graph.nodes.values() if node in needed]
