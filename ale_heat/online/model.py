"""The reduced model, as users call it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, warn
from ale_heat.base.files import PathLike
from ale_heat.case.case import Case
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.volumes import whole_mesh
from ale_heat.online import nonlinear
from ale_heat.online.archive import Contents, read_model, write_model
from ale_heat.online.level import BreakdownError, Level, Trajectory
from ale_heat.online.outputs import Reference, outputs
from ale_heat.results.solution import Solution


class ReducedSolution(Solution):
    """Also has `error_estimate`, and `extrapolated`: the parameters that are outside their trained ranges."""

    def __init__(self, model: "ReducedModel", trajectory: Trajectory, extrapolated: list[str]) -> None:
        level, movement = model._level, trajectory.movement
        super().__init__(level.reduction.space, dict(movement.values), movement.times, outputs(level, trajectory))
        self.extrapolated = extrapolated
        self._model, self._trajectory = model, trajectory
        self._sound_steps = len(self.times) if extrapolated else 0

    @cached_property
    def error_estimate(self) -> float:
        """From the difference to a richer model. Infinite if that one breaks down."""
        model, training = self._model, self._model._contents.training
        with np.errstate(all="ignore"):
            try:
                richer = nonlinear.solve(model._rich_level, self._trajectory.movement, training.iteration_tol)
            except BreakdownError:
                return math.inf
            difference = Reference(model._rich_level, richer).distance(model._level, self._trajectory)
        return math.hypot(difference, training.estimate_floor)

    def _values(self, index: int) -> Floats:
        self._check_mesh(index + 1)
        level = self._model._level
        return level.reduction.basis @ level.widened(self._trajectory.coefficients[index])

    def _vertices(self, index: int) -> Floats:
        self._check_mesh(index + 1)
        return self._trajectory.movement.during(slice(index, index + 1)).points()

    def _check_mesh(self, steps: int) -> None:
        """The solve saw only the reduced mesh; a field is worth nothing if any cell tangled before it."""
        if steps > self._sound_steps:
            _check_whole_mesh(self._trajectory.movement.during(slice(self._sound_steps, steps)))
            self._sound_steps = steps


def _check_whole_mesh(movement: Movement) -> None:
    if any(movement.case.courses):
        with np.errstate(all="ignore"):
            for _, block in (movement if movement.case.moving_axes else movement.during(slice(1))).blocks():
                whole_mesh(block)


class ReducedModel:
    """Made by `train` or `load_model`. It does not change afterwards."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        training = contents.training
        self.case: Case = contents.reduction.case
        self.modes: int = contents.sizes.modes
        self.operator_modes: dict[str, int] = {name: len(points) for name, points in contents.sizes.points.items()}
        self.tol: float | None = training.tol
        self.met: bool | None = training.met
        self.validation_error: float = math.inf if training.validation_error is None else training.validation_error
        self.samples: int = len(training.samples)
        self.full_solves: int = training.full_solves
        self.resumed: int = training.resumed
        self.seconds: dict[str, float] = dict(training.seconds)

    def __repr__(self) -> str:
        return f"<ReducedModel {self.case.title!r}: {self.modes} modes, error {self.validation_error:.1e}>"

    def __reduce__(self) -> tuple[type, tuple[Contents]]:
        """For process pools: without the caches, which hold closures."""
        return ReducedModel, (replace(self._contents, reduction=replace(self._contents.reduction)),)

    @cached_property
    def _level(self) -> Level:
        return Level(self._contents.reduction, self._contents.sizes)

    @cached_property
    def _rich_level(self) -> Level:
        return Level(self._contents.reduction, self._contents.rich_sizes)

    def solve(self, parameters: Mapping[str, float] | None = None, steps: int | None = None) -> ReducedSolution:
        """Parameters that are not given keep their defaults."""
        case = self.case
        values = case.values(parameters, frozen=tuple(case.constants))
        times = case.times(values, steps)
        outside = case.outside(values)
        for name in outside:
            warn(
                f"{name} = {values[name]:g} is outside its trained range [{case.parameters[name].low:g}, "
                f"{case.parameters[name].high:g}]; the result and its error estimate may be poor."
            )
        with np.errstate(all="ignore"):
            movement = self._contents.reduction.movement(values, times)
            if outside:
                _check_whole_mesh(movement)
            trajectory = nonlinear.solve(self._level, movement, self._contents.training.iteration_tol)
            return ReducedSolution(self, trajectory, outside)

    def sweep(self, rows: Iterable[Mapping[str, float]], steps: int | None = None) -> list[ReducedSolution]:
        """One solve for each row of parameters."""
        solutions = []
        for number, row in enumerate(rows, start=1):
            try:
                solutions.append(self.solve(row, steps))
            except (InputError, SolveError) as error:
                raise type(error)(f"Row {number}: {error}") from None
        return solutions

    def save(self, path: PathLike) -> None:
        write_model(path, self._contents)


ModelLike = ReducedModel | PathLike


def load_model(path: PathLike) -> ReducedModel:
    """The model in a file that `train` or `save` wrote. Needs no FEniCSx."""
    return ReducedModel(read_model(path))


def as_model(model: ModelLike) -> ReducedModel:
    return model if isinstance(model, ReducedModel) else load_model(model)
