"""The kernel's code for one step's equations: it samples their entries, forms their matrix, and solves them.

The steps of a block each have a slot for their entries, weights and matrix.
"""

import math

from ale_heat.case.case import Case
from ale_heat.case.kinds import MASS
from ale_heat.case.operators import PROJECTION_LOAD, PROJECTION_MASS
from ale_heat.diagnostics.coefficients import NEGATIVE
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.discrete.radiation import radiation
from ale_heat.discrete.space import Space
from ale_heat.jit.dense import add, copy, copy_exactly, dot, multiply, scale
from ale_heat.jit.graph import Stage
from ale_heat.jit.machine import has_wide_registers
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    Operand,
    Value,
    Variable,
    is_finite,
    number,
    reals,
    routine,
    span,
    when,
    where,
)
from ale_heat.kernel.equation import Status
from ale_heat.kernel.history import History, corrects, past_state, rate_shift, state_vector
from ale_heat.kernel.initial import (
    meeting_quantities,
    set_lifting,
)
from ale_heat.kernel.points import FixedPoints
from ale_heat.kernel.sampling import Sampling, all_entries, segment
from ale_heat.kernel.solver import Solver
from ale_heat.modelfile.enclosure import readings_of
from ale_heat.modelfile.reduction import expansion_names, flow_outputs
from ale_heat.timeline.defects import shift_signals
from ale_heat.timeline.rows import DT, RATIO, bdf_weights, defect_columns, row_width

# The matrices of so many steps are formed in one pass over their projected modes, which is what takes the time.
BLOCK = 4
# That takes BLOCK sums for each panel that is worked on, and they must stay in registers.
_PANELS_IF_WIDE = 3
LARGEST_SQUARE = 1e300


