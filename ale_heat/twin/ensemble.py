"""A reduced model's step as a function of its state and its parameters, with slopes from nudged copies."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.draws import Purpose
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import Workspace, solve
from ale_heat.timeline.given import Given
from ale_heat.timeline.scenarios import Scenario, draw
from ale_heat.timeline.stepping import Stepping

# A copy differs by this share of a parameter's range, or by at most this share of the states' spread.
_NUDGE = 1e-3
_SCENARIOS, _STATES_OF_EACH, _SHAPES = 8, 64, 6


class Copy:
    """`state` is what a filter may correct: the last two sets of coefficients, and the sums of running outputs."""

    def __init__(self, system: ReducedSystem, values: Mapping[str, float], dt: float | None, given: Given) -> None:
        self._system, self.stepping, self.workspace = (
            system,
            Stepping(system.case, values, dt, given),
            Workspace(system),
        )
        self._record, self._first_row = np.zeros((1, system.record)), self.stepping.row[None].copy()
        cycle = self.stepping.cycle
        self.workspace.start(
            values, self._record, self._first_row, self.workspace.periodic_state(cycle) if cycle else None
        )
        kept = self.workspace.kept()
        self.history, self._guess = self.workspace.history, kept["guess"][: system.width]
        self.places = np.r_[tuple(self.workspace.places(name) for name in ("latest", "earlier", "derived"))]
        self.outputs = self._record[0, system.outputs]

    def retune(self, values: Mapping[str, float]) -> None:
        self.stepping.retune(values)
        self.workspace.retune(values, self._first_row)

    def advance(self, guess: Floats | None = None) -> Floats:
        """The step that is proposed; gives the state after it, and then the outputs."""
        self._guess[:] = self.history[: len(self._guess)] if guess is None else guess
        self.workspace.advance(self._record, self.stepping.row[None])
        return self.result()

    def result(self) -> Floats:
        return np.concatenate([self.history[self.places], self.outputs])


class Ensemble:
    """`main` is the filter's own copy, and `unaided` one that no reading corrects. Slopes are by the unit cube."""

    def __init__(
        self,
        system: ReducedSystem,
        values: Mapping[str, float],
        estimated: Sequence[str],
        dt: float | None,
        given: Given,
    ) -> None:
        self._system, self._values = system, dict(values)
        self._limits = {name: system.case.parameters[name] for name in estimated}
        self.point = np.array([each.share(values[name]) for name, each in self._limits.items()])
        self._copies = [Copy(system, each, dt, given) for each in self._settings()]
        self.main, self.unaided, *self._nudged = self._copies
        # So many of a state's first numbers are those of the modes.
        self.coefficients = 2 * int(system.data["stride"])
        self.shapes, self.spread = _shapes(system, len(self.main.places))

    def values(self, point: Floats | None = None) -> dict[str, float]:
        pairs = zip(self._limits.items(), (self.point if point is None else point).tolist(), strict=True)
        return self._values | {name: each.at(share) for (name, each), share in pairs}

    def _nudges(self) -> Floats:
        return np.where(self.point < 0.5, _NUDGE, -_NUDGE)

    def _settings(self) -> list[dict[str, float]]:
        return [self.values()] * 2 + [self.values(self.point + each) for each in np.diag(self._nudges())]

    def parameter_slopes(self) -> Floats:
        """[state and outputs, parameter], of the latest step or of the start."""
        changes = [each.result() - self.main.result() for each in self._nudged]
        return np.nan_to_num(np.reshape(changes, (len(changes), len(self.main.result()))).T / self._nudges())

    def step(self, inputs: Mapping[str, float] | None, dt: float | None, offsets: Floats) -> Floats:
        """Gives what `offsets` [state, column] become [state and outputs, column]. If it fails, all is as it was."""
        main, histories, proposed = self.main, [each.history.copy() for each in self._copies], list[Copy]()
        try:
            for copy, values in zip(self._copies, self._settings(), strict=True):
                if self._nudged:
                    copy.history[:] = histories[copy is self.unaided]
                    copy.retune(values)
                copy.stepping.propose(inputs, dt)
                proposed.append(copy)
            moved = self._advance(offsets)
        except BaseException:
            for copy, history in zip(self._copies, histories, strict=True):
                copy.history[:] = history
            for copy in proposed:
                copy.stepping.withdraw()
            raise
        for copy in self._copies:
            copy.stepping.accept(silently=copy is not main)
        return moved

    def _advance(self, offsets: Floats) -> Floats:
        main, width = self.main, self._system.width
        state, result = main.history[main.places], main.advance()
        after, outputs = main.history.copy(), main.outputs.copy()
        sizes = np.linalg.norm(offsets[:width], axis=0)
        scales = _NUDGE * self.spread / np.maximum(sizes, _NUDGE * self.spread)
        moved = np.empty((offsets.shape[1], len(result)))
        # The history after the step has the inverse that this step needs.
        for row, offset in zip(moved, (offsets * scales).T, strict=True):
            main.history[main.places] = state + offset
            row[:] = main.advance(result[:width] + offset[:width])
        main.history[:], main.outputs[:] = after, outputs
        for copy in self._nudged:
            copy.advance(result[:width])
        try:
            self.unaided.advance()
        except SolveError:  # without readings a model may run away
            self.unaided.history[:], self.unaided.outputs[:] = after, outputs
        return np.nan_to_num((moved - result).T / scales)


def _shapes(system: ReducedSystem, length: int) -> tuple[Floats, float]:
    """The main ways [state, shape] in which the model's states vary, of unit size together; and by how much they do."""
    case, states = system.case, [np.zeros((0, system.modes))]
    for scenario in (Scenario(case.values(None)), *draw(case, _SCENARIOS, 0, Purpose.CANDIDATES)):
        with suppress(InputError, SolveError):
            records = solve(system, scenario.timeline(case)).records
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
