"""The checks that a full solve makes of itself, and their warnings."""

import math
from collections.abc import Callable, Collection

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.words import position
from ale_heat.diagnostics.bounds import ALLOWED, Bounds, Excursion
from ale_heat.diagnostics.oscillation import Zigzag, flows, peclet_near, zigzag
from ale_heat.diagnostics.parts import PartsCheck
from ale_heat.diagnostics.resolution import Subject, missed, subjects
from ale_heat.diagnostics.skipped_heat import skipped_heat
from ale_heat.diagnostics.strokes import StrokeCheck
from ale_heat.diagnostics.tables import TableCheck
from ale_heat.diagnostics.travel import too_fast
from ale_heat.discrete.movement import Movement
from ale_heat.expressions.formula import is_timed
from ale_heat.full.assembly import Frame
from ale_heat.full.patch_check import PatchCheck
from ale_heat.full.problem import Problem
from ale_heat.timeline.rows import RATIO, columns
from ale_heat.timeline.timeline import Timeline

# The kind of the warning on a step that moves the mesh too far.
STROKE = "stroke"
# The field is searched for node-to-node oscillations at these shares of a run.
_ZIGZAG_TIMES = (0.15, 1.0)
# And an enclosure's patches are checked at these.
_PATCH_TIMES = (0.15, 0.5, 1.0)
_MOST_TIMES, _CELLS_FOR_STROKES = 3, 50_000
_STEPS_OF_A_RUN = {3**power for power in range(16)}


