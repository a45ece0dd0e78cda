"""The scenarios on which training tries a model, and which of them to solve in full next."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, at_points, draw
from ale_heat.sampling.unit_cube import corners, worst_and_apart
from ale_heat.training.snapshots.samples import Solved

_INNER, _CORNERS, _HELD_CORNERS = 256, 64, 16
# However slow a model is, it is tried on so many inner ones.
FEWEST_CANDIDATES = 32
_ON_A_SIDE = 4
# A predicted extreme is worth a solve if it passes those of the samples by this share of their range.
_FURTHER = 0.02
# An output that hardly varies must also pass them by this share of its tolerance, or the model's noise would always do.
_OF_THE_TOLERANCE = 0.1


def candidates(case: Case, seed: int) -> tuple[list[Scenario], list[Scenario]]:
    """The scenarios at the corners of the ranges; and inner ones, of which any first few are evenly spread."""
    outer = at_points(case, corners(_CORNERS, len(case.parameters), [seed]), seed, DrawnFor.CORNERS)
    count = _INNER * (1 if case.time else 2)  # a steady case may need as many samples
    inner = with_sides(case, draw(case, count, seed, DrawnFor.CANDIDATES), seed, _ON_A_SIDE)
    # With each input held at an end of its range, a body gets as hot and as cold as it can.
    for point in corners(_HELD_CORNERS, len(case.parameters) + len(case.inputs), [seed]) if case.inputs else ():
        ends = zip(case.inputs.items(), point[len(case.parameters) :], strict=True)
        held = {name: float((item.high if end else item.low) or 0.0) for (name, item), end in ends}
        outer.append(Scenario(case.values(case.from_unit(point[: len(case.parameters)])), None, held))
    return outer, [Scenario(case.values(None)), *inner] if case.parameters or case.inputs else []


def with_sides(case: Case, scenarios: list[Scenario], seed: int, every: int) -> list[Scenario]:
    """Move one scenario in `every` onto the faces of the parameter box, in about half of its parameters."""
    random, moved = np.random.default_rng([seed, every]), list(scenarios)
    for at in range(every - 1, len(moved), every):
        point = case.to_unit(moved[at].values)
        point = np.where(random.random(len(point)) < 0.5, point.round(), point)
        moved[at] = replace(moved[at], values=case.values(case.from_unit(point)))
    return moved


def at_other_steps(case: Case, seed: int, factors: Sequence[float], first: int) -> list[Scenario]:
    """A scenario for each factor on the number of steps.

    They come from a sequence of their own, from its `first` on.
    """
    drawn = draw(case, first + len(factors), seed, DrawnFor.OTHER_STEPS)
    scenarios = [drawn[(first + at) % len(drawn)].with_steps(case, factor) for at, factor in enumerate(factors)]
    assert case.time is not None
    return list({(repr(s.values), s.seed, s.steps): s for s in scenarios if s.steps != case.time.steps}.values())


def worst(
    case: Case, points: Sequence[Scenario], scores: Floats, taken: Sequence[Scenario], count: int
) -> list[Scenario]:
    """Scenarios with high scores that lie apart from each other, and from those already `taken`."""
    if not len(valid := np.flatnonzero(~np.isnan(scores))):
        return []
    places = (np.array([_place(case, each) for each in own]) for own in ([points[at] for at in valid.tolist()], taken))
    return [points[valid[at]] for at in worst_and_apart(next(places), scores[valid], next(places), count)]


def away_from_failures(
    case: Case, points: list[Scenario], solved: Sequence[Scenario], failed: Sequence[Scenario]
) -> list[Scenario]:
    """Drop the points that are nearer to a sample that the full model could not solve than to any that it could."""
    if not failed or not points:
        return points
    places, *others = (np.array([_place(case, each) for each in own]) for own in (points, solved, failed))
    to_solved, to_failed = (np.linalg.norm(places[:, None] - own, axis=2).min(axis=1) for own in others)
    return [point for point, kept in zip(points, to_solved < to_failed, strict=True) if kept]


def _place(case: Case, scenario: Scenario) -> Floats:
    """A scenario's place in the unit cube. Inputs that are held count as the ends of the signals' axes."""
    place = scenario.place(case)
    for axis, (name, item) in enumerate(case.inputs.items()):
        if scenario.seed is None and isinstance(held := scenario.given.get(name), float):
            place[len(case.parameters) + axis % 4] = held == item.high
    return place


def unseen_extremes(
    points: Sequence[Scenario], predicted: Floats, samples: Sequence[Solved], limits: Floats
) -> list[Scenario]:
    """The points where u, or an output with a tolerance, is predicted to go furthest beyond the range of the samples.

    `predicted` is [point, least and largest, u and each output], and `limits` has their tolerances.
    """
    lows = np.fmin.reduce([np.r_[each.u_range[0], np.fmin.reduce(each.outputs, axis=0)] for each in samples])
    highs = np.fmax.reduce([np.r_[each.u_range[1], np.fmax.reduce(each.outputs, axis=0)] for each in samples])
    slack = _FURTHER * (highs - lows) + 1e-6 * np.maximum(-lows, highs)
    counted = np.isfinite(limits)
    slack[1:] = np.fmax(slack[1:], _OF_THE_TOLERANCE * limits[1:])
    with np.errstate(invalid="ignore"):
        further = np.hstack(
            [(predicted[:, 1] - highs - slack)[:, counted], (lows - slack - predicted[:, 0])[:, counted]]
        )
    further = np.nan_to_num(further, nan=-1.0)
    chosen = further.argmax(axis=0)[further.max(axis=0) > 0] if len(points) else []
    return [points[at] for at in dict.fromkeys(chosen)]
