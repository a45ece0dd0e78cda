"""A case made ready to solve, and the march through its steps."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats, Ints, keep_freed_memory
from ale_heat.base.errors import describe, warn
from ale_heat.case.case import Case
from ale_heat.discrete.checks import SignCheck, check_inputs, peclet_advice, peclet_number
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.discrete.movement import MappedMovement, Movement
from ale_heat.discrete.nodal import boundary_values, initial_values
from ale_heat.discrete.norms import counted_steps
from ale_heat.discrete.stepping import combine, extrapolated, rate_weights
from ale_heat.discrete.volumes import whole_mesh
from ale_heat.full.assembly import Assembler, Frame
from ale_heat.full.domain import Domain
from ale_heat.full.extension import Extension, HarmonicMotion
from ale_heat.full.linear import LinearSolver
from ale_heat.full.outputs import Outputs
from ale_heat.full.rules import make_space
from ale_heat.full.steady import check_unique, level_guess
from ale_heat.full.steppers import Stepper, correct, full_stepper
from ale_heat.results.solution import Step

Readings = dict[str, tuple[Ints, Floats]]
_EXTRAPOLATED_STEPS = 8
_PECLET_CHECKS = 7


class Problem:
    """Compiled once; the steps and the parameters may differ from march to march. For `apart`, see Assembler."""

    def __init__(self, case: Case, comm: MPI.Intracomm = MPI.COMM_SELF, apart: bool = False) -> None:
        keep_freed_memory()
        self.case = case
        self.space = make_space(case.mesh, case.degree)
        self.boundary = boundary_values(case, self.space)
        self.initial = initial_values(case, self.space, self.boundary.nodes)
        self.lifting = Extension(self.space, self.boundary.nodes)
        self.harmonic = HarmonicMotion(case) if case.displaced else None
        self.domain = Domain(self.space, comm)
        self.assembler = Assembler(case, self.domain, apart)
        self.outputs = Outputs(self.assembler)
        position = np.full(self.space.size, -1)
        position[self.boundary.nodes] = np.arange(len(self.boundary.nodes))
        self._prescribed = position[self.domain.nodes] >= 0
        self._local_prescribed = np.flatnonzero(self._prescribed)
        self._boundary_rows = position[self.domain.nodes[self._prescribed]]
        self._check_signs = SignCheck(case, self.space)
        # Of the latest march: the largest cell Péclet number, and the projected initial field.
        self.peclet = 0.0
        self.projected: Floats | None = None

    @cached_property
    def _linear(self) -> LinearSolver:
        return LinearSolver(self.case, self.domain, self.assembler.pattern, self._prescribed)

    def movement(self, values: Mapping[str, float], times: Floats) -> Movement:
        movement = MappedMovement(self.case, values, times)
        with np.errstate(all="ignore"):
            return movement if self.harmonic is None else self.harmonic(movement)

    def frames(self, values: Mapping[str, float], times: Floats) -> Iterator[tuple[Frame, Readings]]:
        """The checked mesh and data at each time, worked out for a block of times at once."""
        self.assembler.start(values)
        for _, block in MappedMovement(self.case, values, times).blocks():
            try:
                frames = self._frames_of(self.movement(values, block.times))
            except (ValueError, RuntimeError):
                frames = None
            # A fault ends the run at its own step, and not before the good steps of its block.
            for index in range(len(block.times)):
                yield (frames[index] if frames else self._frames_of(self.movement(values, block.times[[index]]))[0])

    def _frames_of(self, block: Movement) -> list[tuple[Frame, Readings]]:
        with np.errstate(all="ignore"):
            points, stretch = (array.T for array in whole_mesh(block))
            stretch = np.ascontiguousarray(stretch)
            self._check_signs(block)
            boundary = self.boundary(block).T
            everywhere = np.arange(points.shape[1])[:, None]
            velocity = {axis: block.velocity(axis, everywhere).T for axis in self.case.moving_axes}
            readings = {name: probe(block) for name, probe in self.outputs.probes.items()}
        # An array that does not change has one row, which the remainder picks every time.
        return [
            (
                Frame(
                    block.during(slice(index, index + 1)),
                    points[index % len(points)],
                    {axis: rows[index % len(rows)] for axis, rows in velocity.items()},
                    stretch[index % len(stretch)],
                    boundary[index],
                ),
                {name: (n[index % len(n)], w[index % len(w)]) for name, (n, w) in readings.items()},
            )
            for index in range(len(block.times))
        ]

    def march(
        self,
        values: Mapping[str, float],
        times: Floats,
        stepper: AbstractContextManager[Stepper] | None = None,
        admissible: Callable[[Floats], Floats] = lambda state: state,
    ) -> Iterator[tuple[Step, Frame]]:
        """Each step as it is done. While it is held, the assembler gives that step's operators.

        A model in a subspace brings its own `stepper`, and makes the initial field `admissible`.
        """
        weights = rate_weights(self.case, times)
        recent: deque[Floats] = deque(maxlen=_EXTRAPOLATED_STEPS)
        first_solved = counted_steps(len(times)).start
        peclet_steps = set(np.linspace(first_solved, len(times) - 1, _PECLET_CHECKS).astype(int))
        self.peclet = 0.0
        with stepper or full_stepper(self.assembler, self._linear) as solve:
            for index, (frame, readings) in enumerate(self.frames(values, times)):
                with np.errstate(all="ignore"):
                    history = combine(weights[index, 1:], list(recent)[:2]) if index else 0.0
                    self.assembler.move(frame, weights[index, 0], history)
                    if index <= first_solved:
                        check_inputs(self.space, frame.moment, initial=index < first_solved)
                    if index == 0:
                        state = admissible(self._first_state(frame, solve))
                    else:
                        # A good guess is worth its cost only to an iteration.
                        iterates = self.case.nonlinear or (stepper is None and self._linear.iterates)
                        state = self._solve_step(frame, solve, list(recent) if iterates else [recent[0]])
                    recent.appendleft(state)
                    field = self.domain.gather(state)
                    if self.case.nonlinear:
                        self._check_signs(frame.moment, field)
                    if index in peclet_steps:
                        self.peclet = max(self.peclet, peclet_number(self.space, frame.moment, field))
                    outputs = self.outputs(frame, field, readings, first=index == 0)
                yield Step(index, float(times[index]), field, frame.vertices, outputs), frame

    def warn_of_oscillation(self, values: Mapping[str, float]) -> None:
        if advice := peclet_advice(self.peclet, describe(values)):
            warn(advice)

    def initial_field(self, frame: Frame) -> Floats:
        """The first field of an unsteady case, with the assembler at that frame."""
        if "projection.load" in self.case.operators:
            field = self._project()
        else:
            field = self.initial(frame.moment)[:, 0]
        field[self.boundary.nodes] = frame.boundary
        return field

    def _project(self) -> Floats:
        nowhere = np.zeros_like(self._prescribed)
        linear = LinearSolver(self.case, self.domain, self.assembler.pattern, nowhere, own_options=False)
        matrix, load = (self.assembler.entries(f"projection.{name}") for name in ("mass", "load"))
        with linear.running(constant=True):
            self.projected = self.domain.gather(correct(linear, matrix, load, np.zeros(len(load))))
        return self.projected.copy()

    def _first_state(self, frame: Frame, solve: Stepper) -> Floats:
        state = self.initial_field(frame)[self.domain.nodes]
        if self.case.time is not None:
            self.assembler.freeze(state)
            return state
        check_unique(self.assembler, self.boundary.nodes, frame.moment)
        if self.case.initial is None and (self.case.nonlinear or len(frame.boundary)):
            state[~self._prescribed] = level_guess(self.assembler, frame.boundary)
        return self._solve_step(frame, solve, [state])

    def _solve_step(self, frame: Frame, solve: Stepper, recent: list[Floats]) -> Floats:
        guesses = [recent[0].copy()]
        if len(recent) > 1 and not (self.case.nonlinear and self.case.solver.iterations):
            guesses.insert(0, extrapolated(recent, self.domain.dot))
        for guess in guesses:
            guess[self._local_prescribed] = frame.boundary[self._boundary_rows]
            try:
                return solve(guess, recent[0])
            except NoConvergenceError as error:
                failure = error.failure(frame.moment)
        check_inputs(self.space, frame.moment, self.domain.gather(guesses[-1]))
        raise failure
