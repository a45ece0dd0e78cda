"""The reduced model, as users call it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from ale_heat.base.cores import core_count, on_all_cores
from ale_heat.base.errors import InputError, SolveError
from ale_heat.base.files import PathLike
from ale_heat.case.case import Case
from ale_heat.modelfile.format import read_model, write_model
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.modelfile.saved_run import SavedRun
from ale_heat.online.answer import Answer
from ale_heat.online.core import ModelCore, Request
from ale_heat.online.run import ReducedRun
from ale_heat.online.solution import ReducedSolution
from ale_heat.timeline.given import Inputs, given_inputs, parameters_and_inputs, parameters_and_raw_inputs, synchronised
from ale_heat.timeline.stepping import Stepping

# Asking for one estimate of a sweep works out so many for each core.
_ESTIMATES_AT_ONCE = 32


class ReducedModel:
    """Made by `train` or `load_model`. It does not change afterwards, so threads may share it."""

    def __init__(self, trained: TrainedModel) -> None:
        self._core, training = ModelCore(trained), trained.training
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
        self.mesh_changes: dict[str, float] | None = training.mesh_changes and dict(training.mesh_changes)
        self.samples: int = len(training.samples)
        self.full_solves: int = training.full_solves
        self.resumed: int = training.resumed
        self.other_steps: int = training.other_steps
        self.split: int = training.split
        self.has_field: bool = trained.reduction.excerpt is None
        self.seconds: dict[str, float] = dict(training.seconds)

    def __repr__(self) -> str:
        return f"<ReducedModel {self.case.title!r}: {self.modes} modes, error {self.validation_error:.1e}>"

    def __reduce__(self) -> tuple[type, tuple[TrainedModel]]:
        """For process pools: without the machine code and the caches."""
        return ReducedModel, self._core.__reduce__()[1]

    def solve(
        self,
        parameters: Mapping[str, float] | None = None,
        steps: int | None = None,
        end: float | None = None,
        inputs: Inputs | None = None,
        step_tol: float | None = None,
    ) -> ReducedSolution:
        """Parameters and inputs that are not given keep their defaults. Another `end` keeps Δt."""
        return ReducedSolution(
            Answer(self._core, self._core.request_and_warn(parameters, steps, end, inputs, step_tol))
        )

    def sweep(
        self,
        rows: Iterable[Mapping[str, float]],
        steps: int | None = None,
        end: float | None = None,
        inputs: Inputs | None = None,
        step_tol: float | None = None,
    ) -> list[ReducedSolution]:
        """One solve for each row of parameters, on all cores. A row may also give inputs of its own."""

        def solve_row(numbered: tuple[int, Request | InputError]) -> Answer:
            row, request = numbered
            try:
                if isinstance(request, InputError):
                    raise request
                return Answer(self._core, request)
            except (InputError, SolveError) as error:
                raise type(error)(f"Row {row}: {error}") from None

        shared, requests = given_inputs(self.case, inputs), list[Request | InputError]()
        alone = synchronised(self.case, shared)
        self._core.warn_if_missed()
        for row in rows:  # here, so that warnings come in order and from the caller's thread
            try:
                parameters, own = parameters_and_raw_inputs(self.case, row, None)
                given = synchronised(self.case, shared | own) if own else alone
                requests.append(self._core.request(parameters, steps, end, given, step_tol).warn())
            except InputError as error:
                requests.append(error)
                break
        answers = list(on_all_cores(solve_row, list(enumerate(requests, start=1))))
        size = _ESTIMATES_AT_ONCE * core_count()
        batches = [answers[first : first + size] for first in range(0, len(answers), size)]
        return [ReducedSolution(answer, batch) for batch in batches for answer in batch]

    def start(
        self,
        parameters: Mapping[str, float] | None = None,
        dt: float | None = None,
        inputs: Inputs | None = None,
        step_tol: float | None = None,
    ) -> ReducedRun:
        """A run at the first time. `dt` is by default the case's own."""
        return ReducedRun(self._core, self._stepping(parameters, dt, inputs, step_tol))

    def resume(self, saved: bytes) -> ReducedRun:
        """The run whose `save` gave these bytes."""
        state = SavedRun.from_bytes(saved, self._core.trained)
        return ReducedRun(self._core, self._stepping(state.parameters, None, None), state)

    def _stepping(
        self,
        parameters: Mapping[str, float] | None,
        dt: float | None,
        inputs: Inputs | None,
        step_tol: float | None = None,
    ) -> Stepping:
        parameters, given = parameters_and_inputs(self.case, parameters, inputs)
        values = self._core.checked_values(parameters)
        self._core.warn_if_missed()
        return Stepping(self.case, values, dt, given, step_tol)

    def state_space(self, parameters: Mapping[str, float] | None = None) -> Any:
        """A scipy.signal.StateSpace, of a linear model on a fixed mesh whose inputs enter linearly.

        x' = A x + B u and y = C x + D u + y0, from x(0) = x0. It also has `x0`, `y0`, `input_names`, `output_names`.
        """
        from ale_heat.online.state_space import state_space  # SciPy is slow to import

        values = self._core.checked_values(parameters)
        self._core.warn_if_missed()
        return state_space(self._core, values)

    def save(self, path: PathLike) -> None:
        write_model(path, self._core.trained)


ModelLike = ReducedModel | PathLike


def load_model(path: PathLike) -> ReducedModel:
    """The model in a file that `train` or `save` wrote. Needs no FEniCSx."""
    return ReducedModel(read_model(path))


def as_model(model: ModelLike) -> ReducedModel:
    return model if isinstance(model, ReducedModel) else load_model(model)


def core_of(model: ModelLike) -> ModelCore:
    """The way in for the other packages."""
    return as_model(model)._core  # noqa: SLF001
