"""A binary tree of bounding boxes. Box k holds the boxes 2k and 2k + 1."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.jit.trace import Value, Variable, leave_if, repeat, when, where


class BoxTree(NamedTuple):
    """`low` and `high` are [box, axis]. The leaves begin at box number `leaves`."""

    low: Floats
    high: Floats
    leaves: int


def spatial_order(points: Floats) -> Ints:
    """An order in which neighbours in the list are near each other."""
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points, leafsize=1).indices


def box_tree(lows: Floats, highs: Floats) -> BoxTree:
    """From the leaves [leaf, axis], in a spatial order."""
    leaves = 2 ** int(np.ceil(np.log2(max(len(lows), 1))))
    low, high = (np.full((2 * leaves, lows.shape[1]), bound) for bound in (np.inf, -np.inf))
    low[leaves : leaves + len(lows)], high[leaves : leaves + len(lows)] = lows, highs
    for first in (leaves >> level for level in range(1, leaves.bit_length())):
        left, right = slice(2 * first, 4 * first, 2), slice(2 * first + 1, 4 * first, 2)
        low[first : 2 * first] = np.minimum(low[left], low[right])
        high[first : 2 * first] = np.maximum(high[left], high[right])
    return BoxTree(low, high, leaves)


def reached_leaves(leaves: Value, reaches: Callable[[Value], Value]) -> Iterator[Value]:
    """A recorded loop over the leaves whose boxes pass a test, as all the boxes above them do."""
    box = Variable(1)
    with repeat():
        is_reached, is_leaf = reaches(box), box >= leaves
        with when(is_reached & is_leaf):
            yield box - leaves
        # Down to the left; or else up to the first box that has one on its right, and on to that.
        box.set(where(is_reached & ~is_leaf, 2 * box, box + 1))
        with when(~is_reached | is_leaf), repeat():
            leave_if((box % 2).equals(1))
            box.set(box // 2)
        leave_if(box.equals(1))
