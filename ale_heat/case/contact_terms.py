"""The terms of the weak form in a contact. docs/contact.md has them as formulas.

A conductance h adds h [u] [v], with the jumps across the contact. On meshes that do not match, a very large one would
lock the faces into the few shapes that both can take. Nitsche's method then stands in for it, as it does for "perfect".
"""

import math
from collections.abc import Mapping

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.case.contact_faces import contact_between
from ale_heat.case.contact_motion import ContactMotion
from ale_heat.case.kinds import CONTACT, CONTACT_HEAT, WEIGHT, Role
from ale_heat.case.operators import ForOutput, ForSize
from ale_heat.case.pairing import pieces_area
from ale_heat.case.parts import ContactSide, Output, Site, Trace
from ale_heat.case.places import two_regions
from ale_heat.case.ranges import Ranges
from ale_heat.case.shorthands import STEFAN_BOLTZMANN
from ale_heat.case.weak_form import WeakForm
from ale_heat.expressions.calculus import U, dot
from ale_heat.expressions.formula import CELL_SLOPES, GAP, U_ACROSS, Variables, is_timed
from ale_heat.expressions.scope import reading, substitute
from ale_heat.expressions.symbolic import ONE, ZERO, Expr, call, calls_in, lower, names_in, number, symbol

_ACROSS = symbol(U_ACROSS)
_AXES: tuple[Trace, ...] = (0, 1, 2)
# Nitsche's penalty is this times conductivity over a cell's height, for P1 and P2. Matching meshes cannot lock, so they
# get a stronger one.
_PENALTIES, _IF_MATCHING = (20.0, 60.0), 50.0
# A conductance may lock if it is above this times conductivity over a cell's height.
_LOCKS = 200.0
_USUAL_TEMPERATURE, _DRAWS = 300.0, 64

_Coefficients = dict[tuple[Trace, Trace], Expr]


