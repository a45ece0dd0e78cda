"""A solve that its caller steps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, unknown
from ale_heat.case.case import Case, finite_number
from ale_heat.discrete.space import Space

Inputs = Mapping[str, float]


class Clock(NamedTuple):
    """The time is `count` steps of `dt` after `since`. Counting adds up no rounding, and gives the times of `solve`."""

    since: float
    dt: float
    count: int  # type: ignore[assignment]
    time: float

    @classmethod
    def start(cls, case: Case, values: Mapping[str, float], dt: float | None) -> "Clock":
        if case.time is None:
            raise InputError("This case is steady, so it cannot be stepped. Use solve, or give it a [time] table.")
        start, end = case.interval(values)
        return cls(start, (end - start) / case.time.steps if dt is None else _positive(dt), 0, start)

    def next(self, dt: float | None, end: float) -> "Clock":
        since, size, count, time = self
        if dt is not None and dt != size:
            since, size, count = time, _positive(dt), 0
        after = since + (count + 1) * size
        if not time < after < 1.7e308:
            raise InputError(f"A step of dt = {size:g} does not move the time on from {time:g}.")
        # A run that reaches the case's end must not pass it by rounding.
        return Clock(since, size, count + 1, end if abs(after - end) < 1e-9 * size else after)


def _positive(dt: float) -> float:
    if not finite_number("dt", dt) > 0:
        raise InputError(f"dt must be positive, not {dt:g}.")
    return float(dt)


def check_inputs(inputs: Inputs | None) -> None:
    if inputs is not None and not hasattr(inputs, "items"):
        raise InputError(
            f"Inputs are a mapping from names to numbers, not {type(inputs).__name__}. A step's size is dt=."
        )
    for name in inputs or ():
        raise InputError(f"{unknown('input', str(name), ())} A run's parameters are fixed at its start.")


class Run(ABC):
    """`time`, `outputs` and the field are those of the latest step. Nothing older is kept, so it may go on for ever."""

    outputs: dict[str, float]

    def __init__(self, case: Case, space: Space, parameters: dict[str, float], clock: Clock) -> None:
        self._values, self._space, self._clock = parameters, space, clock
        self._end = case.interval(parameters)[1]

    @property
    def parameters(self) -> dict[str, float]:
        """They are fixed at the start."""
        return dict(self._values)

    @property
    def time(self) -> float:
        return self._clock.time

    @property
    def dt(self) -> float:
        """The size of the next step, unless that is given another."""
        return self._clock.dt

    def step(self, inputs: Inputs | None = None, dt: float | None = None) -> dict[str, float]:
        """One step on, and its outputs. A new `dt` holds from here on. If it fails, the run is as it was."""
        if inputs is not None:
            check_inputs(inputs)
        clock = self._clock.next(dt, self._end)
        self.outputs, self._clock = self._advance(clock), clock
        return self.outputs

    @abstractmethod
    def values(self) -> Floats:
        """The nodal values."""

    def points(self) -> Floats:
        """Where the nodes are, with shape (nodes, dimension)."""
        return self._space.node_points(self._vertices())

    @abstractmethod
    def _advance(self, clock: Clock) -> dict[str, float]: ...

    @abstractmethod
    def _vertices(self) -> Floats: ...
