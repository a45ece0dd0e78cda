"""The kernel's code that solves one step's equation, M (weight · x + past) + A x = F, for the state x.

A state has the unknown coefficients, and after them the lifting's, which are given. A residual has a row for each
unknown, and after them one for each heat flow.
"""

from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.discrete.iteration import NEWTON_ITERATIONS, PICARD_ITERATIONS
from ale_heat.jit.dense import (
    add,
    add_symmetric_product,
    clear,
    copy,
    invert,
    is_definite,
    leading_block,
    length,
    multiply,
)
from ale_heat.jit.graph import Stage
from ale_heat.jit.trace import (
    LANES,
    Value,
    Variable,
    give,
    give_if,
    greater,
    ints,
    is_finite,
    leave_if,
    lesser,
    number,
    reals,
    repeat,
    routine,
    span,
    when,
    where,
)  # fmt: skip
from ale_heat.kernel.sampling import Sampling


class Status(IntEnum):
    DONE, BAD_ENTRIES, INDEFINITE, SINGULAR, NO_CONVERGENCE = range(5)


class Remembered(IntEnum):
    """The numbers in `memory`. INVERTED is the weight that `inverse` was made for, or NaN if there is none.

    Where steps of BDF-1 come between those of BDF-2, each order has its own inverse. SIDE is 1 while the second is in
    use, and the last two are those of the one that is not, with zero for NaN. Saved runs fix these places.
    """

    STEPS, INVERTED, WASTED, RATE, SIDE, OTHER_INVERTED, OTHER_WASTED = 0, 2, 3, 4, 5, 6, 7


# An inverse costs about as much as this many iterations for each unknown. Those beyond the usual are wasted.
_INVERSE_COST, _USUAL_ITERATIONS = 0.7, 2
# An old inverse is given up when the change shrinks by less than this in an iteration: if linear, and if not.
_SLOWEST_RATE, _GOOD_RATE = 0.5, 0.05
_MOST_REFINEMENTS, _MOST_HALVINGS = 30, 16
# Newton's method stops at this many times the tolerance of a linear step.
_NONLINEAR_LEEWAY = 10.0
# No iteration is asked for less than this, because its steps are short.
_FINEST_TOLERANCE = 1e-12


def _for_this_step(tolerance: Value) -> Value:
    """Errors add up, so a step that is a fraction of the case's own gets that fraction of the tolerance."""
    return lesser(tolerance, greater(tolerance * reals("fraction")[0], _FINEST_TOLERANCE))


