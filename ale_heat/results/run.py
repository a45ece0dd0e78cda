"""A solve that its caller steps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import warn
from ale_heat.discrete.space import Space
from ale_heat.timeline.step_estimates import StepEstimate
from ale_heat.timeline.stepping import Stepping


class Run(ABC):
    """`time`, `outputs` and the field are those of the latest step. Nothing older is kept, so it may go on for ever."""

    outputs: dict[str, float]

    def __init__(self, space: Space, stepping: Stepping) -> None:
        self._space, self._stepping, self._owes_step_warning = space, stepping, True

    @property
    def parameters(self) -> dict[str, float]:
        """They are fixed at the start."""
        return dict(self._stepping.values)

    @property
    def time(self) -> float:
        return self._stepping.time

    @property
    def dt(self) -> float:
        """The size of the next step, unless that is given another."""
        return self._stepping.dt

    @property
    def step_estimates(self) -> dict[str, float]:
        """Of each output's largest error from the time steps so far, in its unit.

        Asking for it warns if one is large.
        """
        estimate = self._step_estimate()
        if estimate.warning and self._owes_step_warning:
            self._owes_step_warning = False
            warn(estimate.warning)
        return estimate.outputs

    def step(self, inputs: Mapping[str, float] | None = None, dt: float | None = None) -> dict[str, float]:
        """One step on, to these values of the inputs; gives its outputs.

        A new `dt` holds from here on. If the step fails, the run is as it was; or with a `time.tol` or a switch, at
        the end of the step's last good part.
        """
        if not self._stepping.cuts_steps:
            self._try_step(inputs, dt)
            self.outputs = self._commit()
        else:
            self._step_in_parts(inputs, dt)
        self._stepping.warn_of_step()
        self._warn_of_step()
        return self.outputs

    @abstractmethod
    def values(self) -> Floats:
        """The nodal values."""

    def points(self) -> Floats:
        """Where the nodes are, with shape (nodes, dimension)."""
        return self._space.node_points(self._vertices())

    @abstractmethod
    def _try_step(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        """Solve the next step. Until it is committed the run is as it was, and another try may replace it."""

    @abstractmethod
    def _commit(self) -> dict[str, float]:
        """Make the step that was tried the latest, and return its outputs."""

    @abstractmethod
    def _step_in_parts(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        """Take and commit all parts of the next step, and set the `outputs`."""

    @abstractmethod
    def _step_estimate(self) -> StepEstimate: ...

    @abstractmethod
    def _warn_of_step(self) -> None:
        """After the commit, so that a warning which is raised as an error leaves the run whole."""

    @abstractmethod
    def _vertices(self) -> Floats: ...
