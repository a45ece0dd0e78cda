"""How far a fit's parameters may be off, given residuals that are correlated in time and between sensors.

Each sensor's noise is white noise plus one that fades exponentially. Its time and its share are not known, so the
covariance is averaged over a grid of both, each with its restricted likelihood. That allows for the part of slow noise
which the fit has taken for signal, and for knowing the noise from a short log only.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth, solve_triangular

from ale_heat.base.arrays import Floats, Ints

_BINS = 96
# The fading times that are tried: from a part of a bin up to this share of the log.
_TIMES, _SHORTEST, _LONGEST = 12, 0.2, 1.0
_WHITE_SHARES = (0.0, 0.03, 0.15, 0.5, 0.85)
# A mean of the variance exists from this many degrees of freedom on.
_LEAST_FREEDOM = 3


class Sensor(NamedTuple):
    """`influence` [reading, parameter] is what each reading's error adds to the parameters."""

    times: Floats
    residuals: Floats
    jacobian: Floats
    influence: Floats


def covariance(sensors: Sequence[Sensor]) -> Floats:
    start, end = min(each.times[0] for each in sensors), max(each.times[-1] for each in sensors)
    count = sensors[0].influence.shape[1]
    total, effects, shocks = np.zeros((count, count)), [], []
    for sensor in sensors:
        bins = np.minimum((sensor.times - start) / ((end - start) or 1.0) * _BINS, _BINS - 1).astype(int)
        used, own, sizes = np.unique(bins, return_inverse=True, return_counts=True)
        residuals, influence, jacobian = (
            _means(each, own, sizes) for each in (sensor.residuals[:, None], sensor.influence, sensor.jacobian)
        )
        # What varies within a bin is taken as it was observed, with the bins independent of each other.
        fast = (sensor.influence - influence[own]) * (sensor.residuals[:, None] - residuals[own])
        fast = _means(fast, own, sizes) * sizes[:, None]
        total += fast.T @ fast
        root = np.linalg.cholesky(_of_means(used, sizes, residuals[:, 0], orth(jacobian, rcond=1e-4)))
        effects.append(np.zeros((_BINS, count)))
        shocks.append(np.zeros(_BINS))
        effects[-1][used] = root.T @ (influence * sizes[:, None])
        shocks[-1][used] = solve_triangular(root, residuals[:, 0], lower=True)
    directions = np.array([each / (np.linalg.norm(each) or 1.0) for each in shocks])
    correlations = directions @ directions.T
    np.fill_diagonal(correlations, 1.0)
    return total + np.einsum("ab,aki,bkj->ij", correlations, effects, effects)


def _means(rows: Floats, bins: Ints, sizes: Ints) -> Floats:
    return np.column_stack([np.bincount(bins, column) for column in rows.T]) / sizes[:, None]


def _of_means(bins: Ints, sizes: Ints, residuals: Floats, fitted: Floats) -> Floats:
    """The covariance of the bins' mean errors. The fit has taken out what lies along the columns of `fitted`."""
    if not (scale := float(np.linalg.norm(residuals))):
        return 1e-300 * np.eye(len(bins))
    fitted = fitted[:, : max(len(bins) - _LEAST_FREEDOM, 0)]
    freedom, white = len(bins) - fitted.shape[1], np.diag(sizes.mean() / sizes)
    lags, span = np.abs(bins[:, None] - bins), max(np.ptp(bins), 1)
    logs, covariances = [], []
    for time in np.geomspace(_SHORTEST, _LONGEST * span, _TIMES):
        fading = np.exp(-lags / time)
        for share in _WHITE_SHARES:
            root = np.linalg.cholesky(shape := (1 - share) * fading + share * white)
            whitened = solve_triangular(root, np.column_stack([fitted, residuals / scale]), lower=True)
            diagonal = np.abs(np.diag(np.linalg.qr(whitened, mode="r"))) + 1e-150
            logs.append(-np.log(np.r_[np.diag(root), diagonal[:-1]]).sum() - freedom * np.log(diagonal[-1]))
            covariances.append(shape * (scale * diagonal[-1]) ** 2 / max(freedom - 2, 1))
    weights = np.exp(np.array(logs) - max(logs))
    return np.tensordot(weights / weights.sum(), covariances, 1)
