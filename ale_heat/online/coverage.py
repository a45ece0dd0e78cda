"""Checks that an answer's temperatures, feedback and time steps stay within what training covered."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.coupling import coupling
from ale_heat.kernel.driver import FEW_SHORT_STEPS
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import solve
from ale_heat.timeline.rows import DT, loop_columns
from ale_heat.timeline.timeline import Timeline, plan

MAY_BE_POOR = "; the result and its error estimate may be poor."
# u may exceed the samples' range by U_MARGIN of it, because training explores beyond it. Files before version 3 get the
# smaller margin.
U_MARGIN, _EARLIER_U_MARGIN = 0.1, 0.05
# The relative tolerance for comparing a Δt with its limits.
_SNAP = 1e-6


def widened(ranges: Floats, margin: float) -> Floats:
    """Ranges [..., low and high] with this share more on each side. One that keeps away from zero still does."""
    extra = margin * np.ptp(ranges, axis=-1) + 1e-6 * np.abs(ranges).max(axis=-1, initial=0.0)
    low, high, nearest = ranges[..., 0] - extra, ranges[..., 1] + extra, ranges / (1 + 10 * margin)
    low, high = (
        np.where(ranges[..., 0] > 0, np.maximum(low, nearest[..., 0]), low),
        np.where(ranges[..., 1] < 0, np.minimum(high, nearest[..., 1]), high),
    )
    return np.stack([low, high], axis=-1)


class Coverage:
    def __init__(self, trained: TrainedModel, system: ReducedSystem) -> None:
        self._trained, self._system, self.case = trained, system, trained.reduction.case

    @cached_property
    def _u_range(self) -> tuple[float, ...] | None:
        """An earlier file does not store this range, so it is found by solving at the samples' parameters."""
        case, training = self.case, self._trained.training
        if training.u_range or case.inputs:
            return training.u_range
        seen = []
        for values in training.samples:
            with suppress(InputError, SolveError):
                seen.append(solve(self._system, plan(case, case.values(values))).u_range)
        return (float(np.min(seen)), float(np.max(seen))) if seen else None  # type: ignore[arg-type]

    @cached_property
    def u_limits(self) -> tuple[float, float]:
        if not self.case.learns_from_u or self._u_range is None:
            return -math.inf, math.inf
        low, high = self._u_range
        margin = (U_MARGIN if self._trained.training.u_range else _EARLIER_U_MARGIN) * (high - low)
        margin += 1e-6 * max(abs(low), abs(high))
        return low - margin, high + margin

    def beyond_u(self, reached: Floats | None) -> Iterator[str]:
        if not self.case.learns_from_u or reached is None:
            return
        (low, high), (least, most) = reached.tolist(), self.u_limits
        if low < least or high > most:
            assert self._u_range is not None
            yield (
                f"{self.case.units.symbol} reaches {high if high > most else low:.4g}, but the terms that depend "
                f"on it were learned from {self._u_range[0]:.4g} to {self._u_range[1]:.4g}{MAY_BE_POOR}"
            )

    @cached_property
    def loop_limits(self) -> Floats:
        """[unknown, least and largest]. Only those that were learned have any."""
        is_learned = np.isin(list(self.case.feedback.unknowns), coupling(self.case).learned)
        return np.where(
            is_learned[:, None], widened(self._trained.reduction.loop_ranges, U_MARGIN), [-math.inf, math.inf]
        )

    def beyond_loop(self, rows: Floats) -> Iterator[tuple[str, str]]:
        """Each of the loop's unknowns that leaves its limits in these rows, with a warning."""
        first, ranges = loop_columns(self.case).values, self._trained.reduction.loop_ranges
        for at, name in enumerate(self.case.feedback.unknowns) if coupling(self.case).learned else ():
            (low, high), values = self.loop_limits[at], rows[:, first + at]
            if values.min() < low or values.max() > high:
                seen = f"{ranges[at, 0]:.4g} to {ranges[at, 1]:.4g}"
                reached = values.max() if values.max() > high else values.min()
                yield (
                    name,
                    f"{name} reaches {reached:.4g}, but training saw it from {seen}{MAY_BE_POOR}",
                )

    @cached_property
    def _step_range(self) -> tuple[float, float]:
        """The range of Δt relative to the case's own. An earlier file does not store it."""
        if (known := self._trained.training.step_range) is not None:
            return known[0] or 0.0, known[1] or math.inf
        from ale_heat.online.between_steps import holds_between_steps  # SciPy is slow to import

        return (0.0, math.inf) if holds_between_steps(self._trained) else (1.0, 1.0)

    @cached_property
    def relative_dt_limits(self) -> tuple[float, float]:
        """The least and the largest Δt that training validated, relative to the case's own."""
        if self.case.time is None or self._step_range == (0.0, math.inf):
            return 0.0, math.inf
        # Another `end` may shorten the steps a little.
        return self._step_range[0] * (1 - 1 / (1 + self.case.time.steps) - _SNAP), self._step_range[1] * (1 + _SNAP)

    def dt_limits(self, values: Mapping[str, float]) -> tuple[float, float]:
        low, high = self.relative_dt_limits
        if self.case.time is None or (low, high) == (0.0, math.inf):
            return low, high
        first, last = self.case.step_lengths(values)
        return first * low, last * high

    def beyond_steps(self, values: Mapping[str, float], shortest: float, longest: float) -> Iterator[str]:
        low, high = self.dt_limits(values)
        if shortest < low or longest > high:
            dt, limit = (
                (shortest, f"no shorter than {low:.3g}") if shortest < low else (longest, f"no longer than {high:.3g}")
            )
            yield f"The steps are {dt:.3g} long, and training validated only those {limit}{MAY_BE_POOR}"

    def dt_penalty(self, timeline: Timeline) -> float:
        """The factor by which Δt is beyond its limits. The estimates are multiplied by it.

        Short parts of steps count only as far as there are many.
        """
        if self.case.time is None:
            return 1.0
        (low, high), (shortest, longest) = self.dt_limits(timeline.values), timeline.step_lengths()
        short_parts = (
            int(np.count_nonzero(timeline.rows[1:, DT] < low)) - FEW_SHORT_STEPS if timeline.has_parts else math.inf
        )
        return max(1.0, min(low / shortest, short_parts), longest / high)
