"""Whether an enclosure's patches are small enough: it estimates the load that they miss, and the field's response."""

from functools import cached_property

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.words import position
from ale_heat.diagnostics.bounds import ALLOWED
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.enclosure.surfaces import Surfaces
from ale_heat.full.assembly import Frame
from ale_heat.full.enclosure import Enclosure
from ale_heat.full.linear import LinearSolver
from ale_heat.full.problem import Problem

# With groups of facets the response may be only this share of the field's range, as a finer mesh would not show it.
_IF_GROUPED = 0.01
_KEPT_STEPS = 3


class PatchCheck:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._steps = problem, list[tuple[Frame, Floats]]()

    @cached_property
    def _solver(self) -> LinearSolver:
        problem = self._problem
        return LinearSolver(
            problem.case, problem.domain, problem.assembler.pattern, problem.prescribed, own_options=False
        )

    def add(self, frame: Frame, field: Floats) -> None:
        if self._problem.case.enclosures and self._problem.case.mesh.dimension > 1:
            self._steps = [*self._steps, (frame, field[self._problem.domain.nodes])][-_KEPT_STEPS:]

    def warnings(self, field_range: float) -> dict[str, str]:
        """On the steps that were added since the last call. It moves the assembler."""
        found, steps, self._steps = {}, self._steps, []
        for enclosure in self._problem.assembler.enclosures if steps else ():
            frame, state = steps[np.argmax([self._missed(enclosure, *each) for each in steps])]
            own = enclosure.surfaces
            try:
                response = np.abs(self._response(enclosure, frame, state))
            except NoConvergenceError:
                found[own.enclosure.key] = (
                    f"The {own.count:,} patches of {own.enclosure.key} could not be checked{frame.moment.where()}, as "
                    f"the linear solve for their error failed. {_remedy(own)}, and compare the results."
                )
                continue
            if response.max() > (_IF_GROUPED if own.is_grouped else ALLOWED) * field_range:
                place = position(self._problem.space.node_points(frame.vertices)[response.argmax()])
                found[own.enclosure.key] = (
                    f"The irradiation changes too much within the {own.count:,} patches of {own.enclosure.key}. That "
                    f"leaves an error of {response.max():.2g} K or more near {place}{frame.moment.where()}. "
                    f"{_remedy(own)}."
                )
        return found

    def _move(self, frame: Frame, state: Floats) -> None:
        """To one step of backward Euler from the start."""
        case, moment = self._problem.case, frame.moment
        weight = 1 / (moment.times[0] - case.interval(moment.values)[0]) if case.time else 0.0
        self._problem.assembler.move(frame, (weight, -weight), [state])

    def _missed(self, enclosure: Enclosure, frame: Frame, state: Floats) -> float:
        self._move(frame, state)
        return float(self._problem.domain.total(np.abs(enclosure.missed_load(state)).sum()))

    def _response(self, enclosure: Enclosure, frame: Frame, state: Floats) -> Floats:
        problem, linear = self._problem, self._solver
        self._move(frame, state)
        with linear.running(constant=False):
            linear.set_matrix(problem.assembler.step_matrix(state))
            return problem.domain.gather(linear.solve_roughly(enclosure.missed_load(state)))


def _remedy(surfaces: Surfaces) -> str:
    if not surfaces.is_grouped:
        return "Each is one facet, so refine the mesh there"
    if surfaces.count >= limits.PATCHES:
        return "Use a plane of symmetry, or make the mesh coarser where the irradiation is even"
    return f"Set {surfaces.enclosure.key}.patches to {min(4 * surfaces.count, len(surfaces.facets), limits.PATCHES)}"
