"""The one place where a case file's tables become the equation's coefficients.

It resolves what a region inherits from [equation], and the shorthands: `material`, `density` with `specific_heat`,
`power` and `emissivity`.
"""

from collections.abc import Callable
from typing import NamedTuple

from ale_heat.base.curve import Curve
from ale_heat.base.errors import InputError, warn
from ale_heat.case.library import LibraryMaterial, find_material
from ale_heat.case.schema import CaseFile, MaterialTable
from ale_heat.case.spellings import Given, given, temperature_unit
from ale_heat.expressions.calculus import U
from ale_heat.expressions.formula import CURRENT, REFERENCE
from ale_heat.expressions.scope import Scope, reading
from ale_heat.expressions.symbolic import Expr, call, curve_function, number, power
from ale_heat.tables.units import TO_KELVIN, seconds_in, temperature_scale

STEFAN_BOLTZMANN = 5.670374419e-8
_METRES = ("m", "metre", "metres", "meter", "meters")
# Any other key is zero by default, but for the conductivity, which is required.
_DEFAULTS = {"capacity": 1.0, "velocity": [0.0], "latent": None}


class Radiation(NamedTuple):
    """`surroundings` is absolute, `partner` is the same as it was written, and `flux` is what enters the body."""

    emissivity: Given
    surroundings: Given
    flux: Expr
    partner: Expr


class Condition(NamedTuple):
    """A boundary's heat condition."""

    value: Given | None
    gradient: Given | None
    flux: Given | None
    transfer: Given | None
    ambient: Given | None
    radiation: Radiation | None


class Spread(NamedTuple):
    """The place of a `power`: a boundary, or the materials of these regions."""

    key: str
    boundary: str | None = None
    regions: tuple[str | None, ...] = ()


