"""A reduced model's step as a function of its state and parameters, with derivatives by finite differences."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.loop.memory import STATE, TRIED_STATE
from ale_heat.online.core import ModelCore
from ale_heat.online.driver import Driver
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import solve
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, draw
from ale_heat.timeline.given import Given
from ale_heat.timeline.stepping import Stepping

# The finite difference: this share of a parameter's range, or at most this share of the states' spread.
_NUDGE = 1e-3
_SCENARIOS, _STATES_OF_EACH, _SHAPES = 8, 64, 6


class Member:
    """One run of the ensemble.

    Its `state` is what a filter may correct: the last two sets of coefficients, the sums of running outputs, and
    the loop's unknowns.
    """

    def __init__(self, core: ModelCore, values: Mapping[str, float], dt: float | None, given: Given) -> None:
        self.driver = Driver(core, Stepping(core.case, values, dt, given), has_estimate=False)
        memory, self.outputs = self.driver.workspace.memory, self.driver.outputs
        pairs = {"latest": "state", "earlier": "latest", "derived": "tried derived", STATE: TRIED_STATE}
        self._committed = [memory[name] for name in pairs if name in memory]
        self._tried = [*(memory[tried] for name, tried in pairs.items() if name in memory), self.driver.tried_outputs]
        self._guess = memory["guess"][: core.system.width]

    @property
    def state(self) -> Floats:
        return np.concatenate(self._committed)

    @state.setter
    def state(self, state: Floats) -> None:
        first = 0
        for part in self._committed:
            part[:] = state[first : (first := first + len(part))]

    def result(self) -> Floats:
        """The state, and then the outputs."""
        return np.concatenate([*self._committed, self.outputs])

    def try_step(
        self,
        inputs: Mapping[str, float] | None,
        dt: float | None,
        guess: Floats | None = None,
        chooses_part: bool = False,
    ) -> Floats:
        """Returns what `result` would be after the step.

        By default its iteration starts from the latest coefficients.
        """
        self._guess[:] = (self._committed[0] if guess is None else guess)[: len(self._guess)]
        (self.driver.try_part if chooses_part else self.driver.try_step)(inputs, dt)
        return np.concatenate(self._tried)


class Ensemble:
    """`main` is the filter's own run, and `unaided` is one that no reading corrects.

    A probe only tries steps, from states near the main one. Derivatives by the parameters are in the unit cube's
    coordinates.
    """

    def __init__(
        self,
        core: ModelCore,
        values: Mapping[str, float],
        estimated: Sequence[str],
        dt: float | None,
        given: Given,
    ) -> None:
        system, self._width, self._values = core.system, core.system.width, dict(values)
        self._limits = {name: system.case.parameters[name] for name in estimated}
        self.point = np.array([each.share(values[name]) for name, each in self._limits.items()])
        self._members = [Member(core, each, dt, given) for each in self._settings()]
        self.main, self.unaided, self._probe, *self._nudged = self._members
        # The number of leading elements of a state that are coefficients of the modes.
        self.coefficients = 2 * int(system.data["stride"])
        self.shapes, self.spread = _shapes(system, len(self.main.state))

    def values(self, point: Floats | None = None) -> dict[str, float]:
        pairs = zip(self._limits.items(), (self.point if point is None else point).tolist(), strict=True)
        return self._values | {name: each.at(share) for (name, each), share in pairs}

    def _nudges(self) -> Floats:
        return np.where(self.point < 0.5, _NUDGE, -_NUDGE)

    def _settings(self) -> list[dict[str, float]]:
        return [self.values()] * 3 + [self.values(self.point + each) for each in np.diag(self._nudges())]

    def parameter_slopes(self) -> Floats:
        """The derivatives [state and outputs, parameter] of the latest step, or of the start."""
        changes = [each.result() - self.main.result() for each in self._nudged]
        return np.nan_to_num(np.reshape(changes, (len(changes), len(self.main.result()))).T / self._nudges())

    def step(self, inputs: Mapping[str, float] | None, dt: float | None, offsets: Floats) -> tuple[Floats, Floats]:
        """Take a step, and propagate `offsets` [state, column] to [state and outputs, column].

        It also returns the step's `parameter_slopes`. If it fails, nothing changes, but for the parts before.
        """
        moved, slopes, count = self._part(inputs, dt, offsets), self.parameter_slopes(), offsets.shape[1]
        while self.main.driver.stepping.is_within_step:
            both = self._part(inputs, dt, np.hstack([moved, slopes])[: len(offsets)])
            moved, slopes = both[:, :count], both[:, count:] + self.parameter_slopes()
        self.main.driver.stepping.warn_of_step()
        return moved, slopes

    def _part(self, inputs: Mapping[str, float] | None, dt: float | None, offsets: Floats) -> Floats:
        """The same for the whole step; or if it is cut, for its next part."""
        for member, values in zip(self._members, self._settings(), strict=True) if self._nudged else ():
            if member in self._nudged:
                member.driver.take_state_of(self.main.driver)
            member.driver.retune(values)
        try:
            moved, has_unaided = self._try_steps(inputs, dt, offsets)
        except BaseException:
            for member in self._members:
                member.driver.discard()
            raise
        for member in (self.main, *self._nudged, *[self.unaided] * has_unaided):
            member.driver.commit()
        self._probe.driver.stepping.commit()
        if not has_unaided:
            self.unaided.driver.stepping.commit()
            self.unaided.driver.take_state_of(self.main.driver)
        return moved

    def _try_steps(self, inputs: Mapping[str, float] | None, dt: float | None, offsets: Floats) -> tuple[Floats, bool]:
        """Leaves each member with its own step tried. Also returns whether the unaided run's step succeeded."""
        main, width = self.main, self._width
        in_parts = main.driver.stepping.cuts_steps
        state, result = main.state, main.try_step(inputs, dt, chooses_part=in_parts)
        for member in self._members[1:] if in_parts else ():
            member.driver.stepping.take_clock_of(main.driver.stepping)
        sizes = np.linalg.norm(offsets[:width], axis=0)
        scales = _NUDGE * self.spread / np.maximum(sizes, _NUDGE * self.spread)
        moved = np.empty((offsets.shape[1], len(result)))
        self._probe.driver.take_state_of(main.driver)  # with the inverse that this step needs
        for row, offset in zip(moved, (offsets * scales).T, strict=True):
            self._probe.state = state + offset
            row[:] = self._probe.try_step(inputs, dt, result[:width] + offset[:width])
        for member in self._nudged:
            member.try_step(inputs, dt, result)
        moved = np.nan_to_num((moved - result).T / scales)
        try:
            self.unaided.try_step(inputs, dt)
        except SolveError:  # without readings a model may run away
            return moved, False
        return moved, True


