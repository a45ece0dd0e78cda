"""Diffuse rays from facets, traced with Embree. A 2D mesh is extruded, or turned about its axis.

The rays are a low-discrepancy sequence, so they are the same in every run.
"""

import functools
import math
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.enclosure.facets import Facets
from ale_heat.enclosure.mirrors import ways_out
from ale_heat.expressions.symmetry import Symmetry, is_planar

# What a ray may meet, other than a facet's front: nothing; a facet's back; or mirrors alone, without end.
ESCAPED, BEHIND, LOST = -1, -2, -3
# A ray starts this share of the mesh's half extent off its facet, as Embree works in single precision.
_LIFT = 4e-6
_SECTORS, _MOST_REFLECTIONS = 128, 200
# The steps of a Kronecker sequence: for the angle from the normal, the angle around it, and a place across a triangle.
_STEPS = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1, math.sqrt(3) - 1


@functools.lru_cache(maxsize=8)
def _sequence(count: int, is_planar: bool) -> Floats:
    return (np.outer(_STEPS[: 1 if is_planar else 3], np.arange(count)) % 1).astype(np.float32)


def _embree_scene(triangles: Floats) -> Any:
    try:
        from embreex import mesh_construction, rtcore_scene
    except ImportError:
        raise InputError("An enclosure needs the ray tracer Embree. Install it: pip install embreex.") from None
    scene = rtcore_scene.EmbreeScene(robust=True)
    mesh_construction.TriangleMesh(scene, np.ascontiguousarray(triangles, dtype=np.float32))
    return scene


