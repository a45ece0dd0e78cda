"""The sampled entries as a graph: the geometry, coefficients and quadrature of the UFL forms, on a few cells.

It is built from the case alone. `rows.py` fills its tables for a model of any size.
"""

import functools
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, assert_never

from ale_heat.case.case import Case
from ale_heat.case.kinds import Integrand
from ale_heat.case.parts import Output, Term, Trace
from ale_heat.case.sizes import mean_weight
from ale_heat.discrete.contact_points import is_measured_across
from ale_heat.discrete.cut_cells import cut_outputs, node_points, share_where
from ale_heat.discrete.initial_heat import nodal_masses, value_name
from ale_heat.discrete.simplex import COLLAPSED, barycentric_slopes, determinant, inner
from ale_heat.discrete.space import Space
from ale_heat.expressions import formula
from ale_heat.expressions.formula import CURRENT, GAP, REFERENCE, U_ACROSS, Formula, Variables
from ale_heat.jit.graph import Graph, Node, Stage, Table
from ale_heat.jit.schedule import Result, Schedule
from ale_heat.timeline.rows import columns

# The displacement along an axis and its rate are also quantities: ("shift", axis) and ("rate", axis).
Quantity = Hashable


@dataclass(eq=False)
class Part:
    """Each row is one cell, facet or node, and adds its share to one entry of a quantity."""

    quantity: Quantity
    # Its place among the quantity's terms or formulas.
    index: int
    rows: Table
    points: Table | None = None
    share: Any = None
    # For a term: each coefficient with the rest of its integrand; and each field of u with its nodal values and shape
    # functions.
    products: list[tuple[Node, list[Node]]] = field(default_factory=list)
    fields: list[tuple[Node, Node, list[Node]]] = field(default_factory=list)
    # The nodes of a row. In a contact a row is a piece, with the nodes of both its facets.
    node_count: int = 0
    # Whether the points lie elsewhere in each row: in a contact, and in an enclosure, where a row has one.
    has_own_points: bool = False


