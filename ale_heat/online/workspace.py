"""The arrays that the kernel works in, and whole solves."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.discrete.checks import check_coefficients
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.stepping import step_size
from ale_heat.discrete.volumes import check_whole_mesh
from ale_heat.jit.machine import address, aligned_zeros, padded
from ale_heat.jit.trace import LANES
from ale_heat.online.equation import Status
from ale_heat.online.kernel import DIFFERENCES, DT, STATUSES, TIME
from ale_heat.online.points import PLACE
from ale_heat.online.system import ReducedSystem

# Ctrl-C is heard only between calls of the kernel.
_STEPS_AT_ONCE = 4096
_CAUSES = {
    Status.BAD_ENTRIES: "one of its terms is not finite",
    Status.INDEFINITE: "its interpolated mass matrix is not positive definite",
    Status.SINGULAR: "its matrix is singular, or its solution overflows",
    Status.NO_CONVERGENCE: "its iteration did not converge",
}


class BreakdownError(SolveError):
    """The reduced model failed where the full one need not."""


class Workspace:
    """`kept` has what one step hands to the next, by name, and `history` is all of that as one array."""

    def __init__(self, system: ReducedSystem) -> None:
        self._system, kernel = system, system.kernel
        data: Mapping[Any, Any] = system.data
        stride, rows, area, block = data["stride"], system.rows, data["area"], kernel.block
        points, initial = len(kernel.fixed_points.points), data["initial rows"]
        kept = dict.fromkeys(("latest", "earlier", "guess"), stride) | {"differences": DIFFERENCES * stride}
        kept |= {"inverse": padded(system.modes) * system.modes, "memory": LANES, "cells": points}
        lengths: dict[Hashable, int] = {
            **kept,
            **dict.fromkeys(("state", "past", "rate", "trial", "change", "step"), stride),
            **dict.fromkeys(("right", "residual"), rows),
            **dict.fromkeys(("mass", "jacobian"), area),
            **dict.fromkeys(("scratch", "swaps", "projected"), max(stride, initial, LANES)),
            **dict.fromkeys(("time", "formed"), 1),
            "parameters": len(system.case.parameters),
            "entries": data["all entries"],
            "slots": block * data["sampled"],
            "factors": block * data["matrices"],
            "weights": block * 3,
            "formed matrices": block * area,
            "found": block * points,
            "places": block * points * PLACE,
            "projection": initial * initial,
            "readings": data["functional rows"],
            "u": data[kernel.each_step.nodes],
            "actions": system.actions.size,
            "slopes": len(system.actions) * stride,
        }
        for sampling in kernel.samplings:
            lengths |= sampling.room(data)
        ends = np.cumsum([padded(length) for length in lengths.values()])
        whole = aligned_zeros(ends[-1])
        self.arrays = arrays = dict(zip(lengths, np.split(whole, ends), strict=False))
        arrays |= {name: arrays[name].view(np.int32) for name in ("cells", "swaps", "found")}
        self.kept, self.history = {name: arrays[name] for name in kept}, whole[: ends[len(kept) - 1]]
        arrays["actions"][:] = system.actions.ravel()
        self._directory = kernel.machine.directory({**data, **arrays})
        self._address = self._directory.ctypes.data
        prepare, self._start, self._advance = kernel.machine.entries
        prepare(self._address)

    def start(self, values: Mapping[str, float], records: Floats) -> None:
        """Fills the records [step, column], whose times and Δt are given."""
        system, self._values = self._system, values
        self.arrays["parameters"][: len(system.case.parameters)] = [values[name] for name in system.case.parameters]
        if system.case.time is None and system.case.nonlinear:
            self.arrays["latest"][: system.modes] = system.reduction.nearest_anchor(values)[: system.modes]
        if failure := self._start(self._address, address(records), min(len(records) - 1, _STEPS_AT_ONCE)):
            raise self.explain(failure, records)
        for first in range(1 + _STEPS_AT_ONCE, len(records), _STEPS_AT_ONCE):
            self.advance(records[first : first + _STEPS_AT_ONCE])

    def advance(self, records: Floats, known_address: int = 0) -> None:
        if failure := self._advance(self._address, known_address or address(records), len(records)):
            raise self.explain(failure, records)

    def explain(self, failure: int, records: Floats) -> SolveError:
        """The kernel only says that something is wrong. If the case itself is at fault, this raises with its key."""
        (step, status), reduction = divmod(failure, STATUSES), self._system.reduction
        with np.errstate(all="ignore"):
            moment = reduction.movement(self._values, records[step : step + 1, TIME].copy())
            check_whole_mesh(moment)
            reduction.boundary(moment)
            first = reduction.case.time is not None and records[step, DT] == 0
            if first:
                reduction.initial(moment)
            check_coefficients(reduction.space, moment, initial=first)
        return BreakdownError(
            f"The reduced model broke down{moment.where()}: {_CAUSES[Status(status)]}. Stay within the trained ranges, "
            "or train with a smaller tolerance or more samples."
        )


@dataclass(frozen=True)
class Trajectory:
    system: ReducedSystem
    values: Mapping[str, float]
    records: Floats

    @cached_property
    def movement(self) -> Movement:
        return self.system.reduction.movement(self.values, self.records[:, TIME].copy())

    def fields(self, steps: slice) -> Floats:
        """The nodal values [node, time]."""
        return self.system.reduction.basis @ self.system.widened(self.records[steps, self.system.state]).T


def solve(system: ReducedSystem, values: Mapping[str, float], times: Floats) -> Trajectory:
    """For equal steps."""
    if not hasattr(system.idle, "workspace"):
        system.idle.workspace = Workspace(system)
    records = np.empty((len(times), system.record))
    records[:, TIME], records[:, DT], records[0, DT] = times, step_size(times), 0.0
    system.idle.workspace.start(values, records)
    return Trajectory(system, values, records)
