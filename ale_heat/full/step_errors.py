"""The full model's error from its time steps, carried through each step's matrix.

docs/time-steps.md has the method. An array of rates or of errors is [1 + enthalpy, node].
"""

import functools
import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.coupling import coupling
from ale_heat.case.feedback import HAS_SWITCHED
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.feedback import ClosedLoop, Solved
from ale_heat.full.linear import Corrector
from ale_heat.full.periodic import SlowPart
from ale_heat.full.problem import Problem
from ale_heat.full.rates import RateHistory, SolvedStep
from ale_heat.loop.coupler import Mode
from ale_heat.timeline.defects import fill_opening_row
from ale_heat.timeline.derived import Derived
from ale_heat.timeline.derived_defects import integrates_flows
from ale_heat.timeline.rows import (
    DT,
    RATIO,
    bdf_weights,
    columns,
    defect_columns,
    loop_columns,
    part_column,
    signal_column,
)
from ale_heat.timeline.step_estimates import StepTally
from ale_heat.timeline.timeline import Timeline


class CarriedError:
    """Give it each step that is committed, while the assembler is still at that step.

    It leaves the assembler shifted.
    """

    def __init__(self, problem: Problem, values: Mapping[str, float]) -> None:
        self._problem, self._assembler, self._case = problem, problem.assembler, problem.case
        self._loop = ClosedLoop(problem, values) if problem.case.feedback.unknowns else None
        self._history, self._derived = RateHistory(problem, values), self._loop or Derived(problem.case, values)
        # The model's unknowns at its latest step.
        self._followed = np.zeros(len(problem.case.feedback.unknowns))
        self._latest: SolvedStep | None = None
        self.tally, self._has_failed = StepTally(problem.case), False
        self._errors = [np.zeros_like(self._history.latest)] * 2
        self._slopes, self._cycle_start = np.ones_like(self._errors[0]), self._errors[0][0]
        self._first: SolvedStep | None = None
        self._columns, self._part = defect_columns(problem.case), part_column(problem.case)
        self._has_flows, self._cycles = bool(problem.outputs.shares or problem.outputs.interfaces), 0
        # As `Corrections` has them.
        self._flows, self._integrates = np.zeros((3, len(problem.case.outputs))), integrates_flows(problem.case)

    def add(self, step: SolvedStep, field: Floats, outputs: Mapping[str, float]) -> None:
        if self._has_failed:
            return
        row = step.row.copy()
        try:
            measured = self._carry(step, field, row) if step.row[DT] else self._begin(step, field, row)
        except (InputError, SolveError, NoConvergenceError):
            self._has_failed = True
            self.tally.fail()
            return
        self._latest, self._followed = step, self._unknowns(step)
        own, corrected = self._listed(outputs), self._listed(self._derived.try_step(measured, row, self._flows))
        self._derived.commit()
        self._derived.note_switches(row, corrected, step.row, own)
        if not step.row[self._part]:
            self.tally.note(step.row, own, corrected, self._problem.subdomain.extremes(step.state))

    def after_cycle(self, slow_part: SlowPart) -> None:
        """Brings the error nearer to its own periodic state. That of the first cycle is only the guess's."""
        self._cycles += 1
        if self._has_failed or self._cycles == 1:
            self._errors, self._has_failed = [0 * self._slopes] * 2, False
            if self._loop:
                self._loop.reset()
                self._followed[:] = 0.0
            return
        shift = self._slopes * slow_part(self._errors[0][0] - self._cycle_start)
        self._errors = [each + shift for each in self._errors]

    def _unknowns(self, step: SolvedStep) -> Floats:
        return step.row[loop_columns(self._case).values :][: len(self._followed)].copy()

    def _begin(self, step: SolvedStep, field: Floats, row: Floats) -> Mapping[str, float]:
        """`row` gets the corrected loop's unknowns, here and in `_carry`."""
        measured, self._cycle_start = step.measured, self._errors[0][0]
        if self._case.periodic:
            field = field + self._problem.domain.field(self._cycle_start)
            measured = self._problem.outputs(step.frame, field, step.readings, first=True)
        else:
            self._first = step
        if self._loop:
            # The search may have moved the model's unknowns between two cycles. The corrected ones move with them.
            self._loop.restart(self._loop.state + (self._unknowns(step) - self._followed))
            solved = Solved(step.frame, step.readings, step.state + self._cycle_start, field, measured)
            self._loop.solve(row, lambda *_: solved, Mode.CORRECTING)
        return measured

    def _carry(self, step: SolvedStep, field: Floats, own_row: Floats) -> Mapping[str, float]:
        assembler, row = self._assembler, step.row
        rates, weights = self._history.rates_of(step), bdf_weights(row[DT], row[RATIO])
        if assembler.heat:
            self._slopes[1:] = assembler.heat.tables.at(step.state)[1]
        if self._integrates:
            self._flows[0], self._flows[1], self._flows[2] = self._listed(step.measured), 0.0, math.nan
        if self._case.feedback.switches and row[columns(self._case)[HAS_SWITCHED]]:
            self._first = self._latest
        if self._first:
            self._open(self._first, step, rates)
        shifts = weights[1] * self._errors[0] + weights[2] * self._errors[1] - self._history.defect(rates, row)
        self._history.push(rates)
        if row[self._columns.is_rough]:
            change, flows = self._slow_response(self._slowly_shifted(step, rates), step.solver, weights[0])
            shifts, self._flows[1] = shifts - change, flows - self._flows[0]
            self._return_to(step)
        self._derived.adjust_switches(own_row)
        has_ports = bool(coupling(self._case).ports)
        correct = functools.partial(self._corrected, step, field, shifts, own_row, has_other_data=has_ports)
        solved = self._loop.solve(own_row, correct, Mode.CORRECTING) if self._loop else correct()
        self._derived.take_switch_means(own_row)
        self._errors = [self._slopes * (solved.state - step.state), self._errors[0]]
        return solved.measured

    def _corrected(
        self, step: SolvedStep, field: Floats, shifts: Floats, row: Floats, *_near: object, has_other_data: bool
    ) -> Solved:
        """The step with its rates shifted, for the loop's variables in this row."""
        problem, assembler = self._problem, self._assembler
        frame, readings, state = step.frame, step.readings, step.state
        if has_other_data:
            frame, readings = problem.frame_at(step.moment, row)
            assembler.move(frame, bdf_weights(row[DT], row[RATIO]), step.earlier)
            state = problem.with_prescribed(frame, state)
        of_signals = row[self._columns.shifts :][: len(self._case.signals)]
        residual = self._shifted_residual(state, shifts, of_signals, has_other_data)
        change = self._solved(step, residual)
        error = change + (state - step.state) if has_other_data else change
        corrected = field + problem.domain.field(error)
        if not math.isfinite(problem.subdomain.total(error.sum())):
            raise NoConvergenceError("the error has no bound")
        if self._has_flows and self._case.nonlinear:
            assembler.freeze(state + change)
        measured = problem.outputs(
            frame, corrected, readings, False, lambda _: residual + self._times_matrix(step, change)
        )
        return Solved(frame, readings, state + change, corrected, measured)

    def _slowly_shifted(self, step: SolvedStep, rates: Floats) -> Floats:
        """Gives the assembler the signals' slow shifts, and returns the state with the prescribed values of those."""
        problem, row, state, count = self._problem, step.row.copy(), step.state.copy(), len(self._case.signals)
        row[signal_column(self._case) :][:count] += (shifts := row[self._columns.slow_shifts :][:count])
        self._assembler.shift_signals(shifts)
        if len(problem.boundary.nodes):
            moment = problem.movement(Timeline(self._case, step.frame.moment.values, row[None]))
            with suppress(InputError, SolveError):  # a shifted signal may leave the values that make sense
                state[problem.prescribed] = problem.boundary(moment)[problem.boundary_rows, 0]
            self._assembler.shift_rates(rates - self._assembler.rates(state))
        return state

    def _shifted_residual(self, state: Floats, shifts: Floats, of_signals: Floats, has_other_data: bool) -> Floats:
        """The step's residual, with its rates and signals shifted. So is the assembler then, if heat flows need it."""
        assembler = self._assembler
        is_plain = not (self._case.solver.iterations or (self._case.mass and self._case.mass.nonlinear))
        if of_signals.any() or has_other_data or not is_plain:
            assembler.shift_rates(shifts)
            if of_signals.any():
                assembler.shift_signals(of_signals)
            return assembler.true_residual(state)
        residual = assembler.masses_times(shifts)
        if self._problem.outputs.reads_residual:
            residual += assembler.final_residual(state)
        if self._problem.outputs.interfaces:
            assembler.shift_rates(shifts)
        return residual

    def _solved(self, step: SolvedStep, residual: Floats) -> Floats:
        # A loop takes differences of these solves, so it needs more than one digit.
        if not step.solver.iterates or self._loop:
            return step.solver.solve(-residual)
        guess = self._errors[0][0] + min(step.row[RATIO], 1.0) * (self._errors[0][0] - self._errors[1][0])
        return guess - step.solver.solve_roughly(residual + self._times_matrix(step, guess))

    def _times_matrix(self, step: SolvedStep, vector: Floats) -> Floats:
        assert step.solver.entries is not None
        return self._assembler.pattern.multiply(step.solver.entries, vector)

    def _open(self, first: SolvedStep, step: SolvedStep, rates: Floats) -> None:
        """Finds the rates just after the start, as far as the first step can feel them."""
        assembler, opening, self._first = self._assembler, first.row.copy(), None
        fill_opening_row(self._case, opening, step.row)
        timeline = Timeline(self._case, step.frame.moment.values, opening[None])
        weights, change = bdf_weights(step.row[DT], 0.0), 0 * rates
        with suppress(InputError, SolveError):  # data may be infinite at the first time
            if self._loop:
                change = self._open_with_loop(self._loop, timeline, step._replace(state=first.state), rates)
            else:
                assembler.move(next(self._problem.frames(timeline))[0], weights, [first.state])
                assembler.shift_rates(rates)
                change, self._flows[2] = self._slow_response(first.state, step.solver, weights[0])
        self._history.push(rates + change)
        self._return_to(step)

    def _open_with_loop(self, loop: ClosedLoop, timeline: Timeline, step: SolvedStep, rates: Floats) -> Floats:
        """The change in the field's rates. As in `_slow_response`, but each of its two solves closes the loop."""
        row, dt, start = timeline.rows[0], step.row[DT], step.state
        row[DT], row[RATIO], row[self._columns.is_rough :] = dt, 0.0, 0.0
        own = row[loop_columns(self._case).rates :][: len(self._followed)]
        loop.set_opening_rates(of_loop := own.copy())
        step = step._replace(moment=next(self._problem.moments(timeline)), earlier=[start])
        field = self._problem.domain.field(start)

        def respond(shifts: Floats, loop_shifts: Floats) -> tuple[Floats, Floats, Floats]:
            correct = functools.partial(self._corrected, step, field, shifts, row, has_other_data=True)
            solved = loop.solve_opening(row, correct, loop_shifts)
            return shifts + self._slopes * (solved.state - start) / dt, own.copy(), self._listed(solved.measured)

        with suppress(NoConvergenceError):
            once = respond(rates, of_loop)
            twice = respond(2 * rates - once[0], 2 * of_loop - once[1])
            opening, of_loop, self._flows[2] = (3 * a - 2 * b for a, b in zip(once, twice, strict=True))
            loop.set_opening_rates(of_loop)
            return opening - rates
        return 0 * rates

    def _slow_response(self, state: Floats, solver: Corrector, weight: float) -> tuple[Floats, Floats]:
        """The change in the rates that takes up the assembler's residual in the slow modes, and the heat flows then.

        In the fast modes, a change in the state takes it up.
        """
        assembler, unknown = self._assembler, np.full(len(self._case.outputs), math.nan)
        residual = assembler.true_residual(state)
        if not math.isfinite(assembler.domain.total(residual.sum())):
            return 0 * self._slopes, unknown
        once = solver.solve(-residual)
        twice = weight * solver.solve(assembler.masses_times(self._slopes * once))
        change = weight * self._slopes * (3 * once - 2 * twice)
        if not self._integrates:
            return change, unknown
        shifted = state + once - 2 * twice
        assembler.shift_rates(change + assembler.rates(state) - assembler.rates(shifted))
        assembler.freeze(shifted)
        return change, self._listed(self._problem.outputs.flows(shifted))

    def _return_to(self, step: SolvedStep) -> None:
        self._assembler.move(step.frame, bdf_weights(step.row[DT], step.row[RATIO]), step.earlier)
        self._assembler.freeze(step.state)

    def _listed(self, outputs: Mapping[str, float]) -> Floats:
        return np.array([outputs.get(name, math.nan) for name in self._case.outputs])
