"""The tables [channel.NAME]: a fluid whose temperature is linear in each of a few cells along a path.

docs/feedback.md has the scheme.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.base.words import position
from ale_heat.case.parts import Site, Stretch
from ale_heat.case.places import check_boundary
from ale_heat.case.schema import BoundaryTable, CaseFile
from ale_heat.case.terms import check_length
from ale_heat.expressions.formula import LOOP, REFERENCE
from ale_heat.expressions.scope import Scope
from ale_heat.expressions.symbolic import ONE, ZERO, Expr, call, number, symbol
from ale_heat.mesh.mesh import Mesh
from ale_heat.mesh.paths import distances_along, nearest_places, point_at

# A path misses its wall if it leaves the mesh by _FAR of the mesh's size, or if _BEYOND of the wall is past its ends.
_FAR, _BEYOND = 1.0, 0.2
# A cell's linear profile goes on beyond its ends for this share of its length, since facets straddle them.
_OVERHANG = 0.5
_EXCLUDED_KEYS = ("temperature", "value", "gradient", "convection", "transfer")


def with_walls(file: CaseFile, mesh: Mesh) -> CaseFile:
    """With a [boundary] table for each channel's wall."""
    tables, owners = dict(file.boundary), dict[str, str]()
    for name, channel in file.channel.items():
        check_boundary(key := f"channel.{name}.wall", mesh, wall := channel.wall)
        if (other := owners.setdefault(wall, name)) != name:
            raise InputError(f"{key}: {wall!r} is the wall of channel.{other} already.")
        if not np.isin(mesh.boundaries.get(wall, ()), mesh.exterior).all():
            raise InputError(f"{key}: the group {wall!r} lies inside the domain. Leave the fluid out of the mesh.")
        table = tables.setdefault(wall, BoundaryTable())
        for word in (word for word in _EXCLUDED_KEYS if getattr(table, word) is not None):
            raise InputError(f"boundary.{wall}.{word}: this is the wall of channel.{name}, which has its convection.")
    return file.model_copy(update={"boundary": tables})


@dataclass(frozen=True)
class Cell:
    """`share` runs from 0 at its start to 1 at its stop. `area` is that of its facets in the reference mesh."""

    stretch: Stretch
    share: Expr
    area: float

    def of(self, site: Site) -> Site:
        return replace(site, along=self.stretch)


