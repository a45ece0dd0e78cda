"""Detecting the node-to-node oscillations of a flow that is too fast for its cells."""

from typing import Any, NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.operators import OnEnthalpy
from ale_heat.case.parts import Site
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Geometry, Patch, chunks, variables_on
from ale_heat.discrete.space import Rule, Space
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.expressions.formula import Variables


class Zigzag(NamedTuple):
    """The largest rise and fall between neighbouring vertices, where it is, and the cell Péclet number there."""

    size: float = 0.0
    vertex: int = 0
    peclet: float = 0.0


def _flow_and_peclet(case: Case, site: Site, geometry: Geometry, variables: Variables) -> tuple[Floats, Floats]:
    """The flow's component along each corner's barycentric gradient [corner, cell]; and the cell Péclet number."""
    flow: list[Any] = [np.zeros(1)] * case.mesh.dimension
    for operator in (each for each in case.operators.values() if each.integrand == "transport"):
        enthalpy = case.enthalpies[operator.purpose.index] if isinstance(operator.purpose, OnEnthalpy) else None
        if enthalpy and enthalpy.width:  # a latent heat is always upwinded
            continue
        factor = enthalpy.function(variables) if enthalpy else 1.0
        for term in (term for term in operator.plain_terms if term.site == site):
            flow = [each + factor * own(variables) for each, own in zip(flow, term.coefficients, strict=True)]
    square, conduction = sum(b * b for b in flow), 0.0
    for term in (term for term in case.diffusion.terms if term.site == site):
        along = [flow[i] * flow[j] / square for (i,), (j,) in term.derivatives] or [1.0]
        conduction = sum(share * own(variables) for share, own in zip(along, term.coefficients, strict=True))
    shares: Any = sum(b * slopes for b, slopes in zip(flow, geometry.slopes, strict=True))
    peclet = square / (np.abs(shares).sum(axis=0) * conduction * case.degree)
    return shares[..., 0], np.nan_to_num(np.broadcast_to(peclet, (1, *geometry.size.shape))[0, :, 0], posinf=1e300)


def _over_cells(space: Space, moment: Movement, field: Floats, among: Ints) -> tuple[Ints, Floats, Floats]:
    case, corners = moment.case, space.mesh.dimension + 1
    parts = [(among[:0], np.zeros((corners, 0)), np.zeros(0))]
    centre = Rule(np.full((1, corners), 1 / corners), np.ones(1))
    for site in (term.site for term in case.diffusion.terms if not term.site.on_facets):
        for cells in chunks(among[case.material_of[among] == site.material]):
            placed = variables_on(Patch(space, cells, False, centre), moment, field[:, None])
            parts.append((cells, *_flow_and_peclet(case, site, *placed)))
    return tuple(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))  # type: ignore[return-value]


def flows(case: Case) -> bool:
    return any(each.integrand == "transport" for each in case.operators.values())


def peclet_near(space: Space, moment: Movement, field: Floats, node: int) -> float:
    if not flows(moment.case):
        return 0.0
    return float(_over_cells(space, moment, field, np.flatnonzero((space.cell_nodes == node).any(axis=1)))[2].max())


def zigzag(subdomain: Subdomain, moment: Movement, field: Floats) -> Zigzag:
    """The largest crest beside a trough along the flow, in cells whose Péclet number is high enough to cause one."""
    space = subdomain.space
    cells, shares, peclet = _over_cells(space, moment, field, subdomain.cells)
    if not subdomain.extremes(peclet)[1] > 1:
        return Zigzag()
    vertices = space.mesh.cells[cells].T
    rise = 2 * (shares * field[vertices]).sum(axis=0) / np.abs(shares).sum(axis=0)
    # A cell is upstream of the one corner that the flow runs to, and downstream of the one that it runs from.
    along = np.full((2, len(space.mesh.points)), np.nan)
    slack = 1e-9 * np.abs(shares).max(axis=0)
    for side, sign in enumerate((1, -1)):
        only = ((sign * shares > slack).sum(axis=0) == 1) & (slack > 0)
        along[side, vertices[(sign * shares).argmax(axis=0), np.arange(len(cells))][only]] = rise[only]
    if subdomain.is_split:  # a vertex's two cells may be on different ranks
        sums, counts = subdomain.total((np.nan_to_num(along), np.isfinite(along)))
        along = sums / counts
    crests = np.nan_to_num(np.where(along[0] * along[1] < 0, np.sign(along[0]) * np.abs(along).min(axis=0), 0.0))[
        vertices
    ]
    sizes = np.minimum(crests.max(axis=0), -crests.min(axis=0)) * (peclet > 1)
    own = Zigzag()
    for worst in [sizes.argmax()] if len(sizes) else ():
        own = Zigzag(
            max(float(sizes[worst]), 0.0), int(vertices[crests[:, worst].argmax(), worst]), float(peclet[worst])
        )
    return max(subdomain.allgather(own))