class Scene:
    """All facets that a ray may hit, and the mirrors' `planes`. It is scaled to lie within a cube about the origin."""

    def __init__(self, facets: Facets, planes: Floats, symmetry: Symmetry | None) -> None:
        self._symmetry, self._is_planar = symmetry, is_planar(facets.corners.shape[2], symmetry)
        triangles, normals = self._triangles(facets)
        low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
        self._centre, self._scale = (low + high) / 2, 2 / (high - low).max()
        triangles = (triangles - self._centre) * self._scale
        self._embree, self._count = _embree_scene(triangles), len(facets.areas)
        self._normals = normals.astype(np.float32)
        self._mirrors = planes[:, :3].astype(np.float32)
        self._offsets = ((planes[:, 3] - planes[:, :3] @ self._centre) * self._scale).astype(np.float32)
        self._ways_out = ways_out(planes).astype(np.float32)
        self._ends = np.array([(triangles @ each).max() for each in self._ways_out])

    def _triangles(self, facets: Facets) -> tuple[Floats, Floats]:
        """With their normals. Triangle t is of facet t, modulo the number of facets."""
        corners, normals = _in_space(facets.corners), _in_space(facets.normals)
        if facets.corners.shape[2] == 3:
            return corners, normals
        if self._symmetry is None:
            depth = [0, 0, np.ptp(corners, axis=(0, 1)).max() / 2]
            edges, normals = np.array([corners - depth, corners + depth]), normals[None]
        else:
            angles, axis = (np.arange(_SECTORS + 1) - 0.5) * math.tau / _SECTORS, self._symmetry.axis
            edges = _turned(corners, axis, angles, _polygon_radius())
            edges[-1], normals = edges[0], _turned(normals, axis, angles[:-1] + math.pi / _SECTORS, 1.0)
        (a, b), (c, d) = (np.moveaxis(each, 2, 0) for each in (edges[:-1], edges[1:]))
        triangles = np.concatenate([np.stack([a, b, c], axis=2), np.stack([d, c, b], axis=2)])
        return triangles.reshape(-1, 3, 3), np.concatenate([normals, normals]).reshape(-1, 3)

    def frames(self, facets: Facets) -> Floats:
        """[vector, axis, facet]: a start, the edges from there, the normal, and two tangents."""
        corners, normals = _in_space(facets.corners), _in_space(facets.normals)
        if self._symmetry:  # the middle of a side of the polygon
            corners[..., self._symmetry.axis] *= _polygon_radius() * math.cos(math.pi / _SECTORS)
        start, *edges = np.moveaxis((corners - self._centre) * self._scale, 1, 0)
        first, second = edges[0] - start, edges[-1] - edges[0]
        tangent = first / np.linalg.norm(first, axis=1)[:, None]
        vectors = start + _LIFT * normals, first, second, normals, tangent, np.cross(normals, tangent)
        return np.ascontiguousarray(np.moveaxis(np.array(vectors), 1, 2), dtype=np.float32)

    def targets(self, frames: Floats, areas: Floats, count: int, seed: int) -> Ints:
        """For rays that leave some facets evenly and diffusely: the facet that each hits, or else a code."""
        origins, directions = (np.ascontiguousarray(each.T) for each in self._rays(frames, areas, count, seed))
        targets, going = np.full(count, LOST), np.arange(count)
        for _ in range(_MOST_REFLECTIONS):
            hit = self._embree.run(origins, directions)
            is_behind = np.einsum("ra,ra->r", self._normals.take(hit, axis=0), directions) > 0
            targets[going] = np.where(hit < 0, ESCAPED, np.where(is_behind, BEHIND, hit % self._count))
            if not len(self._mirrors):
                break
            going, origins, directions = self._reflected(*(each[hit < 0] for each in (going, origins, directions)))
            targets[going] = LOST
            if not len(going):
                break
        return targets

    def _rays(self, frames: Floats, areas: Floats, count: int, seed: int) -> tuple[Floats, Floats]:
        """The origins and the directions [axis, ray]."""
        sequence = _sequence(count, self._is_planar)
        shifted = sequence + (seed * np.sqrt([[13.0], [7.0], [11.0]]) % 1).astype(np.float32)[: len(sequence)]
        shifted -= np.floor(shifted)
        ends = np.cumsum(areas) * (count / areas.sum())
        counts = np.diff(np.rint(ends).astype(int), prepend=0)
        start, first, second, normal, tangent, other = np.repeat(frames, counts, axis=2) if len(areas) > 1 else frames
        along = (np.arange(count) + 0.5 - np.repeat(np.cumsum(counts) - counts, counts)) / np.repeat(counts, counts)
        along = along.astype(np.float32)
        if self._is_planar:
            sine = 2 * shifted[0] - 1
            return start + along * first, sine * tangent + np.sqrt(1 - sine**2) * normal
        if self._symmetry:  # the area grows with the radius
            inner = np.abs(start[self._symmetry.axis])
            outer = np.abs(inner + first[self._symmetry.axis])
            along = along * (inner + outer) / (inner + np.sqrt((1 - along) * inner**2 + along * outer**2))
            origins = start + along * first
        else:
            origins = start + np.sqrt(along) * (first + shifted[2] * second)
        sine, angle = np.sqrt(shifted[0]), np.float32(math.tau) * shifted[1]
        sideways = (sine * np.cos(angle)) * tangent + (sine * np.sin(angle)) * other
        return origins, sideways + np.sqrt(1 - shifted[0]) * normal

    def _reflected(self, rays: Ints, origins: Floats, directions: Floats) -> tuple[Ints, Floats, Floats]:
        """The rays that meet a mirror and may still come back to the mesh, from that mirror on."""
        towards = directions @ self._mirrors.T
        with np.errstate(all="ignore"):
            distances = np.where(towards > 0, (self._offsets - origins @ self._mirrors.T) / towards, np.inf)
        is_gone = ((origins @ self._ways_out.T > self._ends) & (directions @ self._ways_out.T >= 0)).any(axis=1)
        kept = np.flatnonzero(~is_gone & (distances.min(axis=1) < np.inf))
        mirror = distances[kept].argmin(axis=1)
        distances, towards, directions = distances[kept, mirror, None], towards[kept, mirror, None], directions[kept]
        return rays[kept], origins[kept] + distances * directions, directions - 2 * towards * self._mirrors[mirror]


def _in_space(vectors: Floats) -> Floats:
    return np.pad(vectors, [*[(0, 0)] * (vectors.ndim - 1), (0, 3 - vectors.shape[-1])])


def _polygon_radius() -> float:
    """Of the corners of the polygon that has the area of a unit circle."""
    return 1 / math.sqrt(np.sinc(2 / _SECTORS))


def _turned(vectors: Floats, axis: int, angles: Floats, stretch: float) -> Floats:
    """[angle, ...]. The radius runs along this `axis`, and is stretched."""
    turned = np.repeat(vectors[None], len(angles), axis=0)
    turned[..., axis], turned[..., 2] = (
        stretch * np.multiply.outer(f(angles), vectors[..., axis]) for f in (np.cos, np.sin)
    )
    return turned
