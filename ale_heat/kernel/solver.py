"""The kernel's code that solves a step's equation: with an earlier inverse if it is linear, and else by iterations."""

from ale_heat.case.case import Case
from ale_heat.case.kinds import FLUX
from ale_heat.discrete.iteration import (
    BEFORE_REVERSING,
    DAMPED_ITERATIONS,
    DISTRUST,
    FIRST_CUT,
    FLAT,
    GOOD_RATE,
    LAST_CUT,
    LEAST_RATE,
    MOST_HALVINGS,
    NARROW,
    NEWTON_ITERATIONS,
    PICARD_ITERATIONS,
    TRIALS,
    WITH_DERIVATIVES,
    WITH_UPDATES,
    least_gain,
    may_hold_diffusion,
    may_reverse,
)
from ale_heat.jit.dense import (
    add,
    clear,
    copy,
    dot,
    length,
    multiply,
    position,
)
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    Value,
    Variable,
    apply,
    give,
    give_if,
    greater,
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
from ale_heat.kernel.equation import Equation, Status, residual_vector
from ale_heat.kernel.history import History, Remembered, corrects, past_state, solver_memory, state_vector
from ale_heat.kernel.krylov import minimise_residual
from ale_heat.kernel.propagator import flow_residuals, is_worthwhile, propagate
from ale_heat.kernel.sampling import Sampling

# An inverse costs about _INVERSE_COST iterations per unknown. Iterations beyond _USUAL_ITERATIONS count as wasted.
_INVERSE_COST, _USUAL_ITERATIONS = 0.7, 2
# The same for the products of a Krylov method.
_USUAL_PRODUCTS = 5
# A linear step gives up an old inverse when an iteration leaves more than _SLOWEST_RATE of the change.
_SLOWEST_RATE, _MOST_REFINEMENTS = 0.5, 30
# An inverse is kept while the BDF weight stays within this factor of its own.
_WEIGHT_FACTOR = 2.0
# Newton's and Krylov's iterations are costly, and stop at this many times the tolerance of Richardson's.
_LEEWAY = 10.0
# However short the steps, no iteration gets a tolerance below this.
_FINEST_TOLERANCE = 1e-12
# A fixed number of iterations leaves an error that shrinks with Δt too. A corrected step repeats them so often.
_CORRECTING_ROUNDS = 2
# Above this condition number, the product with an inverse leaves a residual that a feedback loop would feel.
_ILL_CONDITIONED = 1e4


def _for_this_step(tolerance: Value) -> Value:
    """Errors add up, so a step that is a fraction of the case's own gets that fraction of the tolerance."""
    return lesser(tolerance, greater(tolerance * reals("fraction")[0], _FINEST_TOLERANCE))


def accepted_rate() -> Value:
    """The slowest convergence rate at which Newton keeps its Jacobian. While it is zero, GOOD_RATE applies."""
    return working("accepted rate", 1)


def _suits(weight: Value) -> Value:
    """Whether the kept inverse is usable for this BDF weight.

    That of a far shorter step gives tiny corrections, which would be mistaken for convergence.
    """
    inverted = solver_memory()[Remembered.INVERTED]
    return (inverted <= _WEIGHT_FACTOR * weight) & (weight <= _WEIGHT_FACTOR * inverted)


