"""Paths, as arrays [point, axis] of the corners between their straight legs."""

import numpy as np

from ale_heat.base.arrays import Floats


def distances_along(path: Floats) -> Floats:
    """From the start to each corner."""
    return np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))]


def point_at(path: Floats, distance: float) -> Floats:
    return np.array([np.interp(distance, distances_along(path), axis) for axis in path.T])


def nearest_places(path: Floats, points: Floats) -> tuple[Floats, Floats]:
    """For each point: how far along the path its nearest place is, and how far away from it."""
    places, gaps = np.zeros(len(points)), np.full(len(points), np.inf)
    for start, leg, before in zip(path, np.diff(path, axis=0), distances_along(path), strict=False):
        shares = np.clip((points - start) @ leg / (leg @ leg), 0.0, 1.0)
        own = np.linalg.norm(points - start - np.outer(shares, leg), axis=1)
        is_nearer = own < gaps * (1 - 1e-9)  # so that rounding decides no tie
        places[is_nearer], gaps[is_nearer] = before + shares[is_nearer] * np.linalg.norm(leg), own[is_nearer]
    return places, gaps