class Channel:
    """Its `stations` are the names of the fluid's temperatures at the ends of its cells."""

    def __init__(self, name: str, file: CaseFile, scope: Scope, mesh: Mesh, facets: Ints) -> None:
        self.key, self.table, self._mesh = f"channel.{name}", file.channel[name], mesh
        self._path = self._read_path(scope)
        if not len(facets):
            raise InputError(f"{self.key}.wall: later tables take all its facets.")
        corners = mesh.points[mesh.facet_vertices(facets)]
        places = np.unique(nearest_places(self._path, corners.reshape(-1, mesh.dimension))[0])
        centres, areas = nearest_places(self._path, corners.mean(axis=1))[0], mesh.facet_sizes(facets)
        self._check_meets_wall(corners.mean(axis=1), areas, places)
        # At vertices, so that a structured mesh has whole facets in each cell.
        wanted = np.linspace(places[0], places[-1], self.table.cells + 1)
        self._ends = ends = np.unique(places[np.abs(places[:, None] - wanted).argmin(axis=0)])
        limits_of_cells = itertools.pairwise([-1.0, *ends[1:-1].tolist(), 2 * float(ends[-1])])
        self.cells = []
        for index, (start, stop) in enumerate(limits_of_cells):
            own, path = (start <= centres) & (centres < stop), tuple(map(tuple, self._path.tolist()))
            self.cells.append(Cell(Stretch(path, start, stop), self._share(index, corners[own]), areas[own].sum()))
        self.stations = [f"{name}[{index}]" for index in range(len(ends))]
        self.temperatures = [symbol(LOOP + each) for each in self.stations]

    def _read_path(self, scope: Scope) -> Floats:
        key, texts = f"{self.key}.path", self.table.path
        if self._mesh.dimension == 1:
            raise InputError(f"{self.key}: a 1D mesh has no wall along which a fluid could warm. Use a [node].")
        if not 2 <= len(texts) <= limits.PATH_POINTS:
            raise InputError(f"{key}: it needs from 2 to the limit of {limits.PATH_POINTS:,} points.")
        for point in texts:
            check_length(key, point, self._mesh.dimension)
        path = np.array([[scope.constant(key, text) for text in point] for point in texts])
        if not np.diff(path, axis=0).any(axis=1).all():
            raise InputError(f"{key}: two points in a row are the same.")
        return path

    def _check_meets_wall(self, centres: Floats, areas: Floats, places: Floats) -> None:
        path, (low, high) = self._path, (self._mesh.points.min(axis=0), self._mesh.points.max(axis=0))
        start = f"{self.key}.path: it misses its wall {self.table.wall!r}"
        extent = f"The wall reaches from {position(centres.min(axis=0))} to {position(centres.max(axis=0))}."
        gaps = np.linalg.norm(path - np.clip(path, low, high), axis=1)
        if gaps.max() > _FAR * np.linalg.norm(high - low):
            raise InputError(f"{start}: {position(path[gaps.argmax()])} is far outside the mesh. {extent}")
        own, length = nearest_places(path, centres)[0], distances_along(path)[-1]
        if (beyond := areas[(own <= 0) | (own >= length * (1 - 1e-12))].sum() / areas.sum()) > _BEYOND:
            raise InputError(f"{start}: {beyond:.0%} of the wall lies beyond the path's ends. {extent}")
        if np.ptp(places) <= 1e-6 * length:
            raise InputError(f"{start}: it runs across the wall, not along it. {extent}")

    def _share(self, index: int, corners: Floats) -> Expr:
        start, stop = (point_at(self._path, each) for each in self._ends[index : index + 2])
        slope = (stop - start) / (np.square(stop - start).sum() or np.inf)
        share = sum(number(own) * symbol(axis) for own, axis in zip(slope.tolist(), REFERENCE, strict=False))
        share -= number(float(slope @ start))
        is_within = (np.abs((corners - start) @ slope - 0.5) <= 0.5 + _OVERHANG).all()
        return share if is_within else call("min", call("max", share, ZERO), ONE)

    def fluid_temperature(self, index: int) -> Expr:
        """Within a cell."""
        share = self.cells[index].share
        return (1 - share) * self.temperatures[index] + share * self.temperatures[index + 1]

    def lengths(self) -> list[float]:
        """How much of the path each station stands for."""
        return np.diff([0.0, *(self._ends[:-1] + self._ends[1:]) / 2, distances_along(self._path)[-1]]).tolist()

    def gains(self, flow: Expr, inlet: Expr, heats: Sequence[Expr], conductances: Sequence[Expr]) -> list[Expr]:
        """Of each station, given the heat that it takes from the wall, and its conductance to the wall."""
        gains, areas = list(heats), [0.0, *(cell.area for cell in self.cells), 0.0]
        for order in (1, -1):
            rate, stations = call("max", order * flow, ZERO), list(range(len(gains)))[::order]
            arriving = rate * inlet
            for at, ahead in zip(stations, _shares_ahead(areas[::order]), strict=True):
                # The heat from the wall ahead of a station goes straight on, as far as that makes no overshoot.
                passed = call("min", number(ahead), rate / (conductances[at] + 1e-300)) if ahead and rate != 0 else 0
                leaving = rate * self.temperatures[at] + passed * heats[at]
                gains[at], arriving = gains[at] + arriving - leaving, leaving
        return gains

    def outlet(self, flow: Expr) -> Expr:
        is_reversed = call("where", call("less", flow, ZERO), ONE, ZERO)
        return is_reversed * self.temperatures[0] + (1 - is_reversed) * self.temperatures[-1]

    def carried(self, flow: Expr, inlet: Expr) -> Expr:
        """What the flow brings in, less what it takes away."""
        ends = ((flow, self.temperatures[-1]), (-flow, self.temperatures[0]))
        return sum(call("max", own, ZERO) * inlet - call("max", own, ZERO) * outlet for own, outlet in ends)


def _shares_ahead(areas: Sequence[float]) -> Iterator[float]:
    return (float(ahead / (behind + ahead or 1.0)) for behind, ahead in itertools.pairwise(areas))
