"""A solve that its caller steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

from ale_heat.base.arrays import Floats
from ale_heat.discrete.space import Space
from ale_heat.timeline.derived import tiny_step
from ale_heat.timeline.stepping import Stepping


class Run(ABC):
    """`time`, `outputs` and the field are those of the latest step. Nothing older is kept, so it may go on for ever."""

    outputs: dict[str, float]

    def __init__(self, space: Space, stepping: Stepping) -> None:
        self._space, self._stepping = space, stepping
        self._tiny_step = tiny_step(stepping.case, stepping.values)

    @property
    def parameters(self) -> dict[str, float]:
        """They are fixed at the start."""
        return dict(self._stepping.values)

    @property
    def time(self) -> float:
        return self._stepping.clock.time

    @property
    def dt(self) -> float:
        """The size of the next step, unless that is given another."""
        return self._stepping.clock.dt

    def step(self, inputs: Mapping[str, float] | None = None, dt: float | None = None) -> dict[str, float]:
        """One step on, to these values of the inputs; gives its outputs.

        A new `dt` holds from here on. If the step fails, the run is as it was.
        """
        clock = self._stepping.propose(inputs, dt)
        try:
            outputs = self._advance(clock.time)
        except BaseException:
            self._stepping.withdraw()
            raise
        if clock.dt < self._tiny_step:  # it is too short to measure a heat flow, which stays as it was
            outputs = {name: self.outputs[name] if math.isnan(value) else value for name, value in outputs.items()}
        self.outputs = outputs
        self._stepping.accept()
        self._warn_of_step()
        return self.outputs

    @abstractmethod
    def values(self) -> Floats:
        """The nodal values."""

    def points(self) -> Floats:
        """Where the nodes are, with shape (nodes, dimension)."""
        return self._space.node_points(self._vertices())

    @abstractmethod
    def _advance(self, time: float) -> dict[str, float]:
        """Takes the step that is proposed."""

    @abstractmethod
    def _warn_of_step(self) -> None:
        """After the step is accepted, so that a warning which is raised as an error leaves the run whole."""

    @abstractmethod
    def _vertices(self) -> Floats: ...