class Shorthands:
    """`size_of` gives the present size of a place. A region of None is the cells that no [region] table names."""

    def __init__(self, file: CaseFile, scope: Scope, dimension: int, size_of: Callable[[Spread], Expr]) -> None:
        self._file, self._scope, self._size_of = file, scope, size_of
        self._of_time = ("t",) * bool(file.time)
        self._of_place = (*self._of_time, *CURRENT[:dimension], *REFERENCE[:dimension])
        self._everywhere = (*self._of_place, "u")

    def _tables(self, region: str | None) -> list[tuple[str, MaterialTable]]:
        """Those that a material takes its keys from, with the first that has one counting."""
        own = [] if region is None else [(f"region.{region}", self._file.region[region])]
        return [*own, ("equation", self._file.equation)]

    def of_material(self, region: str | None, name: str) -> Given:
        resolve = {"diffusion": self._conductivity, "capacity": self._capacity, "source": self._source}.get(name)
        found = resolve(region) if resolve else self._inherited(region, name)
        return found or Given(f"equation.{name}", _DEFAULTS.get(name, 0.0))

    def _inherited(self, region: str | None, name: str) -> Given | None:
        return next(filter(None, (given(prefix, table, name) for prefix, table in self._tables(region))), None)

    def _property(self, region: str | None, name: str) -> Given | None:
        """A key beside a `material` overrides that property of it."""
        for prefix, table in self._tables(region):
            if own := given(prefix, table, name):
                return own
            if table.material is not None:
                return self._from_library(f"{prefix}.material", table.material, name)
        return None

    def _conductivity(self, region: str | None) -> Given:
        if found := self._property(region, "diffusion"):
            return found
        tables = (self._file.equation, *self._file.region.values())
        word = "diffusion" if any(table.diffusion is not None for table in tables) else "conductivity"
        place = "the cells that no region names have" if region is None else f"region.{region} has"
        cause = f", and {place} none" * bool(self._file.region)
        raise InputError(
            f"equation.{word}: this key or a `material` is required, unless each cell's region gives it{cause}."
        )

    def _capacity(self, region: str | None) -> Given | None:
        for prefix, table in self._tables(region):
            if own := given(prefix, table, "capacity", "density", "specific_heat"):
                return own
            if _has_factors(table):
                return self._product(region, prefix)
        self._check_default_capacity(region)
        return None

    def _product(self, region: str | None, prefix: str) -> Given:
        density, specific_heat = (self._property(region, name) for name in ("density", "specific_heat"))
        if density is None or specific_heat is None:
            has, lacks = ("density", "specific_heat")[:: 1 if density else -1]
            raise InputError(f"{prefix}: `{has}` needs a `{lacks}`, as their product is the heat capacity.")
        first, second = (self._scope.expression(*each, self._everywhere) for each in (density, specific_heat))
        if first.is_Number and first < 0:
            raise InputError(f"{density.key}: it is negative.")
        key = density.key if density.key == specific_heat.key else f"{density.key} × {specific_heat.word}"
        return Given(key, first * second)

    def _check_default_capacity(self, region: str | None) -> None:
        """A capacity of 1 suits a case without units. In one with real materials, it was forgotten."""
        file, (prefix, _) = self._file, self._tables(region)[0]
        velocity = self._inherited(region, "velocity")
        if file.time is None and velocity is None:
            return
        if any(map(_has_factors, file.region.values())):
            raise InputError(
                f"{prefix}: it needs a `material`, or a `density` and a `specific_heat`, as other regions have."
            )
        if self._conductivity(region).word == "conductivity" and file.units.length:
            warn(f"{prefix}: it has no `density` and `specific_heat`, so its heat capacity is 1 per volume.")

    def _source(self, region: str | None) -> Given | None:
        for prefix, table in self._tables(region):
            if own := given(prefix, table, "source", "power"):
                return own
            if table.power is not None:
                regions = self._file.region.items()
                heirs = (None, *(name for name, each in regions if each.source is None and each.power is None))
                return self._spread(
                    table.power, Spread(f"{prefix}.power", regions=heirs if prefix == "equation" else (region,))
                )
        return None

    def _spread(self, text: float | str, place: Spread) -> Given:
        total = self._scope.expression(place.key, text, (*self._of_time, "u"))
        return Given(place.key, total / self._size_of(place))

    def _from_library(self, key: str, text: str, name: str) -> Given:
        material, varies = self._library_entry(key, text)
        word = "conductivity" if name == "diffusion" else name
        if varies and word in material.tables:
            kelvin = U + number(self._to_kelvin(key, f'"{text}"'))
            return Given(key, curve_function(Curve(*material.tables[word]))(kelvin))
        return Given(key, number(getattr(material, word)))

    def _library_entry(self, key: str, text: str) -> tuple[LibraryMaterial, bool]:
        self._require_si(key, "a material from the library")
        with reading(key):
            return find_material(text)

    def table_margin(self, region: str | None) -> Given | None:
        """How far the temperature is inside the range of a material's tables, if any of them is in use."""
        for prefix, table in self._tables(region):
            if table.material is not None:
                material, varies = self._library_entry(key := f"{prefix}.material", table.material)
                in_use = (self._conductivity(region), self._property(region, "specific_heat"))
                if varies and any(each and each.key == key for each in in_use):
                    low, high = (end - self._to_kelvin(key, "it") for end in material.span)
                    return Given(key, call("min", U - number(low), number(high) - U))
        return None

    def _require_si(self, key: str, what: str) -> None:
        units, temperature = self._file.units, temperature_unit(self._file)
        others = [units.length] * (units.length.strip().casefold() not in ("", *_METRES))
        others += [units.time] * bool(units.time and seconds_in(units.time) != 1)
        others += [temperature] * bool(temperature and temperature_scale(temperature) not in TO_KELVIN)
        if others:
            raise InputError(
                f"{key}: {what} needs metres, seconds, and K or °C, but [units] has {' and '.join(others)}. "
                "Nothing in a case is converted."
            )

    def _to_kelvin(self, key: str, what: str) -> float:
        if (scale := temperature_scale(temperature_unit(self._file))) not in TO_KELVIN:
            raise InputError(f'{key}: {what} needs absolute temperatures. Set units.temperature to "K" or "°C".')
        return TO_KELVIN[scale]

    def radiation_offset(self, key: str) -> float:
        """What makes a temperature absolute."""
        self._require_si(key, "radiation")
        return self._to_kelvin(key, "radiation")

    def of_boundary(self, name: str) -> Condition:
        prefix, table = f"boundary.{name}", self._file.boundary[name]
        value, gradient, transfer, ambient = (
            given(prefix, table, each) for each in ("value", "gradient", "transfer", "ambient")
        )
        flux = given(prefix, table, "flux", "power")
        if table.power is not None:
            flux = self._spread(table.power, Spread(f"{prefix}.power", boundary=name))
        is_surface = any(name in each.surfaces for each in self._file.enclosure.values())
        radiation = None if is_surface else self._radiation(name, ambient)
        words = [each.word for each in (value, gradient, flux, transfer, radiation and radiation.emissivity) if each]
        if len(words) > 1 and (value or gradient):
            raise InputError(f"{prefix}: `{words[0]}` and `{words[1]}` exclude each other.")
        if transfer and not ambient:
            raise InputError(f"{prefix}: `{transfer.word}` and `ambient` go together; give both or neither.")
        if ambient and not transfer and (not radiation or table.surroundings is not None):
            raise InputError(f"{prefix}: `convection` (or `transfer`) and `ambient` go together; give both or neither.")
        return Condition(value, gradient, flux, transfer, ambient, radiation)

    def _radiation(self, name: str, ambient: Given | None) -> Radiation | None:
        prefix, table = f"boundary.{name}", self._file.boundary[name]
        emissivity, surroundings = given(prefix, table, "emissivity"), given(prefix, table, "surroundings")
        if emissivity is None:
            if surroundings:
                raise InputError(f"{prefix}: `surroundings` needs an `emissivity`.")
            return None
        if not (surroundings := surroundings or ambient):
            raise InputError(
                f"{prefix}: `emissivity` needs the temperature that it radiates to: `surroundings` or `ambient`."
            )
        return self.radiation_to(surroundings, emissivity)

    def radiation_to(self, surroundings: Given | None, emissivity: Given) -> Radiation:
        """With no surroundings, it is to absolute zero."""
        offset = number(self.radiation_offset(emissivity.key))
        surroundings = surroundings or Given(emissivity.key, -offset)
        share = self._scope.expression(*emissivity, self._everywhere)
        absolute = (partner := self._scope.expression(*surroundings, self._of_place)) + offset
        with reading(emissivity.key):
            flux = share * STEFAN_BOLTZMANN * (power(absolute, number(4)) - (U + offset) ** 4)
        return Radiation(Given(emissivity.key, share), Given(surroundings.key, absolute), flux, partner)


def has_heat_condition(file: CaseFile, name: str) -> bool:
    table = file.boundary[name]
    keys = table.model_fields_set - {"where", "between", "displacement", "skin"}
    return any(getattr(table, key) is not None for key in keys) or any(c.wall == name for c in file.channel.values())


def _has_factors(table: MaterialTable) -> bool:
    return any(each is not None for each in (table.material, table.density, table.specific_heat))
