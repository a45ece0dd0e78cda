"""Each enclosure's exchange areas as its shape changes. The rays are traced once for all solves of a case."""

import weakref
from dataclasses import replace
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.case.case import Case
from ale_heat.case.enclosure_shapes import is_tabulated
from ale_heat.case.pairing import placed_points
from ale_heat.discrete.movement import Movement
from ale_heat.enclosure.exchange import Exchange
from ale_heat.enclosure.lattice import Lattice, Node, Position
from ale_heat.enclosure.surfaces import Surfaces
from ale_heat.expressions.formula import COORDINATE, REFERENCE, Formula
from ale_heat.full.extension import HarmonicMotion
from ale_heat.parallel.sharing import Comm

# Within a step, a shape that moves by less than this share of a patch's width is not traced again. The rays' noise
# would keep a feedback loop from converging.
_SAME_SHAPE = 0.02


class Shapes:
    """An enclosure's surfaces, and the `nodes` that this process has traced."""

    def __init__(self, case: Case, index: int) -> None:
        self._case, self.surfaces, self.nodes = case, Surfaces(case, index), dict[Position, Node]()

    @cached_property
    def _harmonic(self) -> HarmonicMotion:
        return HarmonicMotion(self._case)

    def placed(self, position: Position) -> Floats:
        """The mesh's vertices. Those that have no bearing on the enclosure may be elsewhere."""
        case, formulas = self._case, self.surfaces.enclosure.position
        known = {f"{COORDINATE}{at}": each for at, each in enumerate(position)} | case.vertex_values
        if not case.displaced:
            along = [own[0] if own else Formula((name,)) for own, name in zip(formulas, REFERENCE, strict=False)]
            return placed_points(along, known, len(case.mesh.points))
        points = case.mesh.points.copy()
        for axis, own in ((axis, own) for axis, own in enumerate(formulas) if own):
            held = self._harmonic.data[axis][0]
            values = placed_points([*own, Formula((0.0,))], known, len(points))[held.nodes, held.owners]
            points[:, axis] += self._harmonic.extensions[axis](values[:, None])[:, 0]
        return points

    def lattice(self, comm: Comm = None) -> Lattice:
        return Lattice(self.surfaces, self.placed, self.nodes, comm if comm and comm.size > 1 else None)


_known: weakref.WeakKeyDictionary[Case, list[Shapes]] = weakref.WeakKeyDictionary()


def shapes_of(case: Case) -> list[Shapes]:
    if case not in _known:
        copy = replace(case)  # the case itself would keep its own entry alive
        _known[case] = [Shapes(copy, index) for index in range(len(case.enclosures))]
    return _known[case]


def trace_together(case: Case, comm: Comm) -> None:
    """Before ranks solve samples of their own, they share the rays of all shapes that are expected."""
    for shapes, enclosure in zip(shapes_of(case), case.enclosures, strict=True):
        if is_tabulated(enclosure):
            spans, lattice = np.reshape(enclosure.spans, (-1, 3)), shapes.lattice(comm)
            lattice.at(spans[:, 1].tolist())
            if (spans[:, 0] < spans[:, 2]).all():
                lattice.knots(spans[:, ::2])


class ViewFactors:
    """For one solver, whose ranks all make the same calls."""

    def __init__(self, case: Case, index: int, comm: Comm) -> None:
        shapes, self._enclosure, self._comm = shapes_of(case)[index], case.enclosures[index], comm
        self.surfaces, self._lattice = shapes.surfaces, shapes.lattice(comm)
        self._latest: tuple[object, Exchange] | None = None
        self._traced: tuple[object, Floats] = None, np.zeros(0)

    def at(self, moment: Movement, vertices: Floats) -> Exchange:
        """It is the same object while the shape stays the same."""
        with np.errstate(all="ignore"):
            position = [float(np.ravel(each.formula(moment.known))[0]) for each in self._enclosure.coordinates]
        if self._latest is None or self._latest[0] != position:
            try:
                is_in_table = is_tabulated(self._enclosure)
                self._latest = position, self._lattice.at(position) if is_in_table else self._trace(moment, vertices)
            except InputError as error:
                cause, _, remedy = str(error).rstrip(".").partition(". ")
                raise InputError(f"{cause}{moment.where() * bool(position)}. {remedy}".strip(". ") + ".") from None
        return self._latest[1]

    def _trace(self, moment: Movement, vertices: Floats) -> Exchange:
        step, points = (dict(moment.values), moment.times[0]), self.surfaces.shaping_points(vertices)
        slack = _SAME_SHAPE * self.surfaces.patch_width(vertices)
        if self._latest and self._traced[0] == step and np.abs(points - self._traced[1]).max() < slack:
            return self._latest[1]
        exchange, self._traced = self.surfaces.trace(vertices, self._comm).exchange, (step, points)
        return exchange
