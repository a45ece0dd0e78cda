"""Planes of symmetry, which reflect rays. Each goes on beyond the facets that mark it."""

import itertools
from collections.abc import Mapping

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.base.words import position
from ale_heat.enclosure.facets import Facets
from ale_heat.expressions.symmetry import Symmetry

# A point within this share of the mesh's extent lies on a plane. Mesh files may have few digits.
_ON_PLANE = 2e-5
_PARALLEL, _PERPENDICULAR = 0.999, 1e-4


def mirror_planes(key: str, mirrors: Mapping[str, Facets], points: Floats, symmetry: Symmetry | None) -> Floats:
    """[plane, the outward normal in 3D and then the offset]. A boundary may lie in several planes."""
    planes, slack = list[Floats](), _ON_PLANE * np.ptp(points, axis=0).max()
    for name, facets in mirrors.items():
        while len(facets.areas):
            alike = facets.only(is_parallel := facets.normals @ facets.normals[facets.areas.argmax()] > _PARALLEL)
            normal = (normal := alike.areas @ alike.normals) / np.linalg.norm(normal)
            heights, offset = points @ normal, (alike.centres @ normal).min()
            if heights.max() > offset + slack:
                raise InputError(
                    f"{key}.mirrors: {name!r} is no plane of symmetry. It is curved, or the mesh lies on both sides "
                    f"of it: {position(points[heights.argmax()])} is beyond it."
                )
            if symmetry and abs(normal[symmetry.axis]) > _PERPENDICULAR:
                raise InputError(f"{key}.mirrors: {name!r} must be at right angles to the axis, which needs no mirror.")
            planes.append(np.r_[normal, np.zeros(3 - len(normal)), offset])
            if len(planes) > limits.MIRROR_PLANES:
                raise InputError(f"{key}.mirrors: {name!r} is curved, or there are over {limits.MIRROR_PLANES} planes.")
            facets = facets.only(~is_parallel)
    return np.reshape(planes, (-1, 4))


def ways_out(planes: Floats) -> Floats:
    """[direction, axis]. No mirror turns back a ray that goes along one of these."""
    normals = planes[:, :3]
    crossed = (np.cross(a, b) for a, b in itertools.combinations([*normals, *np.eye(3)], 2))
    tried = np.array([each / size for each in (*normals, *crossed) if (size := np.linalg.norm(each)) > 0.1])
    cosines = (tried := np.unique(np.r_[tried, -tried].round(6), axis=0)) @ normals.T
    return tried[((np.abs(cosines) < _PERPENDICULAR) | (cosines < -_PARALLEL)).all(axis=1)]
