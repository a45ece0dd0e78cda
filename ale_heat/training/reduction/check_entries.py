"""Extra sampled entries with which the richer model tests an interpolation.

Each check entry stands for one part of the mesh. The interpolation's error at the entry is spread over that part, and
applied to the richer model. So a source that no sample saw shows in the estimate, at about its true size.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.discrete.patch import Patch, chunks
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.modelfile.reduction import Reduction, Sizes
from ale_heat.training.reduction.grouping import groups
from ale_heat.training.reduction.quantities import Quantity

_CHECK_ENTRIES, _OF_EACH_TERM = 6, 2
# A check entry is weighted down until its usual interpolation error adds only this share of the tolerance.
_NOISE = 0.02
# On a symmetric mesh, rounding would decide between equally good parts, and the model would depend on the split.
# So the nodes are moved by this share of the mesh's size.
_JITTER = 1e-7


@dataclass(frozen=True)
class CheckEntries:
    """`places` are positions in an expansion's entries. `sizes` are those of the shapes, relative to the first mode."""

    places: Ints
    projected_modes: Floats
    sizes: Floats
    # The operator's tolerance, and the typical size at one entry of what the POD has dropped.
    tol: float
    dropped: float


def check_shapes(case: Case, quantity: Quantity, first_mode: Floats) -> tuple[Ints, Floats]:
    """Choose the check entries. Returns their positions among all ranks' entries, and shapes [check entry, entry] that
    are 1 at their own."""
    operator, subdomain, space = case.operators[quantity.name], quantity.subdomain, quantity.subdomain.space
    rows, columns = quantity.entries[:, 0], quantity.entries[:, -1]
    diagonal, first = np.flatnonzero(rows == columns), subdomain.first_of(len(rows))
    # For each node, the position of its diagonal entry, or -1.
    positions = subdomain.total(np.bincount(rows[diagonal], first + diagonal + 1, space.size).astype(int)) - 1
    sites = list(dict.fromkeys(term.site for term in operator.terms))
    shapes: dict[int, Floats] = {}
    for site in sites:
        weights = _nodal_sizes(subdomain, case.entities(site), site.on_facets)
        if not len(nodes := np.flatnonzero((weights > 0) & (positions >= 0))):
            continue
        points, is_own = space.node_points(case.mesh.points)[nodes], subdomain.owns(nodes)
        count = max(_CHECK_ENTRIES // len(sites), _OF_EACH_TERM)
        jittered = points + _JITTER * np.ptp(points, axis=0).max() * np.random.default_rng(0).normal(size=points.shape)
        owners = subdomain.joined(groups(jittered[is_own], weights[nodes[is_own]], count, subdomain)[0], is_own)
        for members in (owners == group for group in range(owners.max() + 1)):
            # The vertices of P2 carry next to no load.
            apart = np.linalg.norm(points[members] - points[members].mean(axis=0), axis=1)
            centre = nodes[members][np.lexsort((apart, nodes[members] < len(case.mesh.points)))[0]]
            (is_member := np.zeros(space.size, dtype=bool))[nodes[members]] = True
            if operator.integrand == "diffusion":
                shape = np.where(is_member[rows] & is_member[columns] & (rows != columns), first_mode, 0.0)
                sums = subdomain.total(sum(np.bincount(each, shape, space.size) for each in (rows, columns)) * 1.0)
                shape[diagonal], size = -sums[rows[diagonal]], first_mode[diagonal[rows[diagonal] == centre]].sum()
                size = subdomain.total(size)
            else:
                shape, size = np.zeros(len(rows)), weights[centre]
                shape[diagonal] = (weights * is_member)[rows[diagonal]]
            if size:
                shapes[positions[centre]] = shape / size
    return np.array(list(shapes), dtype=int), np.reshape(list(shapes.values()), (len(shapes), len(rows)))


def _nodal_sizes(subdomain: Subdomain, entities: Ints, on_facets: bool) -> Floats:
    """The lumped mass of these cells or facets, at every node."""
    space, weights = subdomain.space, np.zeros(subdomain.space.size)
    for part in chunks(subdomain.own_entities(entities, on_facets)):
        patch = Patch(space, part, on_facets)
        shares = np.outer(patch.weights @ space.lumped_shapes(patch.shapes), patch.reference.size)
        np.add.at(weights, patch.nodes.ravel(), shares.ravel())
    return subdomain.total(weights)


def guarded(reduction: Reduction, sizes: Sizes, check_entries: Mapping[str, CheckEntries]) -> tuple[Reduction, Sizes]:
    """The reduction and the sizes, with the check entries appended as further modes."""
    expansions, all_points = dict(reduction.expansions), dict(sizes.points)
    for name, each in check_entries.items():
        expansion, points = expansions[name], sizes.points[name]
        free, count = ~np.isin(each.places, points), len(points)
        places, samples, values = each.places[free], expansion.samples, expansion.singular_values
        reading = samples[places, :count] @ np.linalg.inv(samples[points, :count])
        defects = (samples[places, count:] - reading @ samples[points, count:]) * values[count : samples.shape[1]]
        usual = np.sqrt(np.square(defects).sum(axis=1) + each.dropped**2 * (1 + np.square(reading).sum(axis=1)))
        weights = 1 / (1 + usual * each.sizes[free] / (_NOISE * each.tol * (np.linalg.norm(values) or 1.0)))
        more = np.einsum("s,s...->s...", weights, each.projected_modes[free])
        expansions[name] = replace(
            expansion,
            samples=np.hstack([samples[:, :count], np.arange(len(samples))[:, None] == places]),
            projected_modes=np.concatenate([expansion.projected_modes[:count], more]),
        )
        all_points[name] = np.r_[points, places].astype(int)
    return replace(reduction, expansions=expansions), Sizes(sizes.modes, all_points)
