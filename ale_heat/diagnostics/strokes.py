"""Whether an abrupt motion has moved the mesh too far through the material in one step. Both models use this."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.mesh_velocity import ABRUPTNESS, BY_POSITIONS, WEIGHTS, earlier
from ale_heat.diagnostics.diffusivity import centre_rule, diffusivity
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch
from ale_heat.discrete.space import Space
from ale_heat.expressions.formula import MESH_DIVERGENCE, MESH_VELOCITY
from ale_heat.timeline.rows import DT, columns
from ale_heat.timeline.timeline import Timeline

# One step may be off by _ALLOWED of the field's range; or by _ALLOWED_IF_SMOOTH in a smooth motion, whose errors partly
# cancel. A range below _ROUNDING of the field's size is rounding.
_ALLOWED, _ALLOWED_IF_SMOOTH, _ROUNDING = 0.02, 0.05, 1e-6
# Steps below _LEAST_ABRUPT are skipped. Another is checked if it is _MORE_ABRUPT times as abrupt as any before; or if
# it is _NEARLY as abrupt, and twice as late in the run as the last that was checked.
_LEAST_ABRUPT, _MORE_ABRUPT, _NEARLY = 2e-3, 1.3, 0.5
_CELLS = 200


@dataclass(frozen=True)
class Stroke:
    """A step's error from the mesh's motion, in the unit of u; and the field's range at that step."""

    error: float
    field_range: float
    distance: float
    abruptness: float
    moment: Movement

    @property
    def is_piecewise(self) -> bool:
        return bool(self.moment.known[BY_POSITIONS].any())

    def excess(self, field_range: float) -> float:
        """The error over what is allowed."""
        allowed = _ALLOWED if self.is_piecewise else _ALLOWED_IF_SMOOTH
        return self.error / (allowed * max(field_range, self.field_range))


def stroke_cells(case: Case, reduced_mesh: Ints) -> Ints:
    """Those on which a reduced model checks: some of its reduced mesh, and as many from all over the mesh."""
    return np.union1d(*(each[:: 1 + len(each) // _CELLS] for each in (reduced_mesh, np.arange(len(case.mesh.cells)))))


class StrokeCheck:
    """It checks those of the given `cells` where the mesh moves through the material, or compresses it."""

    def __init__(self, case: Case, space: Space, movement: Callable[[Timeline], Movement], cells: Ints) -> None:
        self._case, self._space, self._movement, self._columns = case, space, movement, columns(case)
        self._candidates, self._largest, self._latest = cells, 0.0, 0
        self.worst: Stroke | None = None

    @staticmethod
    def applies(case: Case) -> bool:
        return bool(case.moving_axes and _materials_with(case, {*MESH_VELOCITY, MESH_DIVERGENCE}))

    @staticmethod
    def abrupt_steps(timeline: Timeline) -> Ints:
        return np.flatnonzero(timeline.rows[:, columns(timeline.case)[ABRUPTNESS]] > _LEAST_ABRUPT)

    def is_due(self, step: int, row: Floats) -> bool:
        abruptness = row[self._columns[ABRUPTNESS]]
        factor = _NEARLY if step >= 2 * self._latest else _MORE_ABRUPT
        if not abruptness > max(_LEAST_ABRUPT, factor * self._largest):
            return False
        self._largest, self._latest = max(self._largest, abruptness), step
        return True

    def add(self, step: Timeline, nodal: Callable[[Ints], Floats]) -> None:
        """`nodal` gives u at nodes [..., time]: after this one step, before it, and one step earlier."""
        with np.errstate(all="ignore"):
            found = self._stroke(step, nodal)
        if found.error > (self.worst.error if self.worst else 0.0):
            self.worst = found

    def _stroke(self, step: Timeline, nodal: Callable[[Ints], Floats]) -> Stroke:
        case, cells, at = self._case, self._candidates, self._columns
        row, rows = step.rows[0], np.tile(step.rows, (3, 1))
        for name in case.motion_variables:
            rows[1:, at[name]] = row[[at[earlier(name, 1)], at[earlier(name, 2)]]]
        movement = self._movement(Timeline(case, step.values, rows))
        patch = Patch(self._space, cells, False, centre_rule(case.mesh.dimension + 1))
        geometry, u, moment = patch.place(movement), nodal(patch.nodes), movement.during(slice(1))
        gradients, weights = geometry.gradient(u)[:, 0], row[DT] * row[[at[name] for name in WEIGHTS]]
        # The scheme takes a node's change along its path to be w·∇u at the path's end. Compare with the trapezoidal
        # rule.
        missed, squares = np.zeros(len(cells)), np.zeros((len(cells), 2))
        for axis in case.moving_axes:
            moves, slopes = -np.diff(geometry.along(axis).mean(axis=0)), gradients[axis]
            velocity = moment.velocity(axis, patch.corners).mean(axis=(0, 2))
            missed += (moves * (slopes[:, :2] + slopes[:, 1:]) / 2) @ weights - row[DT] * velocity * slopes[:, 0]
            squares += moves**2 * (weights != 0)
        field_range, levels = max(np.ptp(u), _ROUNDING * np.abs(u).max(), 1e-300), u[..., 0].mean(axis=0)
        errors, distances = np.abs(missed) / weights[0], np.sqrt(squares.max(axis=1))
        # That error acts as a diffusivity of distance²/2Δt. It matters only where the real one is not much larger.
        spreading = 2 * row[DT] * diffusivity(self._space, cells, moment, levels)
        errors /= 1 + errors / field_range * spreading / distances**2
        carried, compressed = (
            np.isin(case.material_of[cells], _materials_with(case, names))
            for names in (set(MESH_VELOCITY), {MESH_DIVERGENCE})
        )
        strain = 1 - geometry.stretch[:, 1] / geometry.stretch[:, 0]
        errors = np.nan_to_num(errors) * carried + strain**2 * np.abs(levels) * compressed
        cell = int(errors.argmax())
        return Stroke(float(errors[cell]), field_range, float(distances[cell]), row[at[ABRUPTNESS]], moment)

    def warning(self, field_range: float = 0.0) -> str | None:
        """A message if the worst step is too far off. `field_range` is that of the whole run, if it is known."""
        if (worst := self.worst) is None or not (excess := worst.excess(field_range)) > 1:
            return None
        key = "A boundary's displacement" if self._case.displaced else "[motion]"
        # The error falls with the square of the distance, or more slowly while it is large.
        allowed = worst.distance / (2 * math.sqrt(excess))
        return (
            f"{key} moves the mesh by {worst.distance:.3g} in the step{worst.moment.where()}, which is too far for "
            f"one step: u may be off by about {worst.error:.3g} there. Use steps in which it moves by {allowed:.1g} or "
            f"less.{' If it is a jump, make it a short ramp.' if worst.is_piecewise else ''}"
        )


def _materials_with(case: Case, names: set[str]) -> list[int]:
    terms = (term for item in case.operators.values() for term in item.plain_terms if not term.site.on_facets)
    return [term.site.material for term in terms if any(each.names & names for each in term.coefficients)]
