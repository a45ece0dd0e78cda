"""The kernel's code that solves one step's equation, M (weight · x + past) + A x = F, for the state x.

A state has the unknown coefficients, and after them the lifting's, which are given. A residual has a row for each
unknown, and after them one for each heat flow.
"""

from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.discrete.iteration import (
    DAMPED_ITERATIONS,
    FLAT,
    NEWTON_ITERATIONS,
    PICARD_ITERATIONS,
    TRIALS,
    WITH_DERIVATIVES,
    WITH_UPDATES,
    may_hold_diffusion,
)
from ale_heat.jit.dense import (
    add,
    add_outer_products,
    add_symmetric_product,
    clear,
    copy,
    dot,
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
    apply,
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
from ale_heat.kernel import cubature
from ale_heat.kernel.enthalpy import Enthalpy
from ale_heat.kernel.sampling import Sampling
from ale_heat.modelfile.cubature import MAY_BE_CUBATURE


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
        self._may_hold = may_hold_diffusion(case)
        self.may_be_summed = [name for name in self.nonlinear if name in MAY_BE_CUBATURE]
        self.enthalpies = [Enthalpy(case, index, sampling) for index in range(len(case.enthalpies))]
        # Upwinding makes the mass unsymmetric, and enthalpies leave only a part of it.
        self._tests_mass = case.time is not None and not case.enthalpies and case.operators["mass"].symmetric
        self.is_constant = all(
            sampling.stages[name] < Stage.STEP for name in case.equation if case.operators[name].integrand != "load"
        )

    def solve(self, matrix: Value, entries: Value, weights: Value, flows: bool) -> Value:
        """From the guess in `state`. With `flows`, it leaves the residual of the solution."""
        weight = weights[0]
        self._set_right_side(entries)
        for enthalpy in self.enthalpies:
            enthalpy.begin_step(weights)
        if self._case.nonlinear:
            return self._solve_nonlinear(matrix, weight, flows=flows)
        status = self._solve_linear(matrix, entries, weight)
        if flows:
            self._residual(matrix, reals("state"), weight)
        return status

    def linearise(self, matrix: Value, weights: Value) -> None:
        """Puts the step's matrix at `state` in `jacobian`."""
        for enthalpy in self.enthalpies:
            enthalpy.begin_step(weights)
        if self._case.nonlinear:
            self._residual(matrix, reals("state"), weights[0])
            self._form_jacobian(matrix, weights[0], newton=True)
        else:
            copy(reals("jacobian"), matrix, number("area"))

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
            if self._tests_mass and self._sampling.stages["mass"] == Stage.STEP:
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
        for enthalpy in self.enthalpies:
            enthalpy.add_residual(state, weight, tangent=bool(self._case.solver.iterations) and not resample)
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
        for name in self.may_be_summed:
            cubature.add_residual(name, reals("rate") if name == "mass" else state)

    def _correction(self) -> Value:
        """Puts the inverse times the residual in `change`, and gives its length."""
        multiply(reals("change"), self._inverse(), reals("residual"), number("modes"), number("modes"))
        return length(reals("change"), number("modes"))

    @routine
    def _renew(self, matrix: Value, entries: Value, weight: Value) -> Value | bool:
        """A new inverse; False if the mass matrix, which is interpolated, has lost its definiteness."""
        modes, memory, inverse = number("modes"), reals("memory"), self._inverse()
        memory[Remembered.INVERTED] = float("nan")
        if self._tests_mass:
            due = memory[Remembered.STEPS] < (1.0 if self._sampling.stages["mass"] < Stage.STEP else float("inf"))
            with when(due & number(("summed", "mass")).equals(0)):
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
            # Newton's steps with an old Jacobian are no use at a front.
            status = Variable(Status.NO_CONVERGENCE)
            for attempt in span(where(number("grouped") > 0, 0, 2 if solver.newton else 1)):
                status.set(self._newton(matrix, weight))
                leave_if(status.equals(Status.DONE) | attempt.equals(1))
                reals("memory")[Remembered.INVERTED] = float("nan")
                copy(state, reals("guess"), width)
                for unknown in span(number("modes")):
                    state[unknown] = reals("latest")[unknown]
            if not solver.newton and not self.enthalpies:
                with when(~status.equals(Status.DONE)):
                    status.set(self._iterate(matrix, weight, newton=False, count=0))
            with when(~status.equals(Status.DONE)):
                status.set(self._damped(matrix, weight))
            resample = not self._may_hold
        if flows:
            self._residual(matrix, state, weight, resample=resample)
        return status

    def _renew_nonlinear(self, matrix: Value, weight: Value, newton: bool) -> Value:
        self._form_jacobian(matrix, weight, newton=newton)
        return self._renew(reals("jacobian"), reals("entries"), weight)

    @routine
    def _form_jacobian(self, matrix: Value, weight: Value, newton: bool) -> None:
        """Or Picard's matrix, at the state of the latest residual."""
        jacobian, area, rows, width = reals("jacobian"), number("area"), number("rows"), number("width")
        entries, masses = reals("entries") + number("first nonlinear"), number("nonlinear masses")
        copy(jacobian, matrix, area)
        for entry in span(masses):
            add(jacobian, weight * entries[entry], reals("mass pieces") + entry * area, area)
        for entry in span(number("nonlinear matrices")):
            add(jacobian, entries[masses + entry], reals("state pieces") + entry * area, area)
        for enthalpy in self.enthalpies:
            enthalpy.add_jacobian(weight)
        if newton and self.nonlinear:
            self._sampling.find_slopes(self.nonlinear)
            matrices = number("nonlinear matrices")
            multiply(reals("actions") + masses * rows, reals("state pieces"), reals("state"), matrices * rows, width)
            add_outer_products(jacobian, reals("actions"), 1, rows, reals("slopes"), number("nonlinear"), rows, width)
        for name in self.may_be_summed:
            cubature.add_jacobian(name, weight if name == "mass" else 1.0, newton)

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
    def _damped(self, matrix: Value, weight: Value) -> int:
        """As the full model's: each step is cut to where the residual has no part along it."""
        state, step, modes, width = reals("state"), reals("step"), number("modes"), number("width")
        may_lag = "diffusion" in self.nonlinear
        copy(state, reals("guess"), width)
        self._residual(matrix, state, weight)
        with_derivatives = Variable(WITH_DERIVATIVES if may_lag else DAMPED_ITERATIONS)
        for iteration in span(DAMPED_ITERATIONS):
            exact = iteration < with_derivatives
            with when(exact):
                self._renew_nonlinear(matrix, weight, newton=True)
            if may_lag:
                with when(~exact & (iteration < (WITH_UPDATES if self._may_hold else DAMPED_ITERATIONS))):
                    self._residual(matrix, state, weight)
                with when(~exact):
                    self._renew_nonlinear(matrix, weight, newton=False)
            leave_if(~is_finite(size := self._correction()))
            copy(step, reals("change"), modes)
            with when(size <= self._goal(state)):
                add(state, -1.0, step, modes)
                self._trial_residual(matrix, state, weight, exact)
                give(Status.DONE)
            with when(~self._search(matrix, weight, exact)):
                # A conductivity's derivative may make the Jacobian all but singular.
                give_if(~exact | (not may_lag), Status.NO_CONVERGENCE)
                with_derivatives.set(0)
                copy(state, reals("guess"), width)
        return Status.NO_CONVERGENCE

    def _trial_residual(self, matrix: Value, state: Value, weight: Value, exact: Value) -> None:
        with when(exact):
            self._residual(matrix, state, weight)
        with when(~exact):
            self._residual(matrix, state, weight, resample=False)

    @routine
    def _search(self, matrix: Value, weight: Value, exact: Value) -> Value | bool:
        """Moves `state` back along `step`, and leaves its residual."""
        state, step, trial, residual = map(reals, ("state", "step", "trial", "residual"))
        modes, width = number("modes"), number("width")
        first, size, share = -dot(step, residual, modes), length(step, modes), Variable(1.0)
        low, high = (Variable(0.0), Variable(first)), (Variable(1.0), Variable(float("nan")))
        for _ in span(TRIALS):
            copy(trial, state, width)
            add(trial, -share, step, modes)
            self._trial_residual(matrix, trial, weight, exact)
            slope, done = -dot(step, residual, modes), Variable(False)
            downhill = (first < 0) & is_finite(slope)
            with when(~downhill):
                done.set(self._correction() <= (1 - share / 4) * size)
            with when(downhill):
                nearly = share.equals(1.0) | (high[0] < 1.01 * share)
                done.set((apply("abs", slope) <= -FLAT * first) | ((slope < 0) & nearly))
            with when(done):
                copy(state, trial, width)
                give(True)
            for end, taken in ((low, downhill & (slope < 0)), (high, ~(downhill & (slope < 0)))):
                end[0].set(where(taken, share, end[0]))
                end[1].set(where(taken, where(downhill, slope, float("nan")), end[1]))
            place = where(is_finite(high[1]), low[1] / (low[1] - high[1]), 0.5)
            share.set(low[0] + (high[0] - low[0]) * lesser(greater(place, 0.1), 0.7))
        return False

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
