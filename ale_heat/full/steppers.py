"""Solving one step: directly, by Picard's iteration, or by Newton's through SNES."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ale_heat.base.arrays import Floats
from ale_heat.discrete.iteration import NEWTON_ITERATIONS, PICARD_ITERATIONS, NoConvergenceError, stalled
from ale_heat.full.assembly import Assembler
from ale_heat.full.damped import DampedNewton, is_rounding
from ale_heat.full.linear import Corrector, LinearSolver, one_thread, petsc_options

# Solves a step, given a guess with the step's Dirichlet values and the state of the step before.
Stepper = Callable[[Floats, Floats], Floats]
_STOPPING_OPTION = re.compile(r"snes_(type|[ars]tol|convergence_test|norm_schedule)")
# After convergence, one more Newton step may be at most _STEP_LEEWAY times the tolerance, or _SMALL_STEP of the field.
_STEP_LEEWAY, _SMALL_STEP = 100.0, 1e-6
# An ill-conditioned linear solve is refined until it changes by less than _REFINED of the field.
_REFINED, _MOST_REFINEMENTS = 1e-11, 60
# Refining has reached rounding when a change is above this share of the one before.
_STALLED = 0.7


@dataclass(frozen=True)
class Methods:
    """The steppers to try. If all fail and `damped` is set, the step may be cut or its load applied in stages."""

    in_turn: tuple[Stepper, ...]
    # The solver of the latest step.
    solver: Callable[[], Corrector]
    damped: DampedNewton | None = None
    # What is left for a user to try.
    advice: str = ""


@contextmanager
def full_methods(assembler: Assembler, linear: LinearSolver, equal_steps: bool = True) -> Iterator[Methods]:
    case, solver = assembler.case, assembler.case.solver
    matrices = [name for name, each in case.equation.items() if not each.is_load]
    constant = case.time is None or (equal_steps and all(map(assembler.is_steady, matrices)) and not case.enthalpies)
    with linear.running(constant and not (case.time and case.nonlinear and solver.newton)), ExitStack() as stack:
        with_snes = not case.enthalpies or any(name.startswith("snes_") for name in solver.petsc)
        if case.nonlinear and solver.newton and not solver.iterations and with_snes:
            newton = _Newton(assembler, linear)
            stack.callback(newton.snes.destroy)
            stack.enter_context(petsc_options(newton.snes, solver.petsc))
            newton.snes.setFromOptions()
            yield _nonlinear_methods(assembler, linear, newton)
            return
        stack.enter_context(
            petsc_options(linear.ksp, {k: v for k, v in solver.petsc.items() if not k.startswith("snes_")})
        )
        if linear.user_chosen:
            linear.ksp.setFromOptions()
        if case.nonlinear:
            plain = solver.iterations or not case.enthalpies
            yield _nonlinear_methods(
                assembler, linear, functools.partial(_iterate, assembler, linear, solver.newton) if plain else None
            )
        elif constant and case.switches_order and not linear.user_chosen:
            by_order = _ByOrder(assembler, linear, stack)
            yield Methods((by_order,), lambda: by_order.latest)
        else:
            yield Methods((functools.partial(_linear, assembler, linear),), lambda: linear)


def subspace_steppers(assembler: Assembler, corrector: Corrector) -> tuple[Stepper, ...]:
    """The same iterations for a model in a subspace, except for those that PETSc runs."""
    case, solver = assembler.case, assembler.case.solver
    if not case.nonlinear:
        return (functools.partial(_linear, assembler, corrector),)
    undamped = functools.partial(_iterate, assembler, corrector)
    if solver.iterations:
        return (functools.partial(undamped, solver.newton),)
    damped, picard = DampedNewton(assembler, corrector), functools.partial(undamped, False)
    return (damped, picard) if solver.newton or case.enthalpies else (picard, damped)


def _nonlinear_methods(assembler: Assembler, linear: LinearSolver, first: Stepper | None) -> Methods:
    """With a user's own options, or a fixed number of iterations, there are no fallbacks."""
    case, solver, damped = assembler.case, assembler.case.solver, DampedNewton(assembler, linear)
    if solver.petsc or solver.iterations:
        steps = "more time.steps" if case.time else "an equation.initial near the solution"
        own = "solver.petsc" if solver.petsc else "solver.iterations"
        return Methods((first or damped,), lambda: linear, advice=f"Try {steps}, or leave out {own}.")
    steppers = (
        first,
        damped,
        functools.partial(_iterate, assembler, linear, False) if solver.newton and first else None,
    )
    check = "Check that a solution exists: heat that rises with u can run away, and a sink may take more than there is."
    advice = check + ' Or try solver.nonlinear = "newton".' * (not solver.newton)
    return Methods(tuple(filter(None, steppers)), lambda: linear, damped, advice)


def correct(linear: Corrector, matrix: Floats, residual: Floats, guess: Floats) -> Floats:
    linear.set_matrix(matrix)
    linear.aim_at(guess)
    return guess + linear.solve(residual)


def _linear(assembler: Assembler, linear: Corrector, guess: Floats, _last: Floats) -> Floats:
    state = correct(linear, assembler.system()[0], -assembler.imbalance(guess), guess)
    if not assembler.is_ill_conditioned():
        return state
    dot, before = assembler.domain.dot, math.inf
    for _ in range(_MOST_REFINEMENTS):
        state = state + (step := linear.solve(-assembler.imbalance(state)))
        size = math.sqrt(dot(step, step) / (dot(state, state) or 1.0))
        if size <= _REFINED or before < size <= _SMALL_STEP:
            return state
        before = _STALLED * size
    raise NoConvergenceError(
        "conduction is so much stronger than what ties u to a level that rounding decides that level. Use fewer "
        "cells, or a smaller diffusion where the body is uniform anyway"
    )


