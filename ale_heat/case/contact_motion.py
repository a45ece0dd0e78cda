"""How the faces of each contact move against each other: not at all, straight apart, or in any other way.

In the first two cases a contact keeps its pieces, so that it can be reduced as any other term is.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.case.pairing import Pairing, pairings_of, placed_points
from ale_heat.case.parts import Contact, Coordinate, Place
from ale_heat.case.ranges import Ranges
from ale_heat.expressions.drivers import Drivers, is_angle
from ale_heat.expressions.formula import COORDINATE, Formula, Instruction
from ale_heat.expressions.scope import substitute
from ale_heat.expressions.symbolic import ZERO, Expr, call, lower, number
from ale_heat.mesh.facing import Pieces
from ale_heat.mesh.mesh import Mesh

# Each trial motion displaces the faces by about one of these shares of their extent.
_TRIALS = (0.2, 0.2, 0.05, 0.01)
# The places at which a contact is looked for before it is refused: one that opens, and one that slides.
_TRIED_GAPS, _TRIED_PLACES = 4096, 128
# A gap below this share of the faces' extent is rounding.
_ROUNDING = 1e-10
# A facet whose pieces add up to more than this faces two layers.
_COVERED_TWICE = 1.05


class ContactMotion(NamedTuple):
    """A contact that opens has its `gap` as a formula, and the condition under which it `is_closed`."""

    contact: Contact
    gap: Expr | None = None
    is_closed: Expr | None = None


class Classifier:
    """It tries motions in which each driver has a value of its own. That covers any time and any input."""

    def __init__(self, mesh: Mesh, mapping: Sequence[Expr], fixed: Mapping[str, Floats], ranges: Ranges) -> None:
        """`fixed` has the variables that are fixed at the vertices."""
        self._mesh, self._mapping, self._fixed, self._ranges = mesh, mapping, fixed, ranges
        self._formulas = [lower(each) for each in mapping]
        self._numbers = {name: Formula((float(value),)) for name, value in ranges.start.items()}
        self.drivers = drivers = Drivers(self._formulas, fixed, ranges.start.keys() - ranges.constants)
        self._start = np.array([drivers.formula(node).number(ranges.start) for node in drivers.outermost])
        self._driven = drivers.replaced({node: f"{COORDINATE}{at}" for at, node in enumerate(drivers.outermost)})

    def _pairing(self, contact: Contact) -> Pairing:
        return pairings_of([contact], self._mesh, self._fixed)[0]

    def _placed(self, drivers: Floats) -> Floats:
        known = {f"{COORDINATE}{at}": value for at, value in enumerate(drivers.tolist())}
        return placed_points(self._driven, {**self._ranges.start, **self._fixed, **known}, len(self._mesh.points))

    def __call__(self, name: str, between: tuple[Place, ...], reach: float) -> ContactMotion:
        placement = tuple(each.written_out(self._numbers) for each in self._formulas)
        pairing = self._pairing(contact := Contact(name, between, reach, placement, reach))
        if not np.isfinite(points := pairing.first_points).all():
            raise InputError(f"contact.{name}: the mesh's motion is NaN or infinite at the start.")
        found = self._moving(pairing) if self.drivers.outermost else ContactMotion(contact)
        if not (found.contact.slides or len(self._pairing(found.contact).first_pieces)):
            raise _no_area(contact, *pairing.facing.least_distance(points))
        if len(pieces := self._pairing(found.contact).first_pieces) and pieces.cover(0)[1].max() > _COVERED_TWICE:
            raise InputError(
                f"contact.{name}.reach: within {reach:g}, the first side faces the second twice, one face behind "
                "another. Use a smaller reach, or name the faces as boundaries."
            )
        return found

    def _moving(self, pairing: Pairing) -> ContactMotion:
        contact, is_near = pairing.contact, bool(len(pairing.first_pieces))
        pieces = pairing.first_pieces if is_near else pairing.facing.nearest_pieces(pairing.first_points, contact.reach)
        if not len(pieces):
            return self._sliding(pairing)
        first, *trials = (pairing.offsets(pieces, each) for each in (pairing.first_points, *self._trials(pairing)))
        slack = 2 * pieces.slack
        # The direction in which a curved face moves off is not quite its facets' normal.
        slant = pairing.facing.faces[0].placed(pairing.first_points).turns.max()
        if not all(
            (np.abs(each.slips - first.slips) <= slack + slant * np.abs(each.gaps - first.gaps)).all()
            for each in trials
        ):
            return self._sliding(pairing)
        if all((np.abs(each.gaps - first.gaps) <= slack).all() for each in trials):
            return ContactMotion(contact)
        typical = int((pieces.shares[0] / (np.abs(first.gaps - np.median(first.gaps)) + pieces.slack)).argmax())
        if not all(
            (np.abs(each.gaps - each.vectors[typical] @ first.normals[typical]) <= slack).all()
            for each in (first, *trials)
        ):
            return self._sliding(pairing)
        first_reach = contact.reach + (0.0 if is_near else float(pieces.gaps.min()))
        opening = replace(contact, first_reach=first_reach, opens=True)
        return self._opening(opening, pieces.only(np.array([typical])), first.normals[typical], pairing.extent)

    def _scales(self, pairing: Pairing) -> Floats:
        """The change in each driver that moves the faces by about their extent; zero if it does not move them."""
        vertices, scales = pairing.cell_vertices, []
        for index, nudge in enumerate(np.diag(1e-6 * (np.abs(self._start) + pairing.extent))):
            # A driver may count only in a branch that others choose, or only after a finite change.
            whole = nudge / nudge[index] * (abs(self._start[index]) or 1.0)
            flipped = np.where(self._are_conditions(), 1 - self._start, self._start + 0.1 * np.abs(self._start) + 1e-3)
            for start, step in ((self._start, nudge), (flipped, nudge), (self._start, -whole), (self._start, whole)):
                shifts = np.abs(self._placed(start + step) - self._placed(start))[vertices]
                if (moved := np.nan_to_num(shifts).max()) > 0:
                    break
            scales.append(pairing.extent * abs(step[index]) / moved if moved > 0 else 0.0)
        return np.array(scales)

    def _are_conditions(self) -> Floats:
        return np.array([self.drivers.is_condition(node) for node in self.drivers.outermost])

    def _trials(self, pairing: Pairing) -> Iterator[Floats]:
        scales, count, random = self._scales(pairing), len(self._start), np.random.default_rng(0)
        for index, share in enumerate(_TRIALS):
            values = self._start + share * scales * random.uniform(0.3, 1, count) * random.choice([-1, 1], count)
            values = np.where(self._are_conditions(), random.integers(2, size=count) if index > 1 else index, values)
            if np.isfinite((points := self._placed(values))[pairing.cell_vertices]).all():
                yield points

    def _opening(self, contact: Contact, piece: Pieces, normal: Floats, extent: float) -> ContactMotion:
        """The gap is that of one piece."""
        gap = ZERO
        for side, sign in enumerate((-1.0, 1.0)):
            vertices, weights = self._mesh.facet_vertices(piece.facets[side])[0], piece.corners[side, 0].mean(axis=0)
            place = {name: number(float(each[vertices] @ weights)) for name, each in self._fixed.items()}
            for along, position in zip(normal.tolist(), self._mapping, strict=True):
                gap += number(sign * along) * substitute(position, place)
        widest, formula = contact.reach + float(piece.slack[0]), lower(gap)
        if self._ranges.are_known(formula.names):
            with np.errstate(all="ignore"):
                least = float(np.nanmin(formula(self._ranges.draws(_TRIED_GAPS))))
            if least > widest:
                raise _no_area(contact, least, do_face=True)
        distance = call("where", call("less", number(_ROUNDING * extent), gap), gap, ZERO)
        return ContactMotion(contact, distance, call("less_equal", gap, number(widest)))

    def _sliding(self, pairing: Pairing) -> ContactMotion:
        self._check_meeting(pairing)
        drivers, acts = self.drivers, self._scales(pairing) > 0
        nodes = drivers.fewest([node for node, own in zip(drivers.outermost, acts, strict=True) if own])
        meanings: dict[int, Instruction] = dict(
            zip(np.array(drivers.outermost)[~acts].tolist(), self._start[~acts].tolist(), strict=True)
        )
        meanings |= {node: f"{COORDINATE}{at}" for at, node in enumerate(nodes)}
        position = tuple(each.written_out(self._numbers) for each in drivers.replaced(meanings))
        coordinates = (
            Coordinate(drivers.formula(node), is_angle(f"{COORDINATE}{at}", position)) for at, node in enumerate(nodes)
        )
        return ContactMotion(replace(pairing.contact, slides=True, coordinates=tuple(coordinates), position=position))

    def _check_meeting(self, pairing: Pairing) -> None:
        names = frozenset[str]().union(*(each.names for each in self._formulas)) - self._fixed.keys()
        if len(pairing.first_pieces) or not self._ranges.are_known(names):
            return
        draws = self._ranges.draws(_TRIED_PLACES)

        def placed(index: int) -> Floats:
            known = {name: each[index] if isinstance(each, np.ndarray) else each for name, each in draws.items()}
            return placed_points(self._formulas, {**known, **self._fixed}, len(self._mesh.points))

        if not any(len(pairing.facing.pieces(placed(index), pairing.contact.reach)) for index in range(_TRIED_PLACES)):
            distances = (pairing.facing.least_distance(placed(index)) for index in range(0, _TRIED_PLACES, 8))
            raise _no_area(pairing.contact, *min(distances, key=lambda each: (not each[1], each[0])))


def _no_area(contact: Contact, distance: float, do_face: bool) -> InputError:
    start = f"contact.{contact.name}: it has no area, as"
    if do_face:
        return InputError(
            f"{start} its faces are never within its reach of {contact.reach:g}. The least distance between them is "
            f"{distance:.6g}. Set `reach` to that or more."
        )
    return InputError(
        f"{start} no parts of its two sides face each other. The least distance between their nodes is {distance:.6g}. "
        "Check `between`."
    )
