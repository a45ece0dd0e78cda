"""The best fit to measurements: without their outliers, and with time steps that are fine enough."""

from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.twin.intervals import Intervals, intervals
from ale_heat.twin.minimising import Minima, default_point, minimise
from ale_heat.twin.misfit import LogMisfit, Misfit
from ale_heat.twin.refinement import by_bias, needed_refinement

# Outliers are searched for again after each new fit, up to this many times.
_SCREENINGS = 3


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
    while True:
        bad, minima = _robust_fit(whole, starts, seed)
        misfit, point = whole.without(bad), minima.points[0]
        found = intervals(misfit, minima.weights, minima.points)
        if not (isinstance(whole, LogMisfit) and isinstance(misfit, LogMisfit)):
            return BestFit(whole, bad, point, found, 0.0)
        parts, excess = needed_refinement(misfit, point, by_bias(misfit, point, found), may_refine)
        if parts == whole.refinement:
            return BestFit(whole, bad, point, found, excess)
        whole = whole.refined(parts)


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
