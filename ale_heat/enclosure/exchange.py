"""Exchange areas: each patch's area times its view factors. They are symmetric, and add up to that area."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ale_heat.base.arrays import Floats, Ints

# Two plates that see only each other cannot be scaled to fit different areas. This keeps the scales bounded then.
_DAMPING, _ROUNDS = 1e-3, 3
# The variance of n evenly spread hits is about this in a plane, and this times √n in space.
_SCATTER = 0.4
_FITTING_ROUNDS, _RELAXATION = 4, 2 / 3


class Exchange(NamedTuple):
    """`shared` is [patch, patch], and `escaped` goes to the surroundings.

    `exposed` is the share of each patch that no other part covers.
    """

    shared: Floats
    escaped: Floats
    exposed: Floats

    @classmethod
    def blended(cls, weighted: Sequence[tuple[float, "Exchange"]]) -> "Exchange":
        parts = ([weight * np.asarray(each[at], dtype=float) for weight, each in weighted] for at in range(3))
        return cls(*(sum(each[1:], each[0]) for each in parts))

    def view_factors(self, areas: Floats) -> Floats:
        """For the patches' present `areas`. A patch sees itself with what its exchange areas leave of its own."""
        exposed, factors = self.exposed * areas, np.array(self.shared, dtype=float)
        factors.flat[:: len(areas) + 1] += exposed - factors.sum(axis=1) - self.escaped
        factors /= np.where(exposed > 0, exposed, np.inf)[:, None]
        return factors


def from_hits(hits: Floats, densities: Floats, clusters: Ints, is_planar: bool) -> tuple[Floats, Floats]:
    """Symmetric exchange areas, and their standard error [patch, cluster]. `densities` are each patch's rays per area.

    The rays of both patches of a pair tell its exchange area. What a patch exchanges with a whole cluster is told far
    better by its own rays, which are evenly spread, than by the others'. So the pairs are then scaled to fit that.
    """
    summing, per_ray = np.eye(clusters.max() + 1)[clusters], 1 / np.where(densities > 0, densities, np.inf)
    shared = (hits + hits.T) / np.maximum(np.add.outer(densities, densities), 1e-300)

    def variance(areas: Floats, of_rays: Floats) -> Floats:
        expected = areas * densities[of_rays]
        return np.minimum(expected, _SCATTER * (1.0 if is_planar else np.sqrt(expected))) * per_ray[of_rays] ** 2

    both, patches = shared @ summing, np.arange(len(hits))
    own, others = variance(both, patches[:, None]), variance(shared, patches) @ summing
    weights = others / np.maximum(own + others, 1e-300)
    wanted = weights * (hits * per_ray[:, None] @ summing) + (1 - weights) * both
    wanted *= summing @ (summing.T @ both / np.maximum(summing.T @ wanted, 1e-300))
    for _ in range(_FITTING_ROUNDS):
        factors = (np.divide(wanted, np.maximum(shared @ summing, 1e-300)).clip(0.5, 2) ** _RELAXATION)[:, clusters]
        shared *= factors * factors.T
    return shared, np.sqrt(weights * own)


def balanced(shared: Floats, escaped: Floats, areas: Floats) -> tuple[Floats, Floats]:
    """Scales the rows and the columns alike, so that each row adds up to its area. Zeros stay, and so does symmetry."""
    sums = shared.sum(axis=1) + escaped
    factors = cho_factor(shared + np.diag(np.where(sums > 0, (1 + _DAMPING) * sums, 1.0)), overwrite_a=True)
    scales = np.ones(len(areas))
    for _ in range(_ROUNDS):
        defects = np.where(sums > 0, areas - scales * (shared @ scales + escaped), 0.0)
        scales *= np.exp(cho_solve(factors, defects).clip(-1, 1))
    shared, escaped = shared * np.outer(scales, scales), escaped * scales
    sums = shared.sum(axis=1) + escaped
    scales = np.where(sums > areas, areas / np.where(sums > 0, sums, 1.0), 1.0)
    shared *= np.minimum.outer(scales, scales)
    escaped *= scales
    shared.flat[:: len(areas) + 1] += np.maximum(areas - shared.sum(axis=1) - escaped, 0.0)
    return shared, escaped
