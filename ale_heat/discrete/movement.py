"""Where the mesh's vertices are, for one set of parameters and many times at once.

Time is the last axis of every array, and has length one for what does not change. An array of vertex numbers also ends
in an axis of length one, or else has one vertex for each time.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import describe
from ale_heat.case.mesh_velocity import BY_POSITIONS
from ale_heat.case.pairing import Pairing, pieces_area
from ale_heat.case.sizes import simplex_sizes
from ale_heat.expressions.formula import CURRENT, Variables
from ale_heat.mesh.mesh import Mesh
from ale_heat.timeline.timeline import Timeline

# Long runs go in blocks of steps, with about this many numbers in each array over the mesh.
_BLOCK_NUMBERS = 2**17


class Movement(ABC):
    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.case, self.values, self.times = timeline, timeline.case, timeline.values, timeline.times

    @property
    def known(self) -> dict[str, Any]:
        return self.timeline.known

    @abstractmethod
    def position(self, axis: int, vertices: Ints) -> Floats: ...

    @abstractmethod
    def velocity(self, axis: int, vertices: Ints) -> Floats: ...

    @abstractmethod
    def during(self, steps: slice | Ints) -> "Movement": ...

    def with_rows(self, timeline: Timeline) -> "Movement":
        """For a timeline that differs only in what the motion does not follow."""
        other = copy.copy(self)
        other.timeline = timeline
        return other

    def where(self, step: int = 0) -> str:
        """The time and the parameters, for the end of a message. A steady case has no time to name."""
        return describe(self.values, self.times[step] if self.case.time else None)

    def blocks(self, size: int | None = None) -> Iterator[tuple[slice, "Movement"]]:
        size = size or block_size(self.case.mesh)
        for start in range(0, len(self.times), size):
            steps = slice(start, min(start + size, len(self.times)))
            yield steps, self.during(steps)

    def points(self) -> Floats:
        """All vertices [vertex, axis] at the first of the times."""
        mesh, moment = self.case.mesh, self.during(slice(1))
        everywhere = np.arange(len(mesh.points))[:, None]
        with np.errstate(all="ignore"):
            return np.hstack([moment.position(axis, everywhere) for axis in range(mesh.dimension)])

    def size(self, name: str) -> Floats:
        """One of the case's `sizes` [time]."""
        if contacts := self.case.sizes[name].contacts:
            return self._contact_area(self.case.pairings[contacts[0]])
        vertices, corners = self.case.sized_places[name]
        axes = np.broadcast_arrays(
            *(self.position(axis, vertices[:, None]) for axis in range(self.case.mesh.dimension))
        )
        return simplex_sizes(np.array(axes)[:, corners], self.case.symmetry).sum(axis=0)

    def _contact_area(self, pairing: Pairing) -> Floats:
        steps = range(len(self.times) if self.case.moving_axes else 1)
        placed = (self.during(slice(step, step + 1)).points() for step in steps)
        return np.array([pieces_area(pairing.mesh, pairing.pieces(x), x, self.case.symmetry) for x in placed])

    def at_nodes(self, ends: Ints) -> Variables:
        """The variables [..., time] at nodes given by their two end vertices [2, ...]."""

        def compute(name: str) -> Floats:
            if name in self.case.sizes:
                return self.size(name)
            pairs = ends[: self.case.degree, ..., None]
            if name in CURRENT:
                both = self.position(CURRENT.index(name), pairs)
            else:
                both = self.case.vertex_values[name][pairs]
            return both[0] if len(both) == 1 else (both[0] + both[1]) / 2

        return Variables(self.known, compute)


def block_size(mesh: Mesh) -> int:
    return min(256, max(1, _BLOCK_NUMBERS // len(mesh.points)))


class MappedMovement(Movement):
    """A motion that the formulas of [motion] give."""

    def position(self, axis: int, vertices: Ints) -> Floats:
        axis_motion = self.case.motion[axis]
        if axis_motion is None:
            return self.case.mesh.axes[axis][vertices]
        return spread(axis_motion.value(self._at(vertices)), vertices.shape)

    def velocity(self, axis: int, vertices: Ints) -> Floats:
        axis_motion = self.case.motion[axis]
        if axis_motion is None or not axis_motion.value.timed:
            return spread(0.0, vertices.shape)
        # If no step takes its velocity from the positions, the derivative gives the same for a quarter of the work.
        formula = axis_motion.velocity if self.known[BY_POSITIONS].any() else axis_motion.rate
        return spread(formula(self._at(vertices)), vertices.shape)

    def during(self, steps: slice | Ints) -> Movement:
        return MappedMovement(self.timeline.during(steps))

    def _at(self, vertices: Ints) -> Variables:
        return Variables(self.known, lambda name: self.case.vertex_values[name][vertices])


class ModalMovement(Movement):
    """Per axis: shapes [vertex, mode], times amplitudes [mode, time] or their rates."""

    def __init__(self, timeline: Timeline, axes: Sequence[tuple[Floats, ...]]) -> None:
        super().__init__(timeline)
        self._axes = axes

    def position(self, axis: int, vertices: Ints) -> Floats:
        shapes, amplitudes, _ = self._axes[axis]
        reference = self.case.mesh.axes[axis][vertices]
        if not self.case.moving_axes:
            amplitudes = amplitudes[:, :1]
        return reference + _superpose(shapes, amplitudes, vertices) if shapes.size else reference

    def velocity(self, axis: int, vertices: Ints) -> Floats:
        shapes, _, rates = self._axes[axis]
        return _superpose(shapes, rates, vertices)

    def during(self, steps: slice | Ints) -> Movement:
        axes = [(shapes, amplitudes[:, steps], rates[:, steps]) for shapes, amplitudes, rates in self._axes]
        return ModalMovement(self.timeline.during(steps), axes)


def _superpose(shapes: Floats, amplitudes: Floats, vertices: Ints) -> Floats:
    if vertices.shape[-1] > 1:
        return (shapes[vertices] * amplitudes.T).sum(axis=-1)
    return (shapes[vertices.ravel()] @ amplitudes).reshape(*vertices.shape[:-1], amplitudes.shape[1])


def spread(value: Any, shape: tuple[int, ...]) -> Floats:
    """A formula's value with at least this shape; the time axis is as long as the value needs."""
    if getattr(value, "shape", ())[:-1] == shape[:-1] and value.shape[-1] >= shape[-1]:
        return value
    return value + np.zeros(shape)