def _shapes(system: ReducedSystem, length: int) -> tuple[Floats, float]:
    """The principal directions [state, shape] of the model's states, scaled to unit total size; and their spread."""
    case, states = system.case, [np.zeros((0, system.modes))]
    for scenario in (Scenario(case.values(None)), *draw(case, _SCENARIOS, 0, DrawnFor.CANDIDATES)):
        with suppress(InputError, SolveError):
            records = solve(system, scenario.timeline(case)).without_parts().records
            states.append(records[:: 1 + len(records) // _STATES_OF_EACH, system.state][:, : system.modes])
    if not len(rows := np.vstack(states)) or not np.ptp(rows, axis=0).any():
        rows = np.vstack([np.eye(system.modes), -np.eye(system.modes)])
    _, sizes, directions = np.linalg.svd((rows - rows.mean(axis=0)) / np.sqrt(len(rows)), full_matrices=False)
    shapes, spread, stride = (
        np.zeros((length, len(sizes[:_SHAPES]))),
        float(np.linalg.norm(sizes)),
        system.data["stride"],
    )
    for first in (0, int(stride)):  # both times alike, or BDF-2 would take the difference for a rate
        shapes[first : first + system.modes] = directions[:_SHAPES].T * sizes[:_SHAPES] / spread
    return shapes, spread
