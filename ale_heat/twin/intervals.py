"""The 95% intervals of a fit, in the unit cube, and the parameters that its data does not determine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ale_heat.base.arrays import Floats
from ale_heat.twin import noise
from ale_heat.twin.misfit import Misfit

_LEVEL = 0.975
# Derivatives are differences over this share of a range: far above the kernel's tolerance, yet nearly linear.
_NUDGE = 2e-3
# The data does not determine a direction whose effect is below _FLAT of the strongest one's, or _NO_EFFECT of the data.
_FLAT, _NO_EFFECT = 1e-4, 1e-9
# A parameter is undetermined if its component in such a direction exceeds _PART, or its interval exceeds _TOO_WIDE of
# its range.
_PART, _TOO_WIDE = 0.02, 0.8
# Two minima are the same within this share of each range.
_SAME = 0.01
# With fewer readings than this, their correlation cannot be estimated.
_FEWEST_TIMES = 8


@dataclass(frozen=True)
class Intervals:
    """`rivals` are other points that fit as well as the best one.

    `influence` [reading, parameter] is how far each reading moves the best one, per unit of its change.
    """

    low: Floats
    high: Floats
    undetermined: Floats
    rivals: list[Floats]
    influence: Floats


def intervals(misfit: Misfit, weights: Floats, minima: Sequence[Floats]) -> Intervals:
    """`minima` starts with the best."""
    point, residuals = minima[0], weights * misfit(minima[0])
    jacobian = weights[:, None] * _slopes(misfit, point)
    sizes = np.linalg.norm(jacobian, axis=0)
    sizes[sizes <= _NO_EFFECT * np.linalg.norm(weights * misfit.data)] = np.inf
    # Padding with zero rows gives a direction for each parameter, however few the readings.
    left, strengths, directions = np.linalg.svd(np.vstack([jacobian / sizes, 0 * np.eye(len(point))]), False)
    seen, sizes = strengths > _FLAT * strengths[0], np.where(np.isinf(sizes), 1.0, sizes)
    flat = np.linalg.qr((directions[~seen] / sizes).T)[0]
    influence = (left[: len(residuals), seen] / strengths[seen]) @ directions[seen] / sizes
    widths = _half_widths(misfit, residuals, jacobian, influence, int(seen.sum()))
    undetermined = (np.linalg.norm(flat, axis=1) > _PART) | (2 * widths > _TOO_WIDE)
    low, high = np.where(undetermined, 0.0, point - widths), np.where(undetermined, 1.0, point + widths)
    # The rise in misfit at the end of an interval is the least that the data can detect.
    allowed = np.max(widths[~undetermined] ** 2 / np.square(influence).sum(axis=0)[~undetermined], initial=0.0)
    allowed = residuals @ residuals + max(allowed, (_FLAT * _SAME * np.linalg.norm(jacobian)) ** 2)
    rivals = []
    for other in minima[1:]:
        apart = (other < low - _SAME) | (other > high + _SAME)
        if apart.any() and np.square(weights * misfit(other)).sum() <= allowed:
            rivals.append(other)
            undetermined |= apart
            low, high = np.minimum(low, other - widths), np.maximum(high, other + widths)
    return Intervals(np.clip(low, 0, 1), np.clip(high, 0, 1), undetermined, rivals, weights[:, None] * influence)


def _slopes(misfit: Misfit, point: Floats) -> Floats:
    """Central differences, at the nearest point that has room for them."""
    centre, steps = np.clip(point, _NUDGE, 1 - _NUDGE), _NUDGE * np.eye(len(point))
    return np.nan_to_num(np.column_stack([misfit(centre + each) - misfit(centre - each) for each in steps])) / (
        2 * _NUDGE
    )


def _half_widths(misfit: Misfit, residuals: Floats, jacobian: Floats, influence: Floats, rank: int) -> Floats:
    if (freedom := len(residuals) - rank) < 1:
        return np.full(influence.shape[1], np.inf)
    variances = np.square(influence).sum(axis=0) * (residuals @ residuals) / freedom
    if not misfit.is_timed or min(map(len, misfit.places.values())) < _FEWEST_TIMES > freedom / len(misfit.places):
        return stats.t.ppf(_LEVEL, freedom) * np.sqrt(variances)
    sensors = [
        noise.Sensor(misfit.places[name], residuals[part], jacobian[part], influence[part])
        for name, part in misfit.parts.items()
    ]
    return noise.half_widths(sensors, _LEVEL)
