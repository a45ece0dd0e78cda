"""What a solve returns, and the steps that it is made of."""

import operator
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, warn
from ale_heat.base.files import writing
from ale_heat.discrete.space import Space
from ale_heat.timeline.step_estimates import StepEstimate
from ale_heat.timeline.timeline import Timeline

_MEMORY_BYTES = 2**26


@dataclass(frozen=True)
class Step:
    """The state at one time. `vertices` is where the mesh's vertices are. Users get none that `is_part` of a step."""

    index: int
    time: float
    values: Floats
    vertices: Floats
    outputs: dict[str, float]
    is_part: bool = False


class Solution(ABC):
    """`times`, `outputs` (one value per time) and `parameters`, with the field at each step."""

    def __init__(self, space: Space, timeline: Timeline, outputs: dict[str, Floats]) -> None:
        # Copies, since a caller may change them before asking for a field.
        self.parameters, self.times, self.outputs = dict(timeline.values), timeline.times.copy(), outputs
        self._space, self._timeline, self._owes_step_warning = space, timeline, True

    @property
    def step_estimates(self) -> dict[str, float]:
        """Of each output's largest error from the time steps, in its unit. Asking for it warns if one is large."""
        estimate, owed, self._owes_step_warning = self._step_estimate(), self._owes_step_warning, False
        if owed and estimate.warning:
            warn(estimate.warning)
        return dict(estimate.outputs)

    @abstractmethod
    def _step_estimate(self) -> StepEstimate: ...

    @property
    def inputs(self) -> dict[str, Floats]:
        """Each input's value at each time."""
        return self._timeline.inputs()

    def values(self, step: int = -1) -> Floats:
        """The nodal values at a step."""
        return self._values(self._index(step))

    def points(self, step: int = -1) -> Floats:
        """Where the nodes are at a step, with shape (nodes, dimension)."""
        return self._space.node_points(self._vertices(self._index(step)))

    @abstractmethod
    def _values(self, index: int) -> Floats: ...

    @abstractmethod
    def _vertices(self, index: int) -> Floats: ...

    def _index(self, step: int) -> int:
        if not -len(self.times) <= operator.index(step) < len(self.times):
            raise _NoSuchStep(f"There is no step {step}: the steps are 0 to {len(self.times) - 1}.")
        return operator.index(step) % len(self.times)

    def _as_columns(self, steps: slice) -> Floats:
        """The nodal values [node, time]."""
        return np.column_stack([self._values(step) for step in range(len(self.times))[steps]])

    def _steps(self, with_field: bool = True) -> Iterator[Step]:
        for index, time in enumerate(self.times):
            outputs = {name: float(series[index]) for name, series in self.outputs.items()}
            values, vertices = (self._values(index), self._vertices(index)) if with_field else np.zeros((2, 0))
            yield Step(index, float(time), values, vertices, outputs)


class Contents(NamedTuple):
    """What the other packages need of a solution, and users do not see."""

    space: Space
    timeline: Timeline
    steps: Callable[..., Iterator[Step]]
    # The nodal values [node, time] of some steps.
    columns: Callable[[slice], Floats]


def contents_of(solution: Solution) -> Contents:
    return Contents(solution._space, solution._timeline, solution._steps, solution._as_columns)  # noqa: SLF001


class _NoSuchStep(InputError, IndexError):
    pass


class Spool:
    """Arrays of one shape: in memory while they are few, then in a temporary file."""

    def __init__(self, in_memory: bool = True) -> None:
        self._file, self._room = tempfile.SpooledTemporaryFile(), _MEMORY_BYTES * in_memory  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.shape: tuple[int, ...] = ()
        self.count = 0

    def append(self, array: Floats) -> None:
        with writing("a temporary file"):
            if (self.count + 1) * array.nbytes > self._room:
                self._file.rollover()
            self._file.seek(self.count * array.nbytes)
            self._file.write(np.ascontiguousarray(array, dtype=float).reshape(-1).view(np.uint8).data)
        self.shape = array.shape
        self.count += 1

    def __getitem__(self, index: int) -> Floats:
        array = np.empty(self.shape)
        self._file.seek(index * array.nbytes)
        self._file.readinto(array.reshape(-1).view(np.uint8).data)
        return array