class StepSystem:
    def __init__(self, case: Case, space: Space, portable: bool) -> None:
        self._panels = _PANELS_IF_WIDE if not portable and has_wide_registers() else 1
        self._case, names = case, expansion_names(case)
        once = [name for name in names if name in ("initial", PROJECTION_MASS, PROJECTION_LOAD)]
        sizes = [each.name for each in case.sizes.values()]
        after = [name for name, each in case.operators.items() if each.follows_solution]
        stepped = [
            name for name in dict.fromkeys([*names, *case.enclosure_operators]) if name not in (*once, *sizes, *after)
        ]
        self.each_step = Sampling(case, space, stepped)
        initial = [name for name in once if case.time and (name != "initial" or len(once) == 1)]
        self.initial = Sampling(case, space, [*initial, *meeting_quantities(case)])
        self.sizes, self.of_state = Sampling(case, space, sizes), Sampling(case, space, [*after, *cut_outputs(case)])
        self.displacements = Sampling(case, space, self.each_step.shifts)
        self.fixed_points = FixedPoints(case, space)
        optional = (each for each in (self.sizes, self.of_state) if each.stages)
        self.samplings = self.displacements, self.each_step, self.initial, self.fixed_points.walls, *optional
        self.history = History(case, len(self.fixed_points.points))
        self.equation = Solver(case, self.each_step, self.history)
        self.has_nonlinear_gauges = any(case.operators[each.operator].nonlinear for each in case.feedback.gauges)
        reads_radiation = bool(case.enclosures and readings_of(case))
        self.needs_residual = bool(flow_outputs(case)) or self.has_nonlinear_gauges or reads_radiation
        # An output's `of` or `where` reads the mesh and the row of its own step, which a block has sampled past.
        one_by_one = case.learns_from_u or case.feedback or any(each.of or each.where for each in case.outputs.values())
        self.block = (
            1 if one_by_one or self.equation.is_constant or self.equation.slides or case.time is None else BLOCK
        )
        linear = [name for name, each in case.equation.items() if not each.is_load and not each.nonlinear]
        self._stays_formed = all(self.each_step.stages[name] < Stage.STEP for name in linear)
        self.radiation = radiation(case, space) if case.time and not case.solver.iterations else None

    def run(self, stage: Stage, initial: bool) -> None:
        self.displacements.run(stage)
        if self._case.sizes:
            self.sizes.run(stage)
            for index, operator in enumerate(self._case.sizes.values()):
                (entries, count), size = segment(operator.name), Variable(0.0)
                for entry in span(count):
                    size += entries[entry] * reals(("size modes", operator.name))[entry]
                working("sizes", len(self._case.sizes))[index] = size
        # Each sampling counts its own tangled cells, and the count of `each_step` is the one that is checked.
        for sampling in (*[self.initial] * initial, *[self.of_state] * bool(self.of_state.stages), self.each_step):
            sampling.run(stage)
        for enclosure in self.equation.enclosures:
            enclosure.run(stage)

    def row(self) -> Value:
        """That of the step whose entries were sampled last."""
        return working("row", row_width(self._case))

    @routine
    def update(self, row: Value, slot: Value, is_shifted: Value) -> None:
        copy_exactly(self.row(), row, row_width(self._case))
        with when(is_shifted):
            shift_signals(self._case, self.row(), defect_columns(self._case).shifts)
        self.run(Stage.STEP, initial=False)
        self.fixed_points.locate(slot, self.block)

    def sample(self, row: Value, slot: Operand, solved: bool) -> Value:
        """Whether the entries at the row's time are sound. At the first time, no equation needs them."""
        self.update(row, slot, corrects())
        faults, entries = self.each_step.faults, all_entries()
        sound = is_finite(dot(entries, entries, number("sampled") if solved else 0))
        if "tangled" in faults:
            sound &= reals("tangled")[0].equals(0.0)
        for name in self._case.equation if solved else ():
            if ("negative", name) in faults:
                sound &= reals(("negative", name))[0] <= NEGATIVE * reals(("size", name))[0]
        return sound

    def entries(self, slot: Value) -> Value:
        """Those of one of a block's steps."""
        sampled = number("sampled")
        return working("slots", self.block * sampled) + slot * sampled if self.block > 1 else all_entries()

    def set_fraction(self, row: Value) -> None:
        working("fraction", 1)[0] = 1.0 if self._case.time is None else row[DT] / reals("usual dt")[0]

    def weights(self, slot: Operand) -> Value:
        """Of the BDF formula."""
        return working("weights", 3 * self.block) + 3 * slot

    def _factors(self) -> Value:
        """[slot, projected mode]: what each projected mode of a step's matrix is multiplied by."""
        return working("factors", self.block * number("matrices"))

    def matrix(self, place: Operand) -> Value:
        """weight · M + A, of the terms without u."""
        return working("formed matrices", max(self.block, 2) * number("area")) + place * number("area")

    @staticmethod
    def _formed_weights() -> Value:
        """Of the matrices that stay the same from step to step: the BDF weight that each was formed with."""
        return working("formed weights", 2)

    def forget_matrices(self) -> None:
        self._formed_weights()[0] = self._formed_weights()[1] = math.nan

    def set_weights(self, row: Value, slot: Operand, longer: Value | None = None) -> None:
        """If `longer` is above zero, they are those of a backward Euler step of that length."""
        if self._case.time is not None:
            dt, ratio = row[DT], row[RATIO]
            if longer is not None:
                dt, ratio = where(longer > 0, longer, dt), where(longer > 0, 0.0, ratio)
            for index, weight in enumerate(bdf_weights(dt, ratio)):
                self.weights(slot)[index] = weight
        self.set_factors(slot)

    def set_factors(self, slot: Operand) -> None:
        weights, masses = self.weights(slot), number(("count", MASS.name)) if self.equation.has_linear_mass else 0
        for index in span(count := number("matrices")):
            self._factors()[slot * count + index] = where(index < masses, weights[0], 1.0) * all_entries()[index]

    def place(self, row: Value, slot: Operand) -> Operand:
        """Among the formed matrices. If they stay the same, there is one for each order."""
        return where(row[RATIO] > 0, 0, 1) if self._stays_formed and self._case.switches_order else slot

    def form(self, count: Value, row: Value) -> None:
        place = self.place(row, 0)
        arguments = self.matrix(place), reals("matrix modes"), self._factors(), number("area"), number("matrices")
        if self._stays_formed:
            with when(count.equals(1) & ~self._formed_weights()[place].equals(self.weights(0)[0])):
                multiply(*arguments)
                self._formed_weights()[place] = self.weights(0)[0]
            return
        with when(count.equals(1)):
            multiply(*arguments)
        if self.block > 1:
            with when(count > 1):
                multiply(*arguments, vectors=self.block, panels=self._panels)

    def form_at(self, row: Value, matrix: Value) -> None:
        self.update(row, 0, False)
        self.weights(0)[0] = 0.0
        self.form_into(matrix)

    def form_into(self, matrix: Value) -> None:
        """With the entries that were sampled last, and the first slot's weights."""
        self.set_factors(0)
        multiply(matrix, reals("matrix modes"), self._factors(), number("area"), number("matrices"))

    def solve(self, row: Value, entries: Value, slot: Operand) -> Value:
        state, first, width, weights = (
            state_vector("state"),
            state_vector("first iterate"),
            number("width"),
            self.weights(slot),
        )
        self.set_fraction(row)
        if self._case.switches_order:
            self.equation.choose_order(row[RATIO].equals(0.0))
        scale(state_vector("past"), weights[1], past_state("latest"), width)
        add(state_vector("past"), weights[2], past_state("earlier"), width)
        with when(corrects()):
            add(state_vector("past"), 1.0, rate_shift(), width)
        if not (self.radiation or self._case.feedback):  # those have chosen one
            copy(first, past_state("guess"), width)
        set_lifting(first, entries)
        copy(state, first, width)
        status = self.equation.solve(self.matrix(self.place(row, slot)), entries, weights, flows=self.needs_residual)
        return where(status.equals(Status.DONE) & ~(dot(state, state, width) < LARGEST_SQUARE), Status.SINGULAR, status)
