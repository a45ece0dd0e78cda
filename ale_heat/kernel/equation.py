"""The kernel's code for one step's equation, M (weight · x + past) + A x = F, for the state x.

A state has the unknown coefficients, and after them the lifting's, which are given. A residual has a row for each
unknown, and after them one for each heat flow.
"""

from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.case.kinds import MASS
from ale_heat.case.sliding import is_low_rank
from ale_heat.jit.dense import (
    add,
    add_outer_products,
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
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    LANES,
    Value,
    Variable,
    give_if,
    number,
    reals,
    routine,
    span,
    when,
    where,
)  # fmt: skip
from ale_heat.kernel import cubature
from ale_heat.kernel.enclosure import Enclosure
from ale_heat.kernel.enthalpy import Enthalpy
from ale_heat.kernel.history import History, Remembered, rate_shift, solver_memory, state_vector
from ale_heat.kernel.sampling import Sampling


class Status(IntEnum):
    DONE, BAD_ENTRIES, INDEFINITE, SINGULAR, NO_CONVERGENCE, NO_PERIODIC_STATE, NO_LOOP_SOLUTION = range(7)


# A failure's code is STATUSES times the number of good steps, plus the status.
STATUSES = len(Status)


def residual_vector(name: str = "residual") -> Value:
    return working(name, number("rows"))


def jacobian_matrix() -> Value:
    return working("jacobian", number("area"))


