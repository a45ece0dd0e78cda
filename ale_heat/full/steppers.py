"""Solving one step: directly, by Picard's iteration, or by Newton's through SNES."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ale_heat.base.arrays import Floats
from ale_heat.discrete.iteration import NEWTON_ITERATIONS, PICARD_ITERATIONS, NoConvergenceError, stalled
from ale_heat.full.assembly import Assembler
from ale_heat.full.linear import LinearSolver, petsc_options

# From a guess that has the step's boundary values, and the step before, to the step's solution.
Stepper = Callable[[Floats, Floats], Floats]
_STOPPING_OPTION = re.compile(r"snes_(type|[ars]tol|convergence_test|norm_schedule)")
# One more step after convergence is at most this many times the tolerance, or this share of the field.
_STEP_LEEWAY, _SMALL_STEP = 100.0, 1e-6


@contextmanager
def full_stepper(assembler: Assembler, linear: LinearSolver) -> Iterator[Stepper]:
    case = assembler.case
    matrices = [name for name in case.equation if case.operators[name].integrand != "load"]
    constant = case.time is None or all(map(assembler.is_steady, matrices))
    with linear.running(constant and not (case.time and case.nonlinear and case.solver.newton)):
        if case.nonlinear and case.solver.newton and not case.solver.iterations:
            newton = _Newton(assembler, linear)
            try:
                with petsc_options(newton.snes, case.solver.petsc):
                    newton.snes.setFromOptions()
                    yield newton
            finally:
                newton.snes.destroy()
            return
        with petsc_options(linear.ksp, {k: v for k, v in case.solver.petsc.items() if not k.startswith("snes_")}):
            if linear.user_chosen:
                linear.ksp.setFromOptions()
            if constant and case.switches_order and not case.nonlinear and not linear.user_chosen:
                with ExitStack() as stack:
                    yield _ByOrder(assembler, linear, stack)
                return
            yield functools.partial(_iterate if case.nonlinear else _linear, assembler, linear)


def correct(linear: LinearSolver, matrix: Floats, residual: Floats, guess: Floats) -> Floats:
    linear.set_matrix(matrix)
    linear.aim_at(guess)
    return guess + linear.solve(residual)


def _linear(assembler: Assembler, linear: LinearSolver, guess: Floats, _last: Floats) -> Floats:
    matrix, load = assembler.system()
    return correct(linear, matrix, load - assembler.pattern.multiply(matrix, guess), guess)


class _ByOrder:
    """Keeps the factors of both constant matrices, once steps of BDF-1 come between those of BDF-2."""

    def __init__(self, assembler: Assembler, linear: LinearSolver, stack: ExitStack) -> None:
        self._assembler, self._linear, self._stack, self._begun = assembler, linear, stack, False

    @functools.cached_property
    def _for_first_order(self) -> LinearSolver:
        self._stack.enter_context(self._linear.twin.running(constant=True))
        return self._linear.twin

    def __call__(self, guess: Floats, last: Floats) -> Floats:
        restarts = self._begun and not self._assembler.second_order
        self._begun |= self._assembler.second_order
        return _linear(self._assembler, self._for_first_order if restarts else self._linear, guess, last)


def _iterate(assembler: Assembler, linear: LinearSolver, state: Floats, last: Floats) -> Floats:
    """Picard's iteration, or a fixed number of Newton's steps: neither has a line search."""
    domain, solver, multiply = assembler.domain, assembler.case.solver, assembler.pattern.multiply

    def norm(vector: Floats) -> float:
        return math.sqrt(domain.dot(vector, vector))

    # A fixed number starts from the last step's u, with that step's boundary values.
    about, residuals = last if solver.iterations else state, []
    for _ in range(solver.iterations or PICARD_ITERATIONS):
        if solver.newton:
            residual, matrix = -assembler.residual(about), assembler.jacobian()
            residual -= multiply(matrix, state - about)
        else:
            assembler.freeze(about)
            matrix, load = assembler.system()
            residual = load - multiply(matrix, state)
        residuals.append(norm(np.where(linear.prescribed, 0.0, domain.sum_shared(residual))))
        if not math.isfinite(residuals[-1]):
            break
        previous, state = about, correct(linear, matrix, residual, state)
        about = state
        converged = not solver.iterations and norm(state - previous) <= solver.tolerance * norm(state) < math.inf
        if converged or len(residuals) == solver.iterations:
            if solver.newton:
                assembler.freeze(state)
            return state
    raise stalled(solver.newton, assembler.case.time is None, residuals)


class _Newton:
    def __init__(self, assembler: Assembler, linear: LinearSolver) -> None:
        self._assembler, self._linear = assembler, linear
        solver = assembler.case.solver
        self._unknown, residual = linear.matrix.createVecs()
        self.snes = snes = PETSc.SNES().create(assembler.domain.comm)
        snes.setOptionsPrefix(linear.prefix)
        snes.setKSP(linear.ksp)
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._jacobian, *linear.ksp.getOperators())
        snes.setTolerances(rtol=0.0, atol=1e-100, stol=solver.tolerance, max_it=NEWTON_ITERATIONS)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.getLineSearch().setType("bt")
        self._residuals: list[float] = []
        # Whoever sets SNES's own options has chosen when to stop.
        self._doubted = linear.user_chosen and not any(map(_STOPPING_OPTION.fullmatch, solver.petsc))
        snes.setMonitor(lambda _snes, _iteration, norm: self._residuals.append(norm))

    def __call__(self, guess: Floats, _last: Floats) -> Floats:
        assembler, linear, reasons = self._assembler, self._linear, PETSc.SNES.ConvergedReason
        self._guess = guess
        linear.aim_at(guess)
        while True:
            self._residuals.clear()
            self._unknown.array_w[:] = guess[: assembler.domain.owned]
            self.snes.solve(None, self._unknown)
            reason = self.snes.getConvergedReason()
            if reason > 0:
                state = self._state(self._unknown)
                if self._doubted and self.snes.getIterationNumber():
                    self._confirm(state)
                assembler.freeze(state)
                return state
            if reason == reasons.DIVERGED_LINEAR_SOLVE and linear.user_chosen:
                raise NoConvergenceError(linear.failure())
            if reason != reasons.DIVERGED_LINEAR_SOLVE or not linear.fall_back():
                raise stalled(True, assembler.case.time is None, self._residuals or [math.nan])
            self.snes.setJacobian(self._jacobian, *linear.ksp.getOperators())

    def _confirm(self, state: Floats) -> None:
        """SNES takes a small step for convergence, though a linear solver that does not solve gives one too."""
        domain, tolerance = self._assembler.domain, self._assembler.case.solver.tolerance
        step = self._linear.solve(self._assembler.residual(state))
        if domain.dot(step, step) > max(_STEP_LEEWAY * tolerance, _SMALL_STEP) ** 2 * domain.dot(state, state):
            raise NoConvergenceError(
                "Newton's steps fall short of the solution. Try other solver.petsc options, or none"
            )

    def _state(self, unknown: Any) -> Floats:
        domain = self._assembler.domain
        return domain.with_ghosts(np.where(self._linear.prescribed, self._guess[: domain.owned], unknown.array_r))

    def _residual(self, _snes: Any, unknown: Any, result: Any) -> None:
        residual = self._assembler.domain.sum_shared(self._assembler.residual(self._state(unknown)))
        result.array_w[:] = np.where(self._linear.prescribed, 0.0, residual)

    def _jacobian(self, _snes: Any, unknown: Any, _matrix: Any, _preconditioner: Any) -> None:
        self._assembler.freeze(self._state(unknown))
        self._linear.set_matrix(self._assembler.jacobian())
