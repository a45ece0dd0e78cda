"""A sliding contact's projected matrix at each position, as a sum of terms of rank one, the largest first."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.modelfile.sliding import LowRank

# The terms of a patch count this much beside those of the whole face, as its factor differs little from the mean.
_OF_PATCHES = 0.2
# A term below this share of the largest of its matrix is left out at once.
_NEGLIGIBLE = 1e-8


class Terms(NamedTuple):
    """Of one position. `vectors` [term, column] have unit length; `components` says whose each term is."""

    vectors: Floats
    weights: Floats
    owners: Ints
    components: Ints
    # The weights, as much as they count.
    sizes: Floats


def terms_of(integrals: Sequence[Any], basis: Floats, most: int) -> Terms:
    """`integrals` has each component's [patch, entry]. `basis` [node, column] is weighted by importance."""
    found = []
    for component, owner, matrix, share in _matrices(integrals):
        values, vectors = _eigenpairs(matrix, basis)
        kept = np.argsort(-np.abs(values), kind="stable")[:most]
        kept = kept[np.abs(values[kept]) > _NEGLIGIBLE * np.abs(values).max(initial=0.0)]
        labels = (np.full(len(kept), each) for each in (owner, component))
        found.append((vectors.T[kept], values[kept], *labels, share * np.abs(values[kept])))
    terms = Terms(*map(np.concatenate, zip(*found, strict=True)))
    # Components are compared only when all positions are known, so each keeps its own largest terms.
    order = np.argsort(-terms.sizes, kind="stable")
    kept = np.concatenate([order[terms.components[order] == each][:most] for each in range(len(integrals))])
    return Terms(*(each[kept] for each in terms))


def _matrices(integrals: Sequence[Any]) -> Iterator[tuple[int, int, tuple[Ints, Floats], float]]:
    """Each component's whole matrix and then its patches': with the component, the owner, and how much it counts."""
    owner = 0
    for component, own in enumerate(integrals):
        yield component, owner, (own.indices, own.data), 1.0
        for patch in range(own.shape[0]) if own.shape[0] > 1 else ():
            entries = slice(*own.indptr[patch : patch + 2])
            yield component, owner + 1 + patch, (own.indices[entries], own.data[entries]), _OF_PATCHES
        owner += 1 + own.shape[0]


def _eigenpairs(matrix: tuple[Ints, Floats], basis: Floats) -> tuple[Floats, Floats]:
    """Of basisᵀ · matrix · basis. The matrix is its entries' places and values."""
    if not len(matrix[0]):
        return np.zeros(0), np.zeros((basis.shape[1], 0))
    nodes, places = np.unique(np.divmod(matrix[0], len(basis)), return_inverse=True)
    own, rows = csr_array((matrix[1], tuple(places.reshape(2, -1))), (len(nodes),) * 2), basis[nodes]
    if len(nodes) >= basis.shape[1]:
        return np.linalg.eigh(rows.T @ (own @ rows))
    directions, triangle = np.linalg.qr(rows.T)
    values, vectors = np.linalg.eigh(triangle @ (own @ triangle.T))
    return values, directions @ vectors


def sorted_table(every: Sequence[Terms], weights: Floats, most: int) -> tuple[LowRank, Floats]:
    """With the mean size of the first term, the second, and so on. `weights` are those that the basis was given."""
    largest = np.zeros(1 + max(each.components.max(initial=0) for each in every))
    for each in every:
        np.maximum.at(largest, each.components, each.sizes)
    shape = len(every), most
    sizes = np.zeros(shape)
    table = LowRank(np.zeros((*shape, len(weights))), np.zeros(shape), np.zeros(shape, dtype=int))
    for at, each in enumerate(every):
        count = len(order := np.argsort(-(relative := each.sizes / largest[each.components]), kind="stable")[:most])
        table.vectors[at, :count], table.weights[at, :count] = each.vectors[order] / weights, each.weights[order]
        table.owners[at, :count], sizes[at, :count] = each.owners[order], relative[order]
    return table, np.sqrt(np.square(sizes).mean(axis=0))
