"""Putting nodes that are alike in groups."""

import heapq

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.subdomain import Subdomain


def groups(
    features: Floats, weights: Floats, most: int, subdomain: Subdomain | None = None
) -> tuple[Ints, Ints, Floats]:
    """Bisect the group with the largest variance until there are `most`.

    Returns each node's group; each group's parent; and the variances of the groups that were split, followed by those
    of the final groups. With a `subdomain`, each rank gives and gets its own nodes.
    """
    total = subdomain.total if subdomain else lambda own: own

    def spread(members: Ints) -> tuple[float, Floats]:
        own = weights[members]
        centred = features[members] - total(own @ features[members]) / total(own.sum())
        return float(total(own @ np.square(centred).sum(axis=1))), centred

    found = [np.arange(len(features))]
    parents, gains, waiting = [0], [whole := spread(found[0])[0]], [(-whole, 0)]
    while len(found) < most and -waiting[0][0] > 1e-24 * whole:
        gain, parent = heapq.heappop(waiting)
        members, centred = found[parent], spread(found[parent])[1]
        direction = np.linalg.eigh(total(centred.T @ (weights[members, None] * centred)))[1][:, -1]
        side = centred @ (direction * np.sign(direction[np.abs(direction).argmax()])) > 0
        found[parent] = members[~side]
        found.append(members[side])
        parents.append(parent)
        gains.append(-gain)
        for group in (parent, len(found) - 1):
            heapq.heappush(waiting, (-spread(found[group])[0] if total(len(found[group])) > 1 else 0.0, group))
    owners = np.zeros(len(features), dtype=int)
    for group, members in enumerate(found):
        owners[members] = group
    return owners, np.array(parents), np.array([*gains, *sorted((-each for each, _ in waiting), reverse=True)])