class Entries:
    """`stages` says when each quantity changes, and `faults` when each sum of faults does."""

    def __init__(self, case: Case, space: Space, quantities: Iterable[Quantity]) -> None:
        self.graph = graph = Graph()
        self._case, self._space, self._axes = case, space, range(case.mesh.dimension)
        self.vertices, self.nodes = Table(), Table()
        self.results: list[Result] = []
        self.faults: dict[Hashable, Stage] = {}
        self._faults: list[tuple[Hashable, Table, Node]] = []
        self._scalars = {
            name: graph.scalar("parameters", index, Stage.RUN) for index, name in enumerate(case.parameters)
        }
        self._scalars |= {name: graph.number(value) for name, value in case.constants.items()}
        self._scalars |= {name: graph.scalar("row", at, Stage.STEP) for name, at in columns(case).items()}
        self.motion_stage = Stage.STEP if case.moving_axes else Stage.RUN
        self._scalars |= {name: graph.scalar("sizes", at, self.motion_stage) for at, name in enumerate(case.sizes)}
        self._fixed = {name: graph.column(self.vertices, (self.vertices, name)) for name in case.vertex_values}
        self._reference = [self._fixed[name] for name in REFERENCE[: len(self._axes)]]
        self.operators = case.operators | {name: each for name, (*_, each) in nodal_masses(case).items()}
        self.positions, self._velocities = zip(*map(self._motion, self._axes), strict=True)
        self._u = graph.column(self.nodes, (self.nodes, "u"), Stage.STATE)

        self.stages = dict.fromkeys(quantities, Stage.MODEL)
        self.parts = [part for quantity in self.stages for part in self._parts(quantity)]
        for part in self.parts:
            self.stages[part.quantity] = max(self.stages[part.quantity], part.share.stage)
        self.sliding = [each for name, each in case.operators.items() if name in self.stages and case.is_sliding(each)]
        for each in self.sliding:
            self.stages[each.name] = Stage.STATE if each.nonlinear else Stage.STEP if each.timed else self.motion_stage
        for name, _, value in self._faults:
            self.faults[name] = max(self.faults.get(name, Stage.MODEL), value.stage)
        self.results += [Result(part.share, part.rows, self.stages[part.quantity], part) for part in self.parts]
        self.results += [Result(value, rows, self.faults[name], name, "total") for name, rows, value in self._faults]
        # The derivatives are built last, so that no value is mistaken for a part of one.
        solved_with = case.equation | case.enclosure_operators
        for part in (part for part in self.parts if part.quantity in solved_with and part.fields):
            self.results += [
                Result(each, part.rows, Stage.SLOPE, (part, k)) for k, each in enumerate(self._slopes(part))
            ]

    def schedule(self) -> Schedule:
        return Schedule(self.graph, [self.vertices, self.nodes, *(part.rows for part in self.parts)], self.results)

    def _evaluate(self, expression: Formula, variables: Any) -> Node:
        return self.graph.number(expression(variables, self.graph.operations))

    def _motion(self, axis: int) -> tuple[Node, Node]:
        """The vertices' position and velocity along an axis."""
        reference, motion = self._reference[axis], self._case.motion[axis]
        if motion is not None:
            variables = self._scalars | self._fixed
            return self._evaluate(motion.value, variables), self._evaluate(motion.velocity, variables)
        if not self._case.axis_motions[axis]:
            return reference, self.graph.number(0)
        shift, rate = (
            self.graph.column(self.vertices, (self.vertices, k, axis), self.motion_stage) for k in ("shift", "rate")
        )
        return reference + shift, rate

    def _parts(self, quantity: Quantity) -> list[Part]:
        case, space = self._case, self._space
        if quantity in (cut := cut_outputs(case)):
            return [self._cut_cells(quantity, case.outputs[cut[str(quantity)]])]
        if quantity in self.operators:
            if case.is_sliding(operator := self.operators[str(quantity)]):
                return []
            if operator.enclosure is not None:
                return [self._at_one_point(quantity, k, term) for k, term in enumerate(operator.terms)]
            rules = [space.facet_rule if term.site.on_facets else space.cell_rule for term in operator.terms]
            parts = [Part(quantity, k, rows := Table(), Table(rows, len(rule.weights))) for k, rule in enumerate(rules)]
            for part, term in zip(parts, operator.terms, strict=True):
                part.node_count, part.has_own_points = space.cell_nodes.shape[1], bool(term.traces)
                (self._integrate_in_contact if term.traces else self._integrate)(part, operator.integrand, term)
            return parts
        if quantity in ("volume", "surface"):
            size = self._geometry(rows := Table(), on_facets=quantity == "surface")[0]
            if case.symmetry:  # only the norm uses this then, and the radius of a cell's centre will do for that
                radii = self._at_corners(self.positions[case.symmetry.axis], rows)
                size *= case.symmetry.weight(sum(radii[1:], radii[0]) / len(radii))
            return [Part(quantity, 0, rows, share=size * self.graph.column(rows, (rows, "inverse size")))]
        formulas = enumerate(nodal_formulas(case, quantity))
        return [
            Part(quantity, k, rows := Table(), share=self._evaluate(each, self._at_nodes(rows))) for k, each in formulas
        ]

    def _at_one_point(self, quantity: Quantity, index: int, term: Term) -> Part:
        """Each row is the term's coefficient at a point of a facet."""
        points = Table(rows := Table(), 1)
        part = Part(quantity, index, rows, points, node_count=self._space.cell_nodes.shape[1], has_own_points=True)
        value = self._evaluate(term.coefficients[0], self._variables(part, *self._geometry(rows, on_facets=True)[1:]))
        part.products = [(value, [weight := self.graph.column(points, (rows, "weight"))])]
        part.share = self.graph.integral(points, value, weight)
        return part

    def _cut_cells(self, quantity: Quantity, output: Output) -> Part:
        """Each row is a cell or facet that stands for `weight` times its own size, and is magnified to match."""
        assert output.where is not None
        case, graph, part = self._case, self.graph, Part(quantity, 0, rows := Table())
        first, count = int(output.on_facets), len(self._axes) + 1 - output.on_facets
        points = node_points(count, case.degree)
        size = self._geometry(rows, output.on_facets)[0] * graph.column(rows, (rows, "weight"))
        if case.symmetry:
            size *= mean_weight(case.symmetry, self._at_corners(self.positions[case.symmetry.axis], rows)[first:])

        def variable(node: int, name: str) -> Node:
            if name == "u":
                return graph.gather(self._u, rows, (rows, "node", node))
            if found := formula.field_and_axis(name):
                corners = self._field(found[0], rows)
            else:
                corners = self._at_corners(
                    self.positions[CURRENT.index(name)] if name in CURRENT else self._fixed[name], rows
                )
            return sum(
                (share * each for share, each in zip(points[node].tolist(), corners[first:], strict=True) if share),
                graph.number(0),
            )

        nodes = [Variables(self._scalars, functools.partial(variable, node)) for node in range(len(points))]

        def at_nodes(expression: Formula) -> list[Node]:
            return [self._evaluate(expression, each) for each in nodes]

        magnified = graph.column(rows, (rows, "magnified"))
        part.share = size * share_where(output.where, at_nodes, count, case.degree, graph.operations, magnified)
        return part

    def _field(self, name: str, rows: Table) -> list[Node]:
        return [self.graph.column(rows, (rows, "field", name, corner)) for corner in range(len(self._axes) + 1)]

    def _gathered(self, values: Node, rows: Table, kind: str, count: int) -> list[Node]:
        return [self.graph.gather(values, rows, (rows, kind, index)) for index in range(count)]

    def _at_nodes(self, rows: Table) -> Variables:
        """Values at the nodes from those at the vertices. A P2 node lies halfway between two vertices."""

        def compute(name: str) -> Node:
            values = self.positions[CURRENT.index(name)] if name in CURRENT else self._fixed[name]
            ends = self._gathered(values, rows, "end", self._case.degree)
            return ends[0] if len(ends) == 1 else (ends[0] + ends[1]) * 0.5

        return Variables(self._scalars, compute)

    def _at_corners(self, values: Node, rows: Table, kind: str = "corner") -> list[Node]:
        return self._gathered(values, rows, kind, len(self._axes) + 1)

    def _geometry(self, rows: Table, on_facets: bool, kind: str = "corner") -> tuple[Node, list[list[Node]], Node]:
        """A cell's size, the gradients of its barycentric coordinates, and the inverse height of its first corner.

        In a facet's cell, the first corner is the one opposite the facet.
        """
        moved, unmoved = (
            list(zip(*(self._at_corners(axis, rows, kind) for axis in axes), strict=True))
            for axes in (self.positions, self._reference)
        )
        signed, apply = determinant(moved), self.graph.apply
        if any(self._case.axis_motions):
            stretch = signed * (1 / determinant(unmoved))
            self._faults.append(
                ("tangled", rows, 1 - apply("less", COLLAPSED, stretch) * apply("less", stretch, math.inf))
            )
        slopes = barycentric_slopes(moved, signed)
        inverse_height = apply("sqrt", inner(slopes[0], slopes[0]))
        size = abs(signed) * (1 / math.factorial(len(self._axes) - on_facets))
        return size * inverse_height if on_facets else size, slopes, inverse_height

    def _weights(self, part: Part, kind: Hashable, count: int) -> list[Node]:
        """The barycentric coordinates, or the shape functions, at the points."""
        assert part.points is not None
        array = self.graph.column if part.has_own_points else self.graph.by_point
        return [array(part.points, (part.points, kind, index)) for index in range(count)]

    def _variables(self, part: Part, slopes: list[list[Node]], inverse_height: Node) -> Variables:
        corners, nodes, by_axis = len(slopes), self._space.cell_nodes.shape[1], list(zip(*slopes, strict=True))
        linear = dict(zip(CURRENT, self.positions, strict=False)) | dict(zip(REFERENCE, self._reference, strict=False))
        linear |= dict(zip(formula.MESH_VELOCITY, self._velocities, strict=False))

        def slope(values: Node, axis: int) -> Node:
            return inner(self._at_corners(values, part.rows), by_axis[axis])

        def compute(name: str) -> Node:
            if found := formula.field_and_axis(name):
                weights = self._weights(part, "corner", corners) if found[1] is None else by_axis[found[1]]
                return inner(weights, self._field(found[0], part.rows))
            if name in linear:
                return inner(self._weights(part, "corner", corners), self._at_corners(linear[name], part.rows))
            if name == "u" or name in self._case.nodal or name in formula.STATE_GRADIENT:
                nodal, at_nodes, shapes = self._u, self._at_nodes(self.nodes), self._weights(part, "node", nodes)
                if name in formula.STATE_GRADIENT:
                    by_corner = (self._weights(part, ("node slope", node), corners) for node in range(nodes))
                    shapes = [inner(each, by_axis[int(name[-1])]) for each in by_corner]
                elif name != "u":
                    at_nodes["u"] = self._u
                    nodal = self._evaluate(self._case.nodal[name].formula, at_nodes)
                value = inner(shapes, self._gathered(nodal, part.rows, "node", nodes))
                part.fields.append((value, nodal, shapes))
                return value
            if name in formula.NORMAL:
                return -slopes[0][int(name[-1])] / inverse_height
            if name == formula.MESH_DIVERGENCE:
                return sum(
                    (slope(self._velocities[axis], axis) for axis in self._case.moving_axes), self.graph.number(0)
                )
            if name in formula.CELL_SLOPES[int(name[-3])]:
                return slopes[int(name[-3])][int(name[-1])]
            return slope(self._reference[int(name[-3])], int(name[-1]))  # formula.REFERENCE_GRADIENT

        return Variables(self._scalars, compute)

    def _integrate(self, part: Part, integrand: Integrand, term: Term) -> None:
        graph, rows, points = self.graph, part.rows, part.points
        assert points is not None
        size, slopes, inverse_height = self._geometry(rows, term.site.on_facets)

        def gradient(function: str) -> list[Node]:
            """The gradient of the test or trial function, from its derivatives by the barycentric coordinates."""
            table = rows if self._case.degree == 1 else points
            by_corner = [graph.column(table, (rows, function, corner)) for corner in range(len(slopes))]
            return [inner(by_corner, along) for along in zip(*slopes, strict=True)]

        def derivative(function: str, axes: tuple[int, ...]) -> Node:
            if len(axes) < 2:
                return gradient(function)[axes[0]] if axes else graph.column(points, (rows, function))
            # A P2 function is a product of two linear ones, up to a linear one.
            first, second = (
                [
                    inner([graph.column(rows, (rows, factor, k)) for k in range(len(slopes))], along)
                    for along in zip(*slopes, strict=True)
                ]
                for factor in ("first factor", "second factor")
            )
            return first[axes[0]] * second[axes[1]] + first[axes[1]] * second[axes[0]]

        # The quadrature's weight, with those of the test and trial functions that are not differentiated.
        common = [graph.column(points, (rows, "weight")), size]
        if term.derivatives:
            factors = [
                [*common, derivative("test", test), *[derivative("trial", trial)] * (integrand != "load")]
                for test, trial in term.derivatives
            ]
        elif integrand == "diffusion":
            factors = [[*common, inner(gradient("test"), gradient("trial"))]]
        elif integrand == "transport":
            factors = [[*common, each] for each in gradient("trial")]
        elif integrand == "product" or integrand == "load":
            factors = [common]
        else:
            assert_never(integrand)
        variables = self._variables(part, slopes, inverse_height)
        values = [self._evaluate(each, variables) for each in term.coefficients]
        part.products = list(zip(values, factors, strict=True))
        part.share = sum((graph.integral(points, value, *rest) for value, rest in part.products), graph.number(0))
        # The mass term alone may be negative, where the enthalpies make up for it.
        operator = self.operators[str(part.quantity)]
        signed = operator.kind.definite and not (operator.kind.acts_on_rate and self._case.enthalpies)
        whole = not term.derivatives or term.derivatives[0][0] == term.derivatives[0][1]
        if signed and whole and operator.name in self._case.equation and not operator.nonlinear:
            for name, value in (("negative", graph.apply("max", -values[0], 0)), ("size", abs(values[0]))):
                total = graph.integral(points, value) if value.table is points else value
                self._faults.append(((name, part.quantity), rows, total))

    def _integrate_in_contact(self, part: Part, integrand: Integrand, term: Term) -> None:
        graph, rows, points, corners = self.graph, part.rows, part.points, len(self._axes) + 1
        assert points is not None
        size, slopes, inverse_height = self._geometry(rows, on_facets=True)
        size = self._geometry(rows, True, "corner across")[0] if is_measured_across(term.site) else size
        own, part.node_count = self._variables(part, slopes, inverse_height), 2 * len(self._space.facet_shapes)

        def compute(name: str) -> Node:
            if name in ("u", U_ACROSS):
                shapes, half = self._weights(part, "node", part.node_count), part.node_count // 2
                shapes = [each if (at < half) == (name == "u") else graph.number(0) for at, each in enumerate(shapes)]
                nodal = self._gathered(self._u, rows, "node", part.node_count)
                value = inner(*((each[:half] if name == "u" else each[half:]) for each in (shapes, nodal)))
                part.fields.append((value, self._u, shapes))
                return value
            if name != GAP:
                return own[name]
            weights = self._weights(part, "corner across", corners)
            across = [inner(weights, self._at_corners(each, rows, "corner across")) for each in self.positions]
            normal = [own[each] for each in formula.NORMAL[: len(across)]]
            return graph.apply(
                "max", inner(normal, [x - own[axis] for x, axis in zip(across, CURRENT, strict=False)]), 0
            )

        def traced(function: str, trace: Trace) -> Node:
            if not isinstance(trace, int):
                return graph.column(points, (rows, function, trace))
            by_corner = [graph.column(points, (rows, function, "slope", corner)) for corner in range(corners)]
            return inner(by_corner, [each[trace] for each in slopes])

        variables, common = Variables(self._scalars, compute), [graph.column(points, (rows, "weight")), size]
        for (test, trial), coefficient in zip(term.traces, term.coefficients, strict=True):
            factors = [*common, traced("test", test), *([] if integrand == "load" else [traced("trial", trial)])]
            part.products.append((self._evaluate(coefficient, variables), factors))
        part.share = sum((graph.integral(points, value, *rest) for value, rest in part.products), graph.number(0))

    def _slopes(self, part: Part) -> list[Node]:
        """The derivative of a row's contribution by u at each of its nodes."""
        graph, count = self.graph, part.node_count
        assert part.points is not None
        slopes = [graph.number(0)] * count
        for at_points, nodal, shapes in part.fields:
            inner_slopes = self._gathered(graph.derivative(nodal, self._u), part.rows, "node", count)
            for value, rest in part.products:
                outer = graph.derivative(value, at_points)
                for node, shape in enumerate(shapes):
                    slopes[node] += graph.integral(part.points, outer, shape, inner_slopes[node], *rest)
        return slopes


def nodal_formulas(case: Case, quantity: Quantity) -> list[Formula]:
    """In the order in which `discrete/nodal.py` numbers them."""
    if isinstance(quantity, tuple):
        kind, axis = quantity
        return [motion.value if kind == "shift" else motion.velocity for motion in case.axis_motions[axis]]
    if quantity == "boundary":
        return [boundary.value for boundary in case.boundaries if boundary.value]
    return [each.formula for index, each in enumerate(case.initials) if quantity in ("initial", value_name(index))]
