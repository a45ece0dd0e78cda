"""The best fit to measurements: without their outliers, and with time steps that are fine enough."""

from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import tell
from ale_heat.twin.intervals import Intervals, intervals
from ale_heat.twin.minimising import Minima, default_point, minimise
from ale_heat.twin.misfit import LogMisfit, Misfit, rms
from ale_heat.twin.refinement import by_bias, needed_refinement

# Outliers are searched for again after each new fit, up to this many times.
_SCREENINGS = 3
# A misfit is only noise if it is within _ONLY_NOISE times its scatter, which counts as at least _ROUNDING of the data's
# range.
_ONLY_NOISE, _ROUNDING = 1.25, 1e-6
# The rise in χ² that is four standard deviations.
_CLEARLY_MORE = 16.0


class BestFit(NamedTuple):
    """`whole` has all readings and the steps that were chosen, and `bad` marks the outliers.

    `excess` is the ratio of the steps' error to the one that is allowed.
    """

    whole: Misfit
    bad: Floats
    point: Floats
    intervals: Intervals
    excess: float


def best_fit(whole: Misfit, starts: int, seed: int, may_refine: bool) -> BestFit:
    first, parts = _at_these_steps(whole, starts, seed, may_refine)
    last = first
    while isinstance(whole, LogMisfit) and parts > whole.refinement:
        last, parts = _at_these_steps(whole := whole.refined(parts), starts, seed, may_refine)
    if last is not first and _was_computed_so(first, last):
        tell("The data seems to be computed with the case's own time steps: finer ones fit it worse.")
        return first._replace(excess=0.0)
    return last


def _at_these_steps(whole: Misfit, starts: int, seed: int, may_refine: bool) -> tuple[BestFit, int]:
    """With the refinement that this fit asks for."""
    bad, minima = _robust_fit(whole, starts, seed)
    misfit, point = whole.without(bad), minima.points[0]
    found, parts, excess = intervals(misfit, minima.weights, minima.points), 1, 0.0
    if isinstance(misfit, LogMisfit):
        parts, excess = needed_refinement(misfit, point, by_bias(misfit, point, found), may_refine)
    return BestFit(whole, bad, point, found, excess), parts


def _was_computed_so(coarse: BestFit, fine: BestFit) -> bool:
    """Whether the coarse steps leave only noise, and finer ones clearly more. So it is with made-up data."""
    misfit, rise = coarse.whole.without(coarse.bad), 0.0
    own, other = misfit(coarse.point), fine.whole.without(coarse.bad)(fine.point)
    for name, part in misfit.parts.items():
        noise = max(misfit.scatter(name, own[part]), _ROUNDING * np.ptp(misfit.data[part]), 1e-300)
        if rms(own[part]) > _ONLY_NOISE * noise:
            return False
        rise += (other[part] @ other[part] - own[part] @ own[part]) / noise**2
    return rise > _CLEARLY_MORE


def _robust_fit(whole: Misfit, starts: int, seed: int) -> tuple[Floats, Minima]:
    """The readings that are rejected as outliers, and the minima of the misfit without them."""
    bad, outlying = screened(whole, default_point(whole)), np.zeros(len(whole.data), dtype=bool)
    minima = minimise(whole.without(bad), starts, seed)
    for _ in range(_SCREENINGS):
        outlying[~bad] |= minima.outlying
        if np.array_equal(found := screened(whole, minima.points[0]) | outlying, bad):
            break
        minima = minimise(whole.without(bad := found), starts, seed)
    return bad, minima


def screened(misfit: Misfit, point: Floats) -> Floats:
    return np.concatenate(list(misfit.faulty(point, may_step=False).values()))
