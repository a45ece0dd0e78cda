"""The modes of a sliding contact's load or output, and their amplitudes at each position.

MDEIM does not suit them, since each entry is zero for most of the way. Projected on the basis, they change smoothly
with the position. So the modes are a POD of the projections.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.training.compression import rom

# A patch's own integral weighs this much beside that of the whole face, as the factors differ little between patches.
_OF_PATCHES = 0.3
# The POD is found from the squares of the singular values, so it resolves no less than this.
_FINEST = 1e-7


class Stack(NamedTuple):
    """For each component: its vectors [position and patch, node] in a sparse matrix, and the number of its patches."""

    blocks: Mapping[int, Any]
    patches: Mapping[int, int]
    nodes: Ints


class Modes(NamedTuple):
    """`vectors` are [mode, node], and each component's `amplitudes` [position, patch, mode]."""

    vectors: Floats
    singular_values: Floats
    amplitudes: dict[int, Floats]


def modes_of(stack: Stack, tests: Floats, tol: float, most: int) -> Modes:
    """`tests` [node, function] are weighted by their importance."""
    projected, snapshots = {at: block @ tests for at, block in stack.blocks.items()}, []
    for at, block in stack.blocks.items():
        count, patches = block.shape[0], stack.patches[at]
        summing = csr_array((np.ones(count), np.arange(count), np.arange(0, count + 1, patches)))
        scale = 1 / (np.linalg.norm(summing @ projected[at]) or 1.0)
        snapshots += [scale * (summing @ block), *[_OF_PATCHES * scale * block] * (patches > 1)]
    weighted = [each @ tests for each in snapshots]
    squares, directions = np.linalg.eigh(sum(each.T @ each for each in weighted))
    values = np.sqrt(squares[::-1].clip(0.0))
    count = min(rom.count_modes(values, max(tol, _FINEST) * float(np.linalg.norm(values))), most)
    directions = directions[:, ::-1][:, :count]
    # Each mode is the same combination of the snapshots as its projection is of theirs.
    mixes = (each @ (directions / values[:count] ** 2) for each in weighted)
    vectors = np.sum([own.T @ mix for own, mix in zip(snapshots, mixes, strict=True)], axis=0).T
    amplitudes = {
        at: (own @ directions).reshape(len(own) // stack.patches[at], stack.patches[at], count)
        for at, own in projected.items()
    }
    return Modes(vectors, values, amplitudes)