class SolveChecks:
    """Checks the steps of a timeline. Without one it checks those of a stepped run, and examines ever fewer of them."""

    def __init__(self, problem: Problem, timeline: Timeline | None, in_parts: bool = False) -> None:
        """Steps that are cut `in_parts` to a tolerance follow the motion and the loads, so those are not checked."""
        in_parts |= bool(timeline and timeline.step_tol)
        self._space, self._case = space, case = problem.space, problem.case
        self._subdomain = subdomain = problem.subdomain
        self._movement, self._timeline = problem.movement, None if in_parts else timeline
        cells = np.arange(len(case.mesh.cells))[:: 1 + len(case.mesh.cells) // _CELLS_FOR_STROKES]
        self._strokes = (
            StrokeCheck(case, space, problem.movement, cells) if StrokeCheck.applies(case) and not in_parts else None
        )
        self._bounds, self._found = Bounds(case, subdomain), dict[str, str]()
        self._zigzag: tuple[Zigzag, Movement] | None = None
        steps = {round(share * (len(timeline.rows) - 1)) for share in _ZIGZAG_TIMES} if timeline else _STEPS_OF_A_RUN
        self._zigzag_steps = steps if flows(case) else set()
        self._patches = PatchCheck(problem)
        last = len(timeline.rows) - 1 if timeline else None
        self._patch_steps = _STEPS_OF_A_RUN if last is None else {math.ceil(each * last) for each in _PATCH_TIMES}
        self._subjects: dict[int, list[Subject]] = {}
        for subject in subjects(case):
            for step in _telling_steps(subject, timeline) if timeline else _STEPS_OF_A_RUN:
                self._subjects.setdefault(step, []).append(subject)
        self._mixed = case.mass is not None and case.mass.nonlinear
        self._before: Floats | None = None
        self._beyond_tables = TableCheck(case, subdomain)
        self._parts = PartsCheck(case, in_parts)

    def add(self, index: int, frame: Frame, field: Floats, earlier: Callable[[], list[Floats]]) -> None:
        """`earlier` gives the fields of the two steps before."""
        solved, moment, subdomain = index > 0 or self._case.time is None, frame.moment, self._subdomain
        rows = subdomain.own(field)
        self._bounds.allow(frame.boundary if solved else subdomain.extremes(rows))
        self._bounds.add(moment, rows)
        self._parts.add(moment, frame.vertices)
        if solved and index in self._zigzag_steps:
            found = zigzag(subdomain, moment, field)
            self._zigzag = (
                (found, moment) if found.size > (self._zigzag[0].size if self._zigzag else 0.0) else self._zigzag
            )
        if solved and index in self._patch_steps:
            self._patches.add(frame, field)
        for subject in self._subjects.get(index, ()):
            if subject.key not in self._found and (message := missed(subject, subdomain, moment, field)):
                self._found[subject.key] = message
        if self._mixed and self._before is not None and "mass" not in self._found:
            for message in skipped_heat(self._case, subdomain, moment, self._before, field):
                self._found["mass"] = message
        if index and self._strokes and self._strokes.is_due(index, moment.timeline.rows[0]):
            fields = np.column_stack([rows, *map(subdomain.own, earlier())])
            self._strokes.add(moment.timeline, lambda nodes: subdomain.at(fields, nodes))
        self._found = self._beyond_tables(moment, field) | self._found
        self._before = field

    def add_part(self, frame: Frame, field: Floats) -> None:
        """Of a step that is cut. Users do not see its field."""
        self._bounds.allow(frame.boundary)
        self._bounds.add(frame.moment, self._subdomain.own(field), is_shown=False)
        self._before = field

    def step_warnings(self) -> dict[str, str]:
        """Warnings on steps that are too long for the motion or for a load."""
        loads = too_fast(self._space, self._movement, self._timeline) if self._timeline else []
        stroke = self._strokes and self._strokes.warning(self._bounds.range)
        return ({STROKE: stroke} if stroke else {}) | {f"{each.key} travels": each.message for each in loads}

    def warnings(self, known: Collection[str] = ()) -> dict[str, str]:
        """The warnings by kind, except for the kinds that are already `known`."""
        self._found |= self._patches.warnings(self._bounds.range)
        every = self.step_warnings() | self._found | self._parts.warnings()
        found = {kind: message for kind, message in every.items() if kind not in known}
        if "field" in known:
            return found
        with np.errstate(all="ignore"):
            if excursion := self._bounds.excursion():
                found["field"] = self._on_excursion(excursion)
            elif self._zigzag and self._zigzag[0].size > ALLOWED * self._bounds.range:
                (size, vertex, peclet), moment = self._zigzag
                place = position(moment.points()[vertex])
                found["field"] = (
                    f"The field oscillates by {size:.3g} near {place}{moment.where()}. {self._on_flow(peclet)}"
                )
        return found

    def _on_excursion(self, excursion: Excursion) -> str:
        moment, node, case = excursion.moment, excursion.node, self._case
        field = self._subdomain.whole(excursion.rows)
        value, place = field[node], position(self._space.node_points(moment.points())[node])
        start = (
            f"The field reaches {value:.6g} at {place}{moment.where()}, but its data allow no "
            f"{'more' if value > excursion.bound else 'less'} than {excursion.bound:.6g}."
        )
        if (peclet := peclet_near(self._space, moment, field, node)) > 1:
            return f"{start} {self._on_flow(peclet)}"
        remedies = ["Refine the mesh there, where the field changes within a cell"]
        if case.time and not case.solver.lumped:
            remedies.append("set solver.lumped = true" + ", with mesh.degree = 1" * (case.degree == 2))
        if moment.timeline.rows[0, RATIO]:
            remedies.append('if it changes within a step, use more steps or time.scheme = "bdf1"')
        return f"{start} {'; or '.join(remedies)}."

    def _on_flow(self, peclet: float) -> str:
        remedy = "Refine the mesh along the flow, and use more steps" if self._case.solver.stabilize else (
            "Set solver.stabilize = true, or refine the mesh along the flow"
        )  # fmt: skip
        return f"The flow is too fast for the cells there: their Péclet number is {peclet:.3g}. {remedy}."


def _telling_steps(subject: Subject, timeline: Timeline) -> set[int]:
    """The steps worth a close look: those at which the signals are largest, and the middle one."""
    case, last = timeline.case, len(timeline.rows) - 1
    if not last:
        return {0}
    named = [columns(case)[name] for name in sorted(subject.formula.names) if is_timed(name) and name != "t"]
    steps = [1 + int(np.abs(timeline.rows[1:, column]).argmax()) for column in named]
    middle = [(last + 1) // 2] if len(steps) != 1 or "t" in subject.formula.names else []
    return {*steps[: _MOST_TIMES - 1], *middle}
