"""Checks on an assembly as it moves: parts that touch with no contact, that overlap, or that close within a step."""

import weakref
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.words import position
from ale_heat.case.case import Case
from ale_heat.case.pairing import Pairing, pieces_area
from ale_heat.discrete.movement import Movement
from ale_heat.mesh.faces import ROUNDING_GAP
from ale_heat.mesh.facing import Pieces
from ale_heat.mesh.split import part_numbers
from ale_heat.mesh.touching import touching
from ale_heat.timeline.rows import DT

# An expensive test is made at every step at first. After n of them, it skips n/_THINNING steps.
_THINNING = 4
# Faces that keep their pieces may slip by this share of their extent, beside their curvature.
_SLIP = 1e-3
# A step is abrupt if a contact's area changes by _ABRUPT of its largest. Half of each such step is in doubt, and may be
# _IN_DOUBT of all the time in contact.
_ABRUPT, _IN_DOUBT = 0.3, 0.05


class _Thinning:
    def __init__(self) -> None:
        self._done = self._skipped = 0

    def is_due(self) -> bool:
        is_due = self._skipped >= self._done // _THINNING
        self._done, self._skipped = self._done + is_due, 0 if is_due else self._skipped + 1
        return is_due


_parts: weakref.WeakKeyDictionary[Case, list[Ints]] = weakref.WeakKeyDictionary()


def _moving_parts(case: Case) -> list[Ints]:
    """If the mesh moves and has several parts: each one's positions among the exterior facets."""
    if case not in _parts:
        mesh, _parts[case] = case.mesh, []
        if any(case.axis_motions) and (parts := part_numbers(mesh)).any():
            owners = parts[mesh.facet_vertices(mesh.exterior)[:, 0]]
            _parts[case] = [np.flatnonzero(owners == each) for each in range(parts.max() + 1)]
    return _parts[case]


def watches_parts(case: Case) -> bool:
    """Whether a `PartsCheck` looks at the positions that it is given."""
    return bool(case.contacts or _moving_parts(case))


