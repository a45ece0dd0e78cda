"""Whether a surface of an enclosure passes another between two steps, so that what they exchange then is lost."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import describe
from ale_heat.case.case import Case
from ale_heat.discrete.movement import Movement

_VERTICES, _MOST_FACES = 16, 24
# Faces that stay this many times their size apart exchange little.
_FAR = 3.0
# A part travels on if a neighbouring step takes it this share as far. Otherwise it jumps, and is meant to.
_GOES_ON = 1 / 3


def may_pass(case: Case) -> bool:
    return any(each.formula.timed for enclosure in case.enclosures for each in enclosure.coordinates)


@functools.lru_cache(maxsize=4)
def _faces(case: Case, enclosure: int) -> list[tuple[str, Ints]]:
    """Each surface in each region: its name, and some of its vertices."""
    sites = [term.site for term in case.radiation(enclosure).terms][:_MOST_FACES]
    found = [(site.boundary or 0, np.unique(case.mesh.facet_vertices(case.entities(site)))) for site in sites]
    return [(case.boundaries[at].name, own[np.linspace(0, len(own) - 1, _VERTICES).astype(int)]) for at, own in found]


def passings(movement: Movement) -> Iterator[tuple[str, float, str]]:
    """For each enclosure in which that happens: its key, a step that is short enough, and the warning."""
    case, times = movement.case, movement.times
    for index, enclosure in enumerate(case.enclosures):
        faces = [(name, *_sphere(movement, vertices)) for name, vertices in _faces(case, index)]
        for (first, centres, radius), (second, others, other_radius) in itertools.combinations(faces, 2):
            if (lengths := _skipped(others - centres, radius + other_radius)).max() > 1:
                dt = float(np.diff(times)[step := lengths.argmax()])
                needed = dt / (4 * lengths[step])
                yield (
                    enclosure.key,
                    needed,
                    f"In {enclosure.key}, {first!r} and {second!r} pass each other within one step of {dt:g}"
                    f"{describe(movement.values, times[step + 1])}. Radiation is read at the steps only, so what they "
                    f"exchange then is lost. Use steps of {needed:.2g} or less.",
                )
                break


def _sphere(movement: Movement, vertices: Ints) -> tuple[Floats, float]:
    """The centre [axis, time] of some vertices, and their radius at the first time."""
    axes = (movement.position(axis, vertices[:, None]) for axis in range(movement.case.mesh.dimension))
    points = np.array([np.broadcast_to(each, (len(vertices), len(movement.times))) for each in axes])
    return (points.min(axis=1) + points.max(axis=1)) / 2, float(np.linalg.norm(np.ptp(points[..., 0], axis=1))) / 2


def _skipped(offsets: Floats, reach: float) -> Floats:
    """For each step in which two faces pass, its travel over the length along which they see much of each other."""
    starts, moves = offsets[:, :-1], np.diff(offsets)
    travel = np.linalg.norm(moves, axis=0)
    nearest = -(starts * moves).sum(axis=0) / travel**2
    distances, around = np.linalg.norm(starts + nearest * moves, axis=0), np.pad(travel, 1)
    passes = (nearest > 0) & (nearest <= 1) & (distances < _FAR * reach)
    passes &= np.maximum(around[:-2], around[2:]) > _GOES_ON * travel
    return np.where(passes, travel / (2 * np.maximum(distances, reach)), 0.0)