class Solver(Equation):
    def __init__(self, case: Case, sampling: Sampling, history: History) -> None:
        super().__init__(case, sampling, history)
        self._may_hold = may_hold_diffusion(case)
        # A heat flux that falls as the wall gets hotter, as in transition boiling, makes the Jacobian indefinite. The
        # full model then takes substeps. This one goes downhill in the step's energy, usually to the same root.
        self._may_boil = bool(case.time) and FLUX.name in self.nonlinear and not case.enthalpies
        self._has_loop = bool(case.feedback.unknowns)
        self.propagates = self.is_constant and self.has_linear_mass and not (case.nonlinear or self.slides)

    def solve(self, matrix: Value, entries: Value, weights: Value, flows: bool) -> Value:
        """Solve from the guess in `state`. With `flows`, the residual of the solution is computed too."""
        if not self.propagates:
            return self._solve_equation(matrix, entries, weights, flows)
        memory, status = solver_memory(), Variable(Status.DONE)
        is_ready = memory[Remembered.INVERTED].equals(weights[0]) & is_worthwhile()
        if self._has_loop:
            is_ready &= ~self._is_ill_conditioned(matrix)
        with when(is_ready):
            propagate(matrix, self._inverse(), entries, weights[0], where(memory[Remembered.SIDE] > 0, 1, 0))
            if flows:
                flow_residuals(matrix, entries)
        with when(~is_ready):
            status.set(self._solve_equation(matrix, entries, weights, flows))
        return status.get()

    def _solve_equation(self, matrix: Value, entries: Value, weights: Value, flows: bool) -> Value:
        weight = weights[0]
        self._begin_step(entries, weights)
        if self._case.nonlinear:
            return self._solve_nonlinear(matrix, weight, flows=flows)
        status = self._solve_linear(matrix, entries, weight)
        if flows:
            self._residual(matrix, state_vector("state"), weight)
        return status

    @routine
    def _solve_linear(self, matrix: Value, entries: Value, weight: Value) -> int:
        """It iterates with an earlier step's inverse, for as long as that is cheaper than a new one."""
        state, modes, memory = state_vector("state"), number("modes"), solver_memory()
        if not self.is_constant:
            with when(_suits(weight) & (memory[Remembered.WASTED] <= _INVERSE_COST * modes)):
                goal = _for_this_step(reals("tolerance")[0]) * length(state, modes)
                (self._by_krylov if self.slides else self._by_richardson)(matrix, weight, goal)
                copy(state, state_vector("first iterate"), number("width"))
            memory[Remembered.INVERTED] = float("nan")
        with when(~memory[Remembered.INVERTED].equals(weight)):
            whole = self._with_sliding(matrix) if self.slides else matrix
            give_if(~self._renew(whole, entries, weight), Status.INDEFINITE)
        # Iterative refinement: a node behind a large transfer coefficient reads the residual as heat.
        for _ in span(where(self._is_ill_conditioned(matrix), 2, 1)) if self._has_loop else [0]:
            self._residual(matrix, state, weight)
            multiply(state_vector("change"), self._inverse(), residual_vector(), modes, modes)
            add(state, -1.0, state_vector("change"), modes)
        return Status.DONE

    def _is_ill_conditioned(self, matrix: Value) -> Value:
        """By the products of its diagonal and its inverse's, which bound the condition number from below."""
        modes, width, inverse, largest = number("modes"), number("width"), self._inverse(), Variable(0.0)
        for mode in span(modes):
            largest.set(greater(largest, matrix[position(mode, mode, width)] * inverse[position(mode, mode, modes)]))
        return largest > _ILL_CONDITIONED

    def _by_richardson(self, matrix: Value, weight: Value, goal: Value) -> None:
        """If it converges, the calling routine returns."""
        state, before = state_vector("state"), Variable(float("inf"))
        for iteration in span(_MOST_REFINEMENTS):
            self._residual(matrix, state, weight)
            size = self._correction()
            leave_if(~(size <= _SLOWEST_RATE * before))
            add(state, -1.0, state_vector("change"), number("modes"))
            solver_memory()[Remembered.WASTED] += where(iteration >= _USUAL_ITERATIONS, 1.0, 0.0)
            give_if(size * where(iteration.equals(0), 1.0, size / before) <= goal, Status.DONE)
            before.set(size)

    def _by_krylov(self, matrix: Value, weight: Value, goal: Value) -> None:
        """As `_by_richardson`. A contact that has slid is too far from the old inverse for that to converge fast."""
        state, residual, modes = state_vector("state"), state_vector("step"), number("modes")

        def product(result: Value, vector: Value) -> None:
            multiply(residual_vector(), matrix, vector, number("rows"), modes, stored=number("width"))
            self._sampling.tables.add_products(residual_vector(), vector)
            self.solve_roughly(result, residual_vector())

        self._residual(matrix, state, weight)
        self.solve_roughly(residual, residual_vector())
        count = minimise_residual(state, residual, product, _LEEWAY * goal)
        solver_memory()[Remembered.WASTED] += greater(1.0 * count - _USUAL_PRODUCTS, 0.0)
        give_if(count >= 0, Status.DONE)

    @routine
    def _solve_nonlinear(self, matrix: Value, weight: Value, flows: bool) -> Value:
        solver, state, width = self._case.solver, state_vector("state"), number("width")
        resample = solver.newton or not solver.iterations
        if solver.iterations:
            copy(state, past_state("latest"), width)
            status = Variable(self._iterate(matrix, weight, newton=solver.newton, count=solver.iterations))
            for _ in span(where(corrects(), _CORRECTING_ROUNDS, 0)):
                status.set(self._iterate(matrix, weight, newton=solver.newton, count=solver.iterations))
        else:
            # Picard's and Newton's methods have the same solution, so the faster is tried first, whichever the case
            # names. At a phase change, Newton's steps with an old Jacobian are of no use.
            status = Variable(Status.NO_CONVERGENCE)
            for attempt in span(where(number("grouped") > 0, 0, 2 if solver.newton else 1)):
                status.set(self._newton(matrix, weight))
                leave_if(status.equals(Status.DONE) | attempt.equals(1))
                solver_memory()[Remembered.INVERTED] = float("nan")
                copy(state, state_vector("first iterate"), width)
                for unknown in span(number("modes")):
                    state[unknown] = past_state("latest")[unknown]
            if not solver.newton and not self.enthalpies:
                with when(~status.equals(Status.DONE)):
                    status.set(self._iterate(matrix, weight, newton=False, count=0))
            with when(~status.equals(Status.DONE)):
                status.set(self._damped(matrix, weight))
            resample = not self._may_hold
        if flows:
            self._residual(matrix, state, weight, resample=resample)
        return status

    def nonlinear_tolerance(self) -> Value:
        """For this step, relative to the size of what is solved for."""
        return _for_this_step(greater(_LEEWAY * reals("tolerance")[0], self._case.solver.tolerance))

    def _goal(self, state: Value) -> Value:
        return self.nonlinear_tolerance() * length(state, number("width"))

    @routine
    def _iterate(self, matrix: Value, weight: Value, newton: bool, count: int) -> int:
        """Undamped iterations: `count` of them, or else until convergence.

        The lifting is first set to that of the guess.
        """
        state, modes, width, jump = state_vector("state"), number("modes"), number("width"), state_vector("trial")
        for iteration in span(count or PICARD_ITERATIONS):
            self._residual(matrix, state, weight)
            give_if(~self._renew_nonlinear(matrix, weight, newton=newton), Status.INDEFINITE)
            clear(jump, width)
            for column in span(width, start=modes):
                jump[column] = state_vector("first iterate")[column] - state[column]
            multiply(residual_vector(), reals("jacobian"), jump, number("rows"), width, adding=True)
            leave_if(~is_finite(size := self._correction()))
            add(state, 1.0, jump, width)
            add(state, -1.0, state_vector("change"), modes)
            give_if(iteration.equals(count - 1) if count else size <= self._goal(state), Status.DONE)
        return Status.NO_CONVERGENCE

    @routine
    def _damped(self, matrix: Value, weight: Value) -> int:
        """Damped Newton, as in the full model: the line search makes the residual orthogonal to the step."""
        state, step, modes, width = state_vector("state"), state_vector("step"), number("modes"), number("width")
        may_lag = self._case.diffusion.nonlinear
        copy(state, state_vector("first iterate"), width)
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
            copy(step, state_vector("change"), modes)
            with when(size <= self._goal(state)):
                add(state, -1.0, step, modes)
                self._trial_residual(matrix, state, weight, exact)
                give(Status.DONE)
            if may_reverse(self._case) or self._may_boil:
                is_due = iteration >= (0 if self._may_boil else BEFORE_REVERSING)
                with when(is_due & (dot(step, residual_vector(), modes) < 0)):
                    add(step, -2.0, state_vector("change"), modes)
            with when(~self._search(matrix, weight, exact)):
                # A conductivity's derivative may make the Jacobian all but singular.
                give_if(~exact | (not may_lag), Status.NO_CONVERGENCE)
                with_derivatives.set(0)
                copy(state, state_vector("first iterate"), width)
        return Status.NO_CONVERGENCE

    def _trial_residual(self, matrix: Value, state: Value, weight: Value, exact: Value) -> None:
        with when(exact):
            self._residual(matrix, state, weight)
        with when(~exact):
            self._residual(matrix, state, weight, resample=False)

    @routine
    def _search(self, matrix: Value, weight: Value, exact: Value) -> Value | bool:
        """The line search: moves `state` back along `step`, and leaves the residual there."""
        state, step, trial, residual = *map(state_vector, ("state", "step", "trial")), residual_vector()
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
                done.set(self._correction() <= least_gain(share) * size)
            with when(downhill):
                nearly = share.equals(1.0) | (high[0] < NARROW * share)
                done.set((apply("abs", slope) <= -FLAT * first) | ((slope < 0) & nearly))
            with when(done):
                copy(state, trial, width)
                give(True)
            for end, taken in ((low, downhill & (slope < 0)), (high, ~(downhill & (slope < 0)))):
                end[0].set(where(taken, share, end[0]))
                end[1].set(where(taken, where(downhill, slope, float("nan")), end[1]))
            place = where(is_finite(high[1]), low[1] / (low[1] - high[1]), 0.5)
            share.set(low[0] + (high[0] - low[0]) * lesser(greater(place, FIRST_CUT), LAST_CUT))
        return False

    @routine
    def _newton(self, matrix: Value, weight: Value) -> int:
        """Newton's method.

        It keeps an old Jacobian while that converges fast, and damps while the changes do not shrink.
        """
        state, trial, change, step = map(state_vector, ("state", "trial", "change", "step"))
        memory = solver_memory()
        modes, width = number("modes"), number("width")
        self._residual(matrix, state, weight)
        with when(~_suits(weight)):
            memory[Remembered.INVERTED] = float("nan")
        for _ in span(2 * NEWTON_ITERATIONS):
            fresh = ~is_finite(memory[Remembered.INVERTED])
            with when(fresh):
                give_if(~self._renew_nonlinear(matrix, weight, newton=True), Status.INDEFINITE)
            size = self._correction()
            # A step that relies on an earlier step's convergence rate does not measure it, so the next must assume a
            # worse one. With another BDF weight, the rate may be as bad as that weight's relative change.
            inverted = memory[Remembered.INVERTED]
            changed = where(inverted > 0, apply("abs", weight / inverted - 1), 0.0)
            assumed = greater(DISTRUST * memory[Remembered.RATE], changed)
            memory[Remembered.RATE] = where(fresh, 1.0, lesser(assumed, 1.0))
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
                leave_if((rate <= least_gain(damping)) | ~fresh)
                damping.set(damping / 2)
                give_if(damping <= 0.5**MOST_HALVINGS, Status.NO_CONVERGENCE)
            shrinks = rate <= least_gain(damping)
            memory[Remembered.INVERTED] = where(rate <= greater(accepted_rate()[0], GOOD_RATE), weight, float("nan"))
            with when(~shrinks):
                self._residual(matrix, state, weight)
            with when(shrinks):
                copy(state, trial, width)
                memory[Remembered.RATE] = greater(rate, LEAST_RATE)
                with when(damping.equals(1.0) & (rate * rate * size <= self._goal(state))):
                    add(state, -1.0, change, modes)
                    give(Status.DONE)
        return Status.NO_CONVERGENCE
