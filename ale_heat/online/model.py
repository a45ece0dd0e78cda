"""The reduced model, as users call it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from ale_heat.base.cores import core_count, on_all_cores
from ale_heat.base.errors import InputError, SolveError, warn
from ale_heat.base.files import PathLike
from ale_heat.case.case import Case
from ale_heat.case.time_signals import TimeSignals
from ale_heat.kernel.step import Kernel
from ale_heat.modelfile.format import read_model, write_model
from ale_heat.modelfile.reduction import Sizes, TrainedModel
from ale_heat.modelfile.saved_run import SavedRun
from ale_heat.online.coverage import MAY_BE_POOR, Coverage
from ale_heat.online.estimate import shortfall
from ale_heat.online.run import ReducedRun
from ale_heat.online.solution import ReducedSolution
from ale_heat.online.step_checks import StepChecks
from ale_heat.online.system import ReducedSystem
from ale_heat.timeline.given import Given, Inputs, given_inputs, parted, separated, synchronised
from ale_heat.timeline.rows import DT
from ale_heat.timeline.stepping import Stepping
from ale_heat.timeline.timeline import Timeline, plan

# Asking for one estimate of a sweep works out so many for each core.
_ESTIMATES_AT_ONCE = 32
# An estimate needs two digits, so the richer model may end its iterations at this many times the tolerance.
_ESTIMATE_LEEWAY = 10.0


class ReducedModel:
    """Made by `train` or `load_model`. It does not change afterwards, so threads may share it."""

    def __init__(self, trained: TrainedModel) -> None:
        self._trained = trained
        training = trained.training
        self.case: Case = trained.reduction.case
        self.modes: int = trained.sizes.modes
        self.operator_modes: dict[str, int] = {name: len(points) for name, points in trained.sizes.points.items()}
        self.tol: float | None = training.tol
        self.met: bool | None = training.met
        self.validation_error: float = math.inf if training.validation_error is None else training.validation_error
        self.output_errors: dict[str, float] = {
            name: math.inf if each.error is None else each.error for name, each in training.outputs.items()
        }
        self.output_tols: dict[str, float | None] = {name: each.tol for name, each in training.outputs.items()}
        self.samples: int = len(training.samples)
        self.full_solves: int = training.full_solves
        self.resumed: int = training.resumed
        self.other_steps: int = training.other_steps
        self.seconds: dict[str, float] = dict(training.seconds)

    def __repr__(self) -> str:
        return f"<ReducedModel {self.case.title!r}: {self.modes} modes, error {self.validation_error:.1e}>"

    def __reduce__(self) -> tuple[type, tuple[TrainedModel]]:
        """For process pools: without the machine code and the caches."""
        return ReducedModel, (replace(self._trained, reduction=replace(self._trained.reduction)),)

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.case, self._trained.reduction.space)

    def _system_of(self, sizes: Sizes, leeway: float = 1.0) -> ReducedSystem:
        return ReducedSystem(
            self._kernel, self._trained.reduction, sizes, leeway * self._trained.training.iteration_tol
        )

    @cached_property
    def _system(self) -> ReducedSystem:
        return self._system_of(self._trained.sizes)

    @cached_property
    def _rich_system(self) -> ReducedSystem:
        return self._system_of(self._trained.rich_sizes, _ESTIMATE_LEEWAY)

    @cached_property
    def _coverage(self) -> Coverage:
        return Coverage(self._trained, self._system)

    @cached_property
    def _step_checks(self) -> StepChecks:
        return StepChecks(self._trained, self._system)

    def _warn_if_missed(self) -> None:
        if self.met is False:
            warn(f"This model missed its tolerance in training: {shortfall(self._trained)}. Mind its estimates.")
        elif self.validation_error == math.inf:
            warn("This model broke down on a validation sample in training. Mind its estimates.")

    def _plan(
        self, parameters: Mapping[str, float] | None, steps: int | None, end: float | None, given: Given
    ) -> tuple[Timeline, dict[str, str]]:
        """With a warning for each thing that training did not cover."""
        values = self.case.trained_values(parameters)
        timeline, beyond = plan(self.case, values, steps, end, given), self._outside(values)
        beyond |= {name: sentence + MAY_BE_POOR for name, sentence in timeline.beyond.items()}
        beyond |= dict(zip(["motion"], self._step_checks.unlearned_strokes(timeline.rows), strict=False))
        if end is not None and end > self.case.interval(values)[1]:
            signals = TimeSignals(self.case, values)
            beyond |= {} if (time := signals.first_strange(end)) is None else {"t": signals.warning(time)}
        return timeline, beyond | self._steps_beyond(timeline) if steps else beyond

    def _steps_beyond(self, timeline: Timeline) -> dict[str, str]:
        messages = self._coverage.beyond_steps(timeline.values, float(timeline.rows[-1, DT]))
        return dict(zip(["steps"], messages, strict=False))

    def _plan_and_warn(
        self, parameters: Mapping[str, float] | None, steps: int | None, end: float | None, inputs: Inputs | None
    ) -> tuple[Timeline, dict[str, str]]:
        parameters, given = parted(self.case, parameters, inputs)
        timeline, beyond = self._plan(parameters, steps, end, given)
        self._warn_if_missed()
        for message in (*beyond.values(), *timeline.warnings):
            warn(message)
        return timeline, beyond

    def _outside(self, values: Mapping[str, float]) -> dict[str, str]:
        limits = self.case.parameters
        return {
            name: f"{name} = {values[name]:g} is outside its trained range [{limits[name].low:g}, "
            f"{limits[name].high:g}]{MAY_BE_POOR}"
            for name in self.case.outside(values)
        }

    def _checked_values(self, parameters: Mapping[str, float] | None) -> dict[str, float]:
        for message in self._outside(values := self.case.trained_values(parameters)).values():
            warn(message)
        return values

    def _for_case(self, case: Case) -> "ReducedModel":
        """The very same model, for a case that differs in what training does not depend on."""
        return ReducedModel(replace(self._trained, reduction=replace(self._trained.reduction, case=case)))

    def solve(
        self,
        parameters: Mapping[str, float] | None = None,
        steps: int | None = None,
        end: float | None = None,
        inputs: Inputs | None = None,
    ) -> ReducedSolution:
        """Parameters and inputs that are not given keep their defaults. Another `end` keeps Δt."""
        return ReducedSolution(self, *self._plan_and_warn(parameters, steps, end, inputs))._warn()

    def sweep(
        self,
        rows: Iterable[Mapping[str, float]],
        steps: int | None = None,
        end: float | None = None,
        inputs: Inputs | None = None,
    ) -> list[ReducedSolution]:
        """One solve for each row of parameters, on all cores. A row may also give inputs of its own."""

        def solve_row(numbered: tuple[int, tuple[Timeline, dict[str, str]] | InputError]) -> ReducedSolution:
            number, planned = numbered
            try:
                if isinstance(planned, InputError):
                    raise planned
                return ReducedSolution(self, *planned)
            except (InputError, SolveError) as error:
                raise type(error)(f"Row {number}: {error}") from None

        shared, checked = given_inputs(self.case, inputs), list[tuple[Timeline, dict[str, str]] | InputError]()
        alone = synchronised(self.case, shared)
        self._warn_if_missed()
        for row in rows:  # here, so that warnings come in order and from the caller's thread
            try:
                parameters, own = separated(self.case, row, None)
                checked.append(
                    planned := self._plan(
                        parameters, steps, end, synchronised(self.case, shared | own) if own else alone
                    )
                )
            except InputError as error:
                checked.append(error)
                break
            for message in (*planned[1].values(), *planned[0].warnings):
                warn(message)
        solutions = [each._warn() for each in on_all_cores(solve_row, list(enumerate(checked, start=1)))]
        for start in range(0, len(solutions), size := _ESTIMATES_AT_ONCE * core_count()):
            for solution in (companions := solutions[start : start + size]):
                solution._companions = companions
        return solutions

    def start(
        self, parameters: Mapping[str, float] | None = None, dt: float | None = None, inputs: Inputs | None = None
    ) -> ReducedRun:
        """A run at the first time. `dt` is by default the case's own."""
        parameters, given = parted(self.case, parameters, inputs)
        values = self._checked_values(parameters)
        self._warn_if_missed()
        systems, stepping = (self._system, self._rich_system), Stepping(self.case, values, dt, given)
        return ReducedRun(self._trained, systems, self._coverage, self._step_checks, stepping)

    def resume(self, saved: bytes) -> ReducedRun:
        """The run whose `save` gave these bytes."""
        state = SavedRun.from_bytes(saved, self._trained)
        run = self.start(state.parameters)
        run._restore(state)
        return run

    def state_space(self, parameters: Mapping[str, float] | None = None) -> Any:
        """A scipy.signal.StateSpace, of a linear model on a fixed mesh whose inputs enter linearly.

        x' = A x + B u and y = C x + D u + y0, from x(0) = x0. It also has `x0`, `y0`, `input_names`, `output_names`.
        """
        from ale_heat.online.state_space import state_space  # SciPy is slow to import

        values = self._checked_values(parameters)
        self._warn_if_missed()
        return state_space(self._system, values)

    def save(self, path: PathLike) -> None:
        write_model(path, self._trained)


ModelLike = ReducedModel | PathLike


def load_model(path: PathLike) -> ReducedModel:
    """The model in a file that `train` or `save` wrote. Needs no FEniCSx."""
    return ReducedModel(read_model(path))


def as_model(model: ModelLike) -> ReducedModel:
    return model if isinstance(model, ReducedModel) else load_model(model)