class _ByOrder:
    """Keeps one solver for backward Euler and one for BDF-2, so that alternating steps do not factor their constant
    matrices again.
    """

    def __init__(self, assembler: Assembler, linear: LinearSolver, stack: ExitStack) -> None:
        self._assembler, self._linear, self._stack, self._begun = assembler, linear, stack, False
        self.latest = linear

    @functools.cached_property
    def _for_first_order(self) -> LinearSolver:
        self._stack.enter_context(self._linear.twin.running(constant=True))
        return self._linear.twin

    def __call__(self, guess: Floats, last: Floats) -> Floats:
        restarts = self._begun and not self._assembler.second_order
        self._begun |= self._assembler.second_order
        self.latest = self._for_first_order if restarts else self._linear
        return _linear(self._assembler, self.latest, guess, last)


def _iterate(assembler: Assembler, linear: Corrector, newton: bool, state: Floats, last: Floats) -> Floats:
    """Picard's iteration, or a fixed number of Newton's steps: neither has a line search."""
    domain, solver, multiply = assembler.domain, assembler.case.solver, assembler.pattern.multiply

    def norm(vector: Floats) -> float:
        return math.sqrt(domain.dot(vector, vector))

    # A fixed number of iterations starts from the last step's u, with that step's boundary values.
    about, residuals = last if solver.iterations else state, []
    for _ in range(solver.iterations or PICARD_ITERATIONS):
        if newton:
            residual, matrix = -assembler.residual(about), assembler.jacobian()
            residual -= multiply(matrix, state - about)
        else:
            assembler.freeze(about)
            matrix, residual = assembler.system()[0], -assembler.imbalance(state)
        residuals.append(norm(linear.free_part(residual)))
        if not math.isfinite(residuals[-1]):
            break
        previous, state = about, correct(linear, matrix, residual, state)
        about = state
        converged = not solver.iterations and norm(state - previous) <= solver.tolerance * norm(state) < math.inf
        if converged or len(residuals) == solver.iterations:
            if newton:
                assembler.freeze(state)
            return state
    raise stalled(residuals)


class _Newton:
    def __init__(self, assembler: Assembler, linear: LinearSolver) -> None:
        self._assembler, self._linear = assembler, linear
        solver = assembler.case.solver
        self.snes = snes = PETSc.SNES().create(assembler.domain.comm)
        snes.setOptionsPrefix(linear.prefix)
        snes.setKSP(linear.ksp)
        self._attach()
        snes.setTolerances(rtol=0.0, atol=1e-100, stol=solver.tolerance, max_it=NEWTON_ITERATIONS)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.getLineSearch().setType("bt")
        self._residuals: list[float] = []
        # A user who sets SNES's own options has chosen the stopping criterion.
        self._needs_confirming = linear.user_chosen and not any(map(_STOPPING_OPTION.fullmatch, solver.petsc))
        snes.setMonitor(lambda _snes, _iteration, norm: self._residuals.append(norm))

    def _attach(self) -> None:
        self._unknown, residual = self._linear.matrix.createVecs()
        self.snes.setFunction(self._residual, residual)
        self.snes.setJacobian(self._jacobian, *self._linear.ksp.getOperators())

    def _restart(self) -> None:
        """An error within SNES leaves its vectors locked."""
        self.snes.reset()
        self._linear.ksp.setOperators(*self._operators)
        self._attach()

    def __call__(self, guess: Floats, _last: Floats) -> Floats:
        assembler, linear, reasons = self._assembler, self._linear, PETSc.SNES.ConvergedReason
        self._guess = guess
        linear.aim_at(guess)
        while True:
            self._residuals.clear()
            self._operators = linear.ksp.getOperators()
            self._unknown.array_w[:] = guess[: assembler.domain.owned]
            try:
                with one_thread():
                    self.snes.solve(None, self._unknown)
            except PETSc.Error as error:
                self._restart()
                linear.recover(error)
            reason = self.snes.getConvergedReason()
            if reason > 0:
                state = self._state(self._unknown)
                if self._needs_confirming and self.snes.getIterationNumber():
                    self._confirm(state)
                assembler.settle_at(state)
                return state
            if reason == reasons.DIVERGED_LINE_SEARCH and self._at_rounding(state := self._state(self._unknown)):
                return state
            if reason == reasons.DIVERGED_LINEAR_SOLVE and linear.user_chosen:
                raise NoConvergenceError(linear.failure())
            if reason != reasons.DIVERGED_LINEAR_SOLVE or not linear.fall_back():
                raise stalled(self._residuals or [math.nan])
            self.snes.setJacobian(self._jacobian, *linear.ksp.getOperators())

    def _at_rounding(self, state: Floats) -> bool:
        residual = self._assembler.residual(state)
        return is_rounding(self._assembler, self._linear, self._assembler.jacobian(), state, residual)

    def _confirm(self, state: Floats) -> None:
        """Check that SNES has really converged: it takes a small step for convergence, but a failed linear solve gives
        one too.
        """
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
        result.array_w[:] = self._linear.free_part(self._assembler.residual(self._state(unknown)))

    def _jacobian(self, _snes: Any, unknown: Any, _matrix: Any, _preconditioner: Any) -> None:
        self._assembler.freeze(self._state(unknown))
        self._linear.set_matrix(self._assembler.jacobian())