class PartsCheck:
    """If steps are cut `in_parts` to a tolerance, they follow a contact that closes."""

    def __init__(self, case: Case, in_parts: bool) -> None:
        self._case, self._found, self._has_begun = case, dict[str, str](), False
        self._touching, self._offsets, self._members = _Thinning(), _Thinning(), _moving_parts(case)
        if self._members:
            self._corners = case.mesh.facet_vertices(case.mesh.exterior)
        # The boundaries with a `power`, which is spread over all their facets.
        sites = [term.site for each in case.sizes.values() if not each.contacts for term in each.terms]
        self._powered = [(case.boundaries[s.boundary].name, case.entities(s)) for s in sites if s.boundary is not None]
        # For each contact that slides: each step's length, and the area after it.
        self._areas = {
            each: list[tuple[float, float]]() for each in case.pairings if each.contact.slides and not in_parts
        }

    def add(self, moment: Movement, points: Floats) -> None:
        case, is_first, self._has_begun = self._case, not self._has_begun, True
        if not (is_first or case.moving_axes) or not (self._members or case.contacts):
            return
        pieces, is_due = [each.pieces(points) for each in case.pairings], self._offsets.is_due()
        for pairing, own in zip(case.pairings, pieces, strict=True):
            if pairing in self._areas:
                self._areas[pairing].append((moment.timeline.rows[0, DT], pieces_area(case.mesh, own, points, None)))
            if len(own) and (is_due or pairing.contact.slides or pairing.contact.opens):
                for kind, message in _misfits(pairing, own, points, moment):
                    self._found.setdefault(f"{kind} {pairing.contact.name}", message)
            for name, facets in self._powered if pairing.contact.slides else ():
                if f"power {name}" not in self._found and np.isin(own.facets, facets).any():
                    self._found[f"power {name}"] = (
                        f"boundary.{name}.power: contact.{pairing.contact.name} slides over this boundary"
                        f"{moment.where()}, so not all of the power goes in. Give a `heat_flux`."
                    )
        if self._members and "touching" not in self._found:
            self._check_touching(moment, points, [each.facets.ravel() for each in pieces])

    def _check_touching(self, moment: Movement, points: Floats, paired: list[Ints]) -> None:
        mesh = self._case.mesh
        facets = np.setdiff1d(self._near_other_parts(points), np.concatenate([mesh.exterior[:0], *paired]))
        if not len(facets) or not self._touching.is_due():
            return
        # Only the cells around those facets can hold them.
        own = points[mesh.facet_vertices(facets)].reshape(-1, mesh.dimension)
        low, high, margin = own.min(axis=0), own.max(axis=0), ROUNDING_GAP * np.ptp(points, axis=0).max()
        is_apart = np.hstack([points < low - margin, points > high + margin])[mesh.cells].all(axis=1).any(axis=1)
        cells, (owners, sides) = np.flatnonzero(~is_apart), mesh.split(facets)
        near = replace(mesh, points=points, cells=mesh.cells[cells])
        touches, overlaps, _ = touching(near, np.searchsorted(cells, owners) * (mesh.dimension + 1) + sides)
        if (touches | overlaps).any():
            first = (overlaps if overlaps.any() else touches).argmax()
            place = points[mesh.facet_vertices(facets[[first]])[0]].mean(axis=0)
            where = f"near {position(place)}{moment.where()}"
            self._found["touching"] = (
                f"Parts of the mesh pass into each other {where}, so that space counts twice, and no heat passes "
                "between them there. Check the motion; if they only touch, add a [contact]."
                if overlaps.any()
                else f"Parts of the mesh touch {where}, but no heat passes between them. Add a [contact]."
            )

    def _near_other_parts(self, points: Floats) -> Ints:
        """The exterior facets whose centres lie in another part's bounding box."""
        centres = sum(points.T.take(each, axis=1) for each in self._corners.T) / len(self._corners.T)
        is_near = np.zeros(len(self._corners), dtype=bool)
        for members in self._members:
            own = points.T.take(self._corners[members].ravel(), axis=1)
            low, high = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
            margin = ROUNDING_GAP * (high - low).max()
            inside = ((centres >= low - margin) & (centres <= high + margin)).all(axis=0)
            inside[members] = False
            is_near |= inside
        return self._case.mesh.exterior[is_near]

    def warnings(self) -> dict[str, str]:
        found = dict(self._found)
        for pairing, rows in ((pairing, rows) for pairing, rows in self._areas.items() if len(rows) > 1):
            steps, areas = np.transpose(rows)
            changes, name = np.abs(np.diff(areas)), pairing.contact.name
            doubt = (changes * steps[1:])[changes > _ABRUPT * areas.max()].sum() / 2
            if doubt > _IN_DOUBT * (total := areas[1:] @ steps[1:] + doubt):
                found[f"closing {name}"] = (
                    f"contact.{name} closes or opens within a step, and is seen only at the steps' ends. Its time in "
                    f"contact may be off by {doubt / total:.0%}. Use more steps."
                )
        return found


def _misfits(pairing: Pairing, pieces: Pieces, points: Floats, moment: Movement) -> Iterator[tuple[str, str]]:
    contact = pairing.contact
    offsets = None if contact.slides else pairing.offsets(pieces, points)
    gaps, slack = pieces.gaps.min(axis=1) if offsets is None else offsets.gaps, 2 * pieces.slack
    if (gaps < -slack).any():
        place = pieces.only(np.array([(gaps + slack).argmin()])).positions(pairing.mesh, points)[0, 0].mean(axis=0)
        yield (
            "overlap",
            f"The faces of contact.{contact.name} pass into each other by {-gaps.min():.3g} near {position(place)}"
            f"{moment.where()}, so that space counts twice. Make them stop where they touch.",
        )
    if offsets is not None:
        has_slid = offsets.slips > _SLIP * pairing.extent + slack + np.abs(gaps) / 2
        if has_slid.any() or (not contact.opens and (gaps > contact.reach + 2 * slack).any()):
            yield (
                "slip",
                f"The faces of contact.{contact.name} have moved against each other{moment.where()}, though at the "
                "start they seemed to move together, and are treated so. Give each part a `motion` of its own.",
            )