class Equation:
    """Routines get the step's `matrix`, weight · M + A of the terms without u, and its `entries`."""

    def __init__(self, case: Case, sampling: Sampling) -> None:
        self._case, self._sampling = case, sampling
        # The mass and the transport, then the other matrices, which are symmetric, and last the loads.
        self.nonlinear = [name for name in case.equation if case.operators[name].nonlinear]
        self.nonlinear.sort(key=lambda name: name not in ("mass", "transport"))
        self.is_constant = all(
            sampling.stages[name] < Stage.STEP for name in case.equation if case.operators[name].integrand != "load"
        )

    def solve(self, matrix: Value, entries: Value, weight: Value, flows: bool) -> Value:
        """From the guess in `state`. With `flows`, it leaves the residual of the solution."""
        self._set_right_side(entries)
        if self.nonlinear:
            return self._solve_nonlinear(matrix, weight, flows=flows)
        status = self._solve_linear(matrix, entries, weight)
        if flows:
            self._residual(matrix, reals("state"), weight)
        return status

    def choose_order(self, restarts: Value) -> None:
        memory = reals("memory")
        with when(~memory[Remembered.SIDE].equals(side := where(restarts, 1.0, 0.0))):
            inverted, other = memory[Remembered.INVERTED], memory[Remembered.OTHER_INVERTED]
            memory[Remembered.INVERTED] = where(other > 0, other, float("nan"))
            memory[Remembered.OTHER_INVERTED], memory[Remembered.SIDE] = where(inverted > 0, inverted, 0.0), side
            wasted = memory[Remembered.WASTED]
            memory[Remembered.WASTED], memory[Remembered.OTHER_WASTED] = memory[Remembered.OTHER_WASTED], wasted

    def _inverse(self) -> Value:
        if not self._case.switches_order:
            return reals("inverse")
        return where(reals("memory")[Remembered.SIDE] > 0, reals("second inverse"), reals("inverse"))

    def _set_right_side(self, entries: Value) -> None:
        """`right` becomes M past − F, of the terms without u."""
        rows, modes, width = number("rows"), number("modes"), number("width")
        right, past = reals("right"), reals("past")

        def add_history(first: Value | int, count: Value) -> None:
            for piece in span(number(("count", "mass"))):
                columns = reals("mass pieces") + piece * number("area") + first * LANES
                multiply(reals("residual"), columns, past + first, rows, count, stored=width)
                add(right, entries[piece], reals("residual"), rows)

        clear(right, rows)
        if self._case.time and "mass" not in self.nonlinear:
            add_history(0, modes)
            if self._sampling.stages["mass"] == Stage.STEP:
                # A history with negative energy shows that the mass has lost its definiteness: have that tested now.
                energy = Variable(0.0)
                for mode in span(modes):
                    energy += past[mode] * right[mode]
                with when(energy < 0):
                    reals("memory")[Remembered.INVERTED] = float("nan")
            with when(modes < width):
                add_history(modes, width - modes)
        multiply(right, reals("load pieces"), entries + number("matrices"), rows, number("loads"), adding=True)

    @routine
    def _residual(self, matrix: Value, state: Value, weight: Value, resample: bool = True) -> None:
        rows, width, residual = number("rows"), number("width"), reals("residual")
        copy(residual, reals("right"), rows)
        multiply(residual, matrix, state, rows, width, adding=True)
        if not self.nonlinear:
            return
        if resample:
            multiply(reals("u"), reals("node basis"), state, number(self._sampling.nodes), width)
            self._sampling.run(Stage.STATE)
        # What each entry's piece does to the state. Those of the loads never change.
        entries, masses, actions = (
            reals("entries") + number("first nonlinear"),
            number("nonlinear masses"),
            reals("actions"),
        )
        symmetric, count = number("first symmetric"), number("symmetric")
        if "mass" in self.nonlinear:
            copy(reals("rate"), reals("past"), width)
            add(reals("rate"), weight, state, width)
            multiply(actions, reals("mass pieces"), reals("rate"), masses * rows, width)
        multiply(actions + masses * rows, reals("state pieces"), state, (symmetric - masses) * rows, width)
        for entry in span(number("nonlinear")):
            with when((entry < symmetric) | (entry >= symmetric + count)):
                add(residual, entries[entry], actions + entry * rows, rows)
        # Reading the pieces is what takes the time, and of the symmetric ones half will do.
        multiply(reals("jacobian"), reals("lower pieces"), entries + symmetric, number("lower area"), count)
        add_symmetric_product(residual, reals("jacobian"), state, rows, number("modes"), width, reals("mirror"))

    def _correction(self) -> Value:
        """Puts the inverse times the residual in `change`, and gives its length."""
        multiply(reals("change"), self._inverse(), reals("residual"), number("modes"), number("modes"))
        return length(reals("change"), number("modes"))

    @routine
    def _renew(self, matrix: Value, entries: Value, weight: Value) -> Value | bool:
        """A new inverse; False if the mass matrix, which is interpolated, has lost its definiteness."""
        modes, memory, inverse = number("modes"), reals("memory"), self._inverse()
        memory[Remembered.INVERTED] = float("nan")
        if self._case.time:
            with when(memory[Remembered.STEPS] < (1.0 if self._sampling.stages["mass"] < Stage.STEP else float("inf"))):
                masses = entries + number(("first", "mass"))
                clear(reals("mass"), number("area"))
                for piece in span(number(("count", "mass"))):
                    add(reals("mass"), masses[piece], reals("mass pieces") + piece * number("area"), number("area"))
                leading_block(inverse, reals("mass"), modes, number("width"))
                give_if(~is_definite(inverse, modes, reals("scratch")), False)
        leading_block(inverse, matrix, modes, number("width"))
        invert(inverse, modes, reals("scratch"), ints("swaps"))
        memory[Remembered.INVERTED], memory[Remembered.WASTED] = weight, 0.0
        return True

    @routine
    def _solve_linear(self, matrix: Value, entries: Value, weight: Value) -> int:
        """Richardson's iteration with an earlier step's inverse, for as long as that is cheaper than a new one."""
        state, modes, memory = reals("state"), number("modes"), reals("memory")
        if not self.is_constant:
            with when(is_finite(memory[Remembered.INVERTED]) & (memory[Remembered.WASTED] <= _INVERSE_COST * modes)):
                goal, before = _for_this_step(reals("tolerance")[0]) * length(state, modes), Variable(float("inf"))
                for iteration in span(_MOST_REFINEMENTS):
                    self._residual(matrix, state, weight)
                    size = self._correction()
                    leave_if(~(size <= _SLOWEST_RATE * before))
                    add(state, -1.0, reals("change"), modes)
                    memory[Remembered.WASTED] += where(iteration >= _USUAL_ITERATIONS, 1.0, 0.0)
                    give_if(size * where(iteration.equals(0), 1.0, size / before) <= goal, Status.DONE)
                    before.set(size)
                copy(state, reals("guess"), number("width"))
            memory[Remembered.INVERTED] = float("nan")
        with when(~memory[Remembered.INVERTED].equals(weight)):
            give_if(~self._renew(matrix, entries, weight), Status.INDEFINITE)
        self._residual(matrix, state, weight)
        multiply(reals("change"), self._inverse(), reals("residual"), modes, modes)
        add(state, -1.0, reals("change"), modes)
        return Status.DONE

    @routine
    def _solve_nonlinear(self, matrix: Value, weight: Value, flows: bool) -> Value:
        solver, state, width = self._case.solver, reals("state"), number("width")
        resample = solver.newton or not solver.iterations
        if solver.iterations:
            copy(state, reals("latest"), width)
            status = Variable(self._iterate(matrix, weight, newton=solver.newton, count=solver.iterations))
        else:
            # Both methods end at the same solution, so the faster goes first, whichever the case names.
            status = Variable(Status.DONE)
            for attempt in span(2 if solver.newton else 1):
                status.set(self._newton(matrix, weight))
                leave_if(status.equals(Status.DONE) | attempt.equals(1))
                reals("memory")[Remembered.INVERTED] = float("nan")
                copy(state, reals("guess"), width)
                for unknown in span(number("modes")):
                    state[unknown] = reals("latest")[unknown]
            if not solver.newton:
                with when(~status.equals(Status.DONE)):
                    status.set(self._iterate(matrix, weight, newton=False, count=0))
        if flows:
            self._residual(matrix, state, weight, resample=resample)
        return status

    @routine
    def _renew_nonlinear(self, matrix: Value, weight: Value, newton: bool) -> Value:
        """The Jacobian, or Picard's matrix, at the state of the latest residual; and its inverse."""
        jacobian, area, rows, width = reals("jacobian"), number("area"), number("rows"), number("width")
        entries, masses = reals("entries") + number("first nonlinear"), number("nonlinear masses")
        copy(jacobian, matrix, area)
        for entry in span(masses):
            add(jacobian, weight * entries[entry], reals("mass pieces") + entry * area, area)
        for entry in span(number("nonlinear matrices")):
            add(jacobian, entries[masses + entry], reals("state pieces") + entry * area, area)
        if newton:
            self._sampling.find_slopes(self.nonlinear)
            matrices = number("nonlinear matrices")
            multiply(reals("actions") + masses * rows, reals("state pieces"), reals("state"), matrices * rows, width)
            for row in span(rows, step=LANES):
                for entry in span(number("nonlinear")):
                    action, slopes = (
                        reals("actions").lanes[entry * rows + row],
                        reals("slopes") + entry * number("stride"),
                    )
                    for column in span(width):
                        jacobian.lanes[row * width + column * LANES] += action * slopes[column]
        return self._renew(jacobian, reals("entries"), weight)

    def _goal(self, state: Value) -> Value:
        tolerance = greater(_NONLINEAR_LEEWAY * reals("tolerance")[0], self._case.solver.tolerance)
        return _for_this_step(tolerance) * length(state, number("width"))

    @routine
    def _iterate(self, matrix: Value, weight: Value, newton: bool, count: int) -> int:
        """Without damping: `count` times, or else until it converges. It first brings the lifting to the guess's."""
        state, modes, width, jump = reals("state"), number("modes"), number("width"), reals("trial")
        for iteration in span(count or PICARD_ITERATIONS):
            self._residual(matrix, state, weight)
            give_if(~self._renew_nonlinear(matrix, weight, newton=newton), Status.INDEFINITE)
            clear(jump, width)
            for column in span(width, start=modes):
                jump[column] = reals("guess")[column] - state[column]
            multiply(reals("residual"), reals("jacobian"), jump, number("rows"), width, adding=True)
            leave_if(~is_finite(size := self._correction()))
            add(state, 1.0, jump, width)
            add(state, -1.0, reals("change"), modes)
            give_if(iteration.equals(count - 1) if count else size <= self._goal(state), Status.DONE)
        return Status.NO_CONVERGENCE

    @routine
    def _newton(self, matrix: Value, weight: Value) -> int:
        """With an old Jacobian while that converges fast, and with damping while the changes do not shrink."""
        state, trial, change, step, memory = map(reals, ("state", "trial", "change", "step", "memory"))
        modes, width = number("modes"), number("width")
        self._residual(matrix, state, weight)
        for _ in span(2 * NEWTON_ITERATIONS):
            fresh = ~is_finite(memory[Remembered.INVERTED])
            with when(fresh):
                give_if(~self._renew_nonlinear(matrix, weight, newton=True), Status.INDEFINITE)
            size = self._correction()
            # A step that trusts the rate of an earlier one does not measure it, so it must assume worse.
            memory[Remembered.RATE] = where(fresh, 1.0, lesser(1.5 * memory[Remembered.RATE], 1.0))
            with when(memory[Remembered.RATE] * size <= self._goal(state)):
                add(state, -1.0, change, modes)
                give(Status.DONE)
            copy(step, change, modes)
            damping, rate = Variable(1.0), Variable(0.0)
            with repeat():
                copy(trial, state, width)
                add(trial, -damping, step, modes)
                self._residual(matrix, trial, weight)
                rate.set(self._correction() / size)
                leave_if((rate <= 1 - damping / 4) | ~fresh)
                damping.set(damping / 2)
                give_if(damping <= 0.5**_MOST_HALVINGS, Status.NO_CONVERGENCE)
            shrinks = rate <= 1 - damping / 4
            memory[Remembered.INVERTED] = where(rate <= _GOOD_RATE, weight, float("nan"))
            with when(~shrinks):
                self._residual(matrix, state, weight)
            with when(shrinks):
                copy(state, trial, width)
                memory[Remembered.RATE] = greater(rate, 1e-3)
                with when(damping.equals(1.0) & (rate * rate * size <= self._goal(state))):
                    add(state, -1.0, change, modes)
                    give(Status.DONE)
        return Status.NO_CONVERGENCE