class ContactTerms:
    def __init__(self, form: WeakForm, index: int, motion: ContactMotion, ranges: Ranges) -> None:
        self._form, self._index, self._gap, self._ranges = form, index, motion.gap, ranges
        self._pairing, self._name = form.layout.pairings[index], motion.contact.name
        self._key, self._table = f"contact.{self._name}", form.file.contact[self._name]
        # A conductance that may be infinite is kept as a quotient.
        self._denominator: Expr = ONE
        pieces = self._pairing.first_pieces
        self._matches = form.layout.mesh.dimension == 1 or (not motion.contact.slides and (pieces.shares > 0.999).all())

    def _sites(self, side: int) -> list[Site]:
        layout = self._form.layout
        sites = (Site(material, contact=ContactSide(self._index, side)) for material in self._form.materials)
        return list(filter(layout.is_occupied, sites))

    def add(self, outputs: Mapping[str, Output]) -> None:
        conductance, heat, share = self._conductance(), self._heat(), self._read("share", Role.SHARE, self._table.share)
        if conductance == 0 and heat == 0 and not self._table.model_fields_set - {"between", "reach", "share"}:
            raise InputError(f'{self._key}: give a `conductance` or a `resistance`, or "perfect" for one of them.')
        side = self._nitsche_side(conductance)
        if self._pairing.contact.slides:
            self._form.biots[self._index] = self._biot(conductance if side is None else None)
        own = {name: each for name, each in outputs.items() if each.contact == self._name}
        with reading(self._key):
            for site in self._sites(side or 0):
                if side is None:
                    matrix: _Coefficients = {("jump", "jump"): conductance}
                    loads: _Coefficients = {("own", "own"): share * heat, ("across", "own"): (1 - share) * heat}
                    made = ZERO
                else:
                    matrix, loads, made = self._nitsche(site, conductance, heat, 1 - share if side else share)
                self._form.add_in_contact(CONTACT, site, matrix)
                self._form.add_in_contact(CONTACT_HEAT, site, loads)
                for name in (name for name, each in own.items() if each.kind == "heat_flow"):
                    sign = -1 if self._first_side_of(name) != (side or 0) else 1
                    # What multiplies the jump of the test function is the heat flux. A matrix's vector counts as lost.
                    flux: _Coefficients = {
                        (trial, "own"): -sign * c for (test, trial), c in matrix.items() if test == "jump"
                    }
                    self._form.add_in_contact(CONTACT, site, flux, ForOutput(name))
                    self._form.add_in_contact(CONTACT_HEAT, site, {("own", "own"): sign * made}, ForOutput(name))
            for name in (name for name, each in own.items() if each.kind == "size"):
                for site in self._sites(0):
                    self._form.add_in_contact(WEIGHT, site, {("own", "own"): ONE}, ForOutput(name))

    def _first_side_of(self, output: str) -> int:
        """The side that a heat flow counts from."""
        file, mesh = self._form.file, self._form.layout.mesh
        if (table := file.outputs[output].heat_flow) is None or not table.between:
            return 0
        return (contact_between(file, mesh, two_regions("", mesh, table.between)) or ("", 0))[1]

    def _parsed(self, word: str, text: float | str) -> Expr:
        """With u as it was written."""
        expression = self._form.scope.expression(key := f"{self._key}.{word}", text, (*self._form.data_names, "u", GAP))
        with reading(key):
            return expression if self._gap is None else substitute(expression, {GAP: self._gap})

    def _checked(self, word: str, role: Role, expression: Expr, side: int = 0) -> Expr:
        """The checks of its values take the faces to be as far apart as they may be."""
        form, key = self._form, f"{self._key}.{word}"
        with reading(key):
            checked = form.while_closed(self._index, substitute(expression, {GAP: number(self._pairing.contact.reach)}))
        for site in self._sites(side):
            form.note(role, key, site, checked)
        return expression

    def _read(self, word: str, role: Role, text: float | str, side: int = 0) -> Expr:
        return self._checked(word, role, self._parsed(word, text), side)

    def _conductance(self) -> Expr | None:
        """Its numerator, if it has a denominator. None if the contact is perfect."""
        table, own_names = self._table, self._form.scope.own_names
        if table.conductance is not None and table.resistance is not None:
            raise InputError(f"{self._key}: `conductance` and `resistance` give the same thing in two ways. Keep one.")
        is_resistance = table.resistance is not None
        word, text = ("resistance", table.resistance) if is_resistance else ("conductance", table.conductance)
        if (text == "perfect" and text not in own_names) or table.resistance in (0.0, "0"):
            if table.emissivity is not None:
                raise InputError(f"{self._key}.emissivity: a perfect contact has no gap for radiation to cross.")
            return None
        given = ZERO if text is None else self._parsed(word, text)
        values = self._values(given, self._least_gap())
        if (values == 0).any() if is_resistance else np.isposinf(values).any():
            above, below = (ONE, given) if is_resistance else given.as_numer_denom()
            self._checked(word, Role.CONDUCTANCE, below / above)
            self._denominator = _at_the_mean(below)
            return _at_the_mean(above) + self._denominator * self._radiation()
        given = self._checked(word, Role.CONDUCTANCE, 1 / given if is_resistance else given)
        return _at_the_mean(given) + self._radiation()

    def _least_gap(self) -> float:
        pieces = self._pairing.first_pieces
        may_touch = self._pairing.contact.slides or (pieces.gaps.min(axis=1) <= pieces.slack).any()
        return 0.0 if may_touch else float(pieces.gaps.min())

    def _radiation(self) -> Expr:
        """As a conductance, between grey faces that see only each other."""
        if (texts := self._table.emissivity) is None:
            return ZERO
        offset = number(self._form.shorthands.radiation_offset(f"{self._key}.emissivity"))
        first, second = (self._read(f"emissivity[{side}]", Role.EMISSIVITY, texts[side], side) for side in (0, 1))
        second, ratio = substitute(second, {"u": _ACROSS}), number(self._area(0) / (self._area(1) or math.inf) or 1.0)
        hot, cold = U + offset, _ACROSS + offset
        exchange = first * second / (second + ratio * first * (1 - second) + 1e-30)
        return exchange * STEFAN_BOLTZMANN * (hot**2 + cold**2) * (hot + cold)

    def _area(self, side: int) -> float:
        """At the start."""
        pairing = self._pairing
        return pieces_area(pairing.mesh, pairing.first_pieces, pairing.first_points, self._form.layout.symmetry, side)

    def _heat(self) -> Expr:
        table, form = self._table, self._form
        if table.power is None and table.heat_flux is not None:
            return _at_the_mean(self._read("heat_flux", Role.CONTACT_HEAT, table.heat_flux))
        if table.power is None:
            return ZERO
        if table.heat_flux is not None:
            raise InputError(f"{self._key}: `heat_flux` and `power` give the same thing in two ways. Keep one.")
        form.scope.expression(f"{self._key}.power", table.power, (*("t",) * bool(form.file.time), "u"))
        total = _at_the_mean(self._read("power", Role.CONTACT_HEAT, table.power))
        if not form.calculus.moves:
            return total / self._area(0)
        area, purpose = form.new_size(), ForSize(form.size_count - 1)
        for site in self._sites(0):
            form.add(WEIGHT, site, ONE, purpose=purpose, traces=(("own", "own"),))
        # Faces that have slid apart have no area, and no heat is made.
        return total / call("max", area, number(1e-9 * form.layout.size(self._sites(0)[0])))

    def _nitsche_side(self, conductance: Expr | None) -> int | None:
        """The side whose heat flux Nitsche's method takes: that with the weaker cells. None if it is not needed."""
        is_finite = conductance is not None and self._denominator == 1
        if is_finite and self._matches:
            return None
        stiffness = [self._stiffness(side) for side in (0, 1)]
        if is_finite and not self._largest(conductance) > _LOCKS * min(stiffness):
            return None
        return int(stiffness[1] < stiffness[0])

    def _biot(self, conductance: Expr | None) -> float:
        """Of a conductance, or else of Nitsche's penalty."""
        if conductance is None:
            return _PENALTIES[self._form.file.mesh.degree - 1]
        weaker = min(self._stiffness(side) for side in (0, 1))
        return min(self._largest(conductance) / weaker, _LOCKS) if weaker > 0 else 0.0

    def _stiffness(self, side: int) -> float:
        """About the conductivity over the height of a side's cells."""
        pairing, face = self._pairing, self._pairing.facing.faces[side]
        matrices = [self._form.materials[site.material].plain["diffusion"] for site in self._sites(side)]
        conductivity = min(self._largest(matrix[at][at]) for matrix in matrices for at in range(len(matrix)))
        heights = face.placed(pairing.first_points).heights[np.isin(face.facets, pairing.facets(side))]
        return conductivity / float(np.median(heights))

    def _largest(self, expression: Expr) -> float:
        return float(np.nan_to_num(self._values(expression, self._pairing.contact.reach / _DRAWS)).max())

    def _values(self, expression: Expr, gap: float) -> Floats:
        """Some from all over the ranges."""
        known = {**self._form.typical, **self._ranges.draws(_DRAWS), GAP: np.float64(gap)}
        with np.errstate(all="ignore"):
            return np.asarray(lower(expression)(Variables(known, lambda _: _USUAL_TEMPERATURE)))

    def _nitsche(
        self, site: Site, conductance: Expr | None, heat: Expr, share: Expr
    ) -> tuple[_Coefficients, _Coefficients, Expr]:
        """The matrix, the loads, and what the loads add to the heat flow. `share` is that of the site's own side."""
        form = self._form
        axes, normal = _AXES[: len(form.normal)], form.normal
        # The heat flux out of the own side is the sum of these times the derivatives of u.
        flux = [-dot(row, normal) for row in form.materials[site.material].plain["diffusion"]]
        slope = [symbol(name) for name in CELL_SLOPES[0][: len(normal)]]
        penalty = _PENALTIES[form.file.mesh.degree - 1] * (_IF_MATCHING if self._matches else 1.0) * dot(flux, slope)
        tied = ONE
        if conductance is not None:
            tied = _tied_share(conductance, self._denominator, penalty, form.scope.parameters)
        matrix: _Coefficients = {("jump", "jump"): tied * penalty}
        loads: _Coefficients = {("across", "own"): heat, ("jump", "own"): (1 - tied) * share * heat}
        for axis, own in zip(axes, flux, strict=True):
            matrix |= {("jump", axis): tied * own, (axis, "jump"): tied * own}
            matrix |= {
                (axis, other): (tied - 1) * (own * each) / penalty for other, each in zip(axes, flux, strict=True)
            }
            loads[axis, "own"] = (1 - tied) * share * heat * own / penalty
        return matrix, loads, tied * share * heat


def _at_the_mean(expression: Expr) -> Expr:
    return substitute(expression, {"u": (U + _ACROSS) / 2})


def _tied_share(above: Expr, below: Expr, penalty: Expr, parameters: set[str]) -> Expr:
    """h/(h + penalty), for h = above/below.

    A switch in time is moved to the outside, where it is integrated over the step.
    """
    for switch in sorted({*calls_in(above, "where"), *calls_in(below, "where")}, key=str):
        if all(is_timed(name) or name in parameters for name in names_in(switch.args[0])):
            branches = ([each.xreplace({switch: branch}) for each in (above, below)] for branch in switch.args[1:])
            return call("where", switch.args[0], *(_tied_share(a, b, penalty, parameters) for a, b in branches))
    # With h in a denominator alone: a factor would be averaged over the step by itself, and the share could exceed 1.
    if below == 1 or above == 0:
        return 1 - penalty / (above + penalty)
    return 1 / (1 + penalty * below / above)
