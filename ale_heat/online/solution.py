"""A reduced solve's result, as users get it."""

from collections.abc import Sequence

from ale_heat.base.arrays import Floats
from ale_heat.base.cores import on_all_cores
from ale_heat.base.errors import warn
from ale_heat.online.answer import Answer
from ale_heat.online.estimate import Estimate
from ale_heat.results.solution import Solution
from ale_heat.timeline.step_estimates import StepEstimate


class ReducedSolution(Solution):
    """Also has `error_estimate`, `output_estimates`, and `extrapolated`: what of it training did not cover."""

    def __init__(self, answer: Answer, batch: Sequence[Answer] = (), always_warns: bool = False) -> None:
        """It gives the answer's warnings. The `batch` are a sweep's answers whose estimates are worked out together.

        Unless it `always_warns`, a large estimate adds no warning to those of extrapolation.
        """
        super().__init__(answer.core.reduction.space, answer.timeline, answer.outputs)
        self._answer, self._batch, self.extrapolated = answer, batch, answer.extrapolated
        for message in (*answer.range_warnings, *answer.warnings()):
            warn(message)
        self._owes_warnings = always_warns or not self.extrapolated

    def __getstate__(self) -> dict[str, object]:
        """For process pools."""
        return vars(self) | {"_batch": ()}

    @property
    def error_estimate(self) -> float:
        """From the difference to a richer model. Infinite if that one breaks down."""
        return self._estimate().field

    @property
    def output_estimates(self) -> dict[str, float]:
        """Of each output's largest error over time, in its unit."""
        return dict(self._estimate().outputs)

    def _estimate(self) -> Estimate:
        if self._batch and not self._answer.has_estimate:
            list(on_all_cores(Answer.estimate, self._batch))
        estimate, owed, self._owes_warnings, self._batch = self._answer.estimate(), self._owes_warnings, False, ()
        for message in estimate.warnings(self._answer.core.trained) if owed else ():
            warn(message)
        return estimate

    def _step_estimate(self) -> StepEstimate:
        return self._answer.step_estimate()

    def _values(self, index: int) -> Floats:
        return self._answer.values(index)

    def _vertices(self, index: int) -> Floats:
        return self._answer.vertices(index)