class Equation:
    """Its routines take the step's sampled `entries`, and its `matrix`: weight · M + A of the terms without u."""

    def __init__(self, case: Case, sampling: Sampling, history: History) -> None:
        self._case, self._sampling, self._history = case, sampling, history
        # In this order: the mass, the unsymmetric matrices, the symmetric ones, the loads.
        nonlinear = [each for each in case.equation.values() if each.nonlinear]
        nonlinear.sort(key=lambda each: (not each.kind.acts_on_rate, each.is_load, each.symmetric))
        self.nonlinear = [each.name for each in nonlinear]
        self.may_be_cubatures = [each.name for each in nonlinear if each.may_be_cubature]
        self.slides = any(is_low_rank(case, name) for name in case.equation)
        self.has_linear_mass = case.mass is not None and not case.mass.nonlinear
        self.enthalpies = [Enthalpy(case, index, sampling) for index in range(len(case.enthalpies))]
        self.enclosures = [Enclosure(case, index) for index in range(len(case.enclosures))]
        self.radiating = [name for each in self.enclosures for name in each.nonlinear]
        # SUPG makes the mass unsymmetric, and enthalpies leave only a part of it.
        self._tests_mass = case.mass is not None and not case.enthalpies and case.mass.symmetric
        self.is_constant = all(
            sampling.stages[name] < Stage.STEP for name, each in case.equation.items() if not each.is_load
        )

    @staticmethod
    def _actions() -> Value:
        """[entry, row]: the residual per unit of each entry that depends on u."""
        return working("actions", number("nonlinear") * number("rows"))

    def prepare(self) -> None:
        if self.nonlinear:  # the loads' actions never change
            copy(self._actions(), reals("first actions"), number("nonlinear") * number("rows"))
        for enthalpy in self.enthalpies:
            enthalpy.prepare()

    def linearise(self, matrix: Value, weights: Value) -> None:
        """Puts the step's matrix at `state` in `jacobian`."""
        for enthalpy in self.enthalpies:
            enthalpy.begin_step(weights)
        if self._case.nonlinear:
            self._residual(matrix, state_vector("state"), weights[0])
            self._form_jacobian(matrix, weights[0], newton=True)
        else:
            self._with_sliding(matrix)

    def _with_sliding(self, matrix: Value) -> Value:
        """A linear step's whole matrix, in `jacobian`. That of a sliding contact is added only when it is inverted."""
        copy(jacobian_matrix(), matrix, number("area"))
        self._sampling.tables.add_matrices(jacobian_matrix(), newton=False)
        return jacobian_matrix()

    @routine
    def evaluate(self, matrix: Value, entries: Value, weights: Value) -> None:
        """Puts the residual at `state` in `residual`."""
        self._begin_step(entries, weights)
        self._residual(matrix, state_vector("state"), weights[0])

    def mass_times_rate_shift(self, entries: Value) -> None:
        """Puts in `residual` what the rates' shift adds to it, with the mass of the latest residual."""
        rows, width, residual = number("rows"), number("width"), residual_vector()
        clear(residual, rows)
        if self._case.mass is not None:
            masses, action = entries + number(("first", MASS.name)), residual_vector("mass action")
            for index in span(number(("count", MASS.name)) if self.has_linear_mass else number("nonlinear masses")):
                multiply(action, reals("mass modes") + index * number("area"), rate_shift(), rows, width)
                add(residual, masses[index], action, rows)
        if MASS.name in self.may_be_cubatures:
            cubature.add_residual(MASS.name, rate_shift())
        for enthalpy in self.enthalpies:
            enthalpy.add_rate_shift(residual)

    @routine
    def _begin_step(self, entries: Value, weights: Value) -> None:
        self._set_right_side(entries)
        for enthalpy in self.enthalpies:
            enthalpy.begin_step(weights)

    def solve_roughly(self, result: Value, residual: Value) -> None:
        """With the inverse that the latest step has left. The result has no lifting."""
        clear(result, number("stride"))
        multiply(result, self._inverse(), residual, number("modes"), number("modes"))

    def choose_order(self, restarts: Value) -> None:
        memory = solver_memory()
        with when(~memory[Remembered.SIDE].equals(side := where(restarts, 1.0, 0.0))):
            inverted, other = memory[Remembered.INVERTED], memory[Remembered.OTHER_INVERTED]
            memory[Remembered.INVERTED] = where(other > 0, other, float("nan"))
            memory[Remembered.OTHER_INVERTED], memory[Remembered.SIDE] = where(inverted > 0, inverted, 0.0), side
            wasted = memory[Remembered.WASTED]
            memory[Remembered.WASTED], memory[Remembered.OTHER_WASTED] = memory[Remembered.OTHER_WASTED], wasted

    def _inverse(self) -> Value:
        first, second = self._history.inverses()
        return where(solver_memory()[Remembered.SIDE] > 0, second, first) if self._case.switches_order else first

    def _set_right_side(self, entries: Value) -> None:
        """`right` becomes M past − F, of the terms without u."""
        rows, modes, width = number("rows"), number("modes"), number("width")
        right, past = residual_vector("right"), state_vector("past")

        def add_history(first: Value | int, count: Value) -> None:
            for index in span(number(("count", MASS.name))):
                columns = reals("mass modes") + index * number("area") + first * LANES
                multiply(residual_vector(), columns, past + first, rows, count, stored=width)
                add(right, entries[index], residual_vector(), rows)

        clear(right, rows)
        if self.has_linear_mass:
            add_history(0, modes)
            if self._tests_mass and self._sampling.stages[MASS.name] == Stage.STEP:
                # If the history has negative energy, the mass matrix is no longer definite, so force a test of it now.
                energy = Variable(0.0)
                for mode in span(modes):
                    energy += past[mode] * right[mode]
                with when(energy < 0):
                    solver_memory()[Remembered.INVERTED] = float("nan")
            with when(modes < width):
                add_history(modes, width - modes)
        multiply(right, reals("load modes"), entries + number("matrices"), rows, number("loads"), adding=True)

    @routine
    def _residual(self, matrix: Value, state: Value, weight: Value, resample: bool = True) -> None:
        rows, width, residual = number("rows"), number("width"), residual_vector()
        copy(residual, residual_vector("right"), rows)
        multiply(residual, matrix, state, rows, width, adding=True)
        for enthalpy in self.enthalpies:
            enthalpy.add_residual(state, weight, tangent=bool(self._case.solver.iterations) and not resample)
        if (self.nonlinear or self.radiating) and resample:
            self._sampling.take_state(reals("node basis"), state)
        self._sampling.tables.add_products(residual, state)
        for enclosure in self.enclosures:
            enclosure.add_residual(residual)
        if not self.nonlinear:
            return
        # What each entry's projected mode does to the state.
        entries, masses, actions = (
            reals("entries") + number("first nonlinear"),
            number("nonlinear masses"),
            self._actions(),
        )
        symmetric, count = number("first symmetric"), number("symmetric")
        if MASS.name in self.nonlinear:
            copy(state_vector("rate"), state_vector("past"), width)
            add(state_vector("rate"), weight, state, width)
            multiply(actions, reals("mass modes"), state_vector("rate"), masses * rows, width)
        multiply(actions + masses * rows, reals("state modes"), state, (symmetric - masses) * rows, width)
        for entry in span(number("nonlinear")):
            with when((entry < symmetric) | (entry >= symmetric + count)):
                add(residual, entries[entry], actions + entry * rows, rows)
        # Reading the projected modes takes most of the time, so only half of each symmetric one is read.
        multiply(jacobian_matrix(), reals("lower modes"), entries + symmetric, number("lower area"), count)
        add_symmetric_product(
            residual, jacobian_matrix(), state, rows, number("modes"), width, working("mirror", (LANES + 1) * rows)
        )
        for name in self.may_be_cubatures:
            cubature.add_residual(name, state_vector("rate") if name == MASS.name else state)

    def _correction(self) -> Value:
        """Puts the inverse times the residual in `change`, and returns its norm."""
        multiply(state_vector("change"), self._inverse(), residual_vector(), number("modes"), number("modes"))
        return length(state_vector("change"), number("modes"))

    @routine
    def _renew(self, matrix: Value, entries: Value, weight: Value) -> Value | bool:
        """Compute a new inverse. Returns False if the interpolated mass matrix is no longer positive definite."""
        modes, memory, inverse = number("modes"), solver_memory(), self._inverse()
        scratch = working("scratch", modes)
        self._history.before_inverting()
        memory[Remembered.INVERTED] = float("nan")
        if self._tests_mass:
            due = memory[Remembered.STEPS] < 1.0
            if self._sampling.stages[MASS.name] >= Stage.STEP:  # a single mode is only ever scaled
                due |= number(("count", MASS.name)) > 1
            with when(
                due & number(("cubature entries", MASS.name)).equals(0) if MASS.name in self.may_be_cubatures else due
            ):
                masses = entries + number(("first", MASS.name))
                clear(mass := working("mass", number("area")), number("area"))
                for index in span(number(("count", MASS.name))):
                    add(mass, masses[index], reals("mass modes") + index * number("area"), number("area"))
                leading_block(inverse, mass, modes, number("width"))
                give_if(~is_definite(inverse, modes, scratch), False)
        leading_block(inverse, matrix, modes, number("width"))
        invert(inverse, modes, scratch, working("swaps", modes, integers=True))
        memory[Remembered.INVERTED], memory[Remembered.WASTED] = weight, 0.0
        return True

    def _renew_nonlinear(self, matrix: Value, weight: Value, newton: bool) -> Value:
        self._form_jacobian(matrix, weight, newton=newton)
        return self._renew(jacobian_matrix(), reals("entries"), weight)

    @routine
    def _form_jacobian(self, matrix: Value, weight: Value, newton: bool) -> None:
        """The Jacobian, or Picard's matrix, at the state of the latest residual."""
        jacobian, area, rows, width = jacobian_matrix(), number("area"), number("rows"), number("width")
        entries, masses = reals("entries") + number("first nonlinear"), number("nonlinear masses")
        copy(jacobian, matrix, area)
        for entry in span(masses):
            add(jacobian, weight * entries[entry], reals("mass modes") + entry * area, area)
        for entry in span(number("nonlinear matrices")):
            add(jacobian, entries[masses + entry], reals("state modes") + entry * area, area)
        for enthalpy in self.enthalpies:
            enthalpy.add_jacobian(weight)
        # As in the full model, Picard's iteration linearises the radiation.
        if (newton and self.nonlinear) or self.radiating:
            self._sampling.find_slopes([*self.nonlinear * newton, *self.radiating])
        for enclosure in self.enclosures:
            enclosure.add_jacobian(jacobian)
        if newton and self.nonlinear:
            matrices = number("nonlinear matrices")
            multiply(
                self._actions() + masses * rows, reals("state modes"), state_vector("state"), matrices * rows, width
            )
            add_outer_products(jacobian, self._actions(), 1, rows, reals("slopes"), number("nonlinear"), rows, width)
        self._sampling.tables.add_matrices(jacobian, newton)
        for name in self.may_be_cubatures:
            cubature.add_jacobian(name, weight if name == MASS.name else 1.0, newton)
