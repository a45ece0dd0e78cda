"""A quantity that a case wants from a table: which header names it, and its values in the case's unit."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import tell
from ale_heat.tables import units
from ale_heat.tables.headers import has_word, split_suffix, stem_of

_DIFFERENCE_WORDS = (
    *("delta", "dt", "diff", "difference", "differential", "rise", "drop", "swing", "amplitude", "offset"),
    *("excess", "margin", "superheat", "subcooling", "overtemperature"),
)


@dataclass(frozen=True)
class Quantity:
    """`headers` are the names that its column may have, the preferred first. `missing` are codes for no value.

    `is_difference` says whether a temperature is a difference of two, where the case knows that.
    """

    name: str
    headers: tuple[str, ...]
    unit: str = ""
    limits: tuple[float, float] | None = None
    missing: tuple[float | str, ...] = ()
    is_difference: bool | None = None


@functools.lru_cache(maxsize=4096)
def match(header: str, quantity: Quantity) -> tuple[int, int] | None:
    """How well a header names it: first by which of its names; then exactly, with a unit, or in another case."""
    (before, suffix), stem = split_suffix(header), stem_of(header)
    for preference, name in enumerate(quantity.headers):
        if name in (header, stem):
            return -preference, 2 + (name == header)
        if _folded(name) == _folded(stem) and stem != "t":
            return -preference, 0
        if suffix and quantity.unit and _folded(name) == _folded(before) and units.conversion(suffix, quantity.unit):
            return -preference, int(name == before)
    return None


def _folded(name: str) -> str:
    return re.sub(r"[ _-]+", " ", name.casefold())


def suffix_unit(header: str, quantity: Quantity) -> list[str]:
    """The unit in a header such as heat_kW, unless that suffix is a part of the name."""
    suffix, names = split_suffix(header)[1], map(_folded, quantity.headers)
    return [suffix] if suffix and _folded(stem_of(header)) not in names else []


def fitting_unit(given: Sequence[str], wanted: str) -> tuple[str, units.Conversion] | None:
    """The first of a column's possible units that can be converted. The W of "W m-2" is none."""
    for at, each in enumerate(given):
        is_part = any(whole.startswith(each) and units.is_unit(whole) for whole in given[:at])
        if not is_part and (found := units.conversion(each, wanted)):
            return each, found
    return None


def unit_mismatch(given: Sequence[str], wanted: str) -> str:
    """Why none can."""
    known = next(filter(units.is_unit, given), None)
    if known is None:
        return f"its unit {given[0]!r} is not known, and the case has it in {wanted}"
    cause = "which measures something else" if units.is_unit(wanted) else "which is not known"
    return f"it is in {known}, and the case has it in {wanted}, {cause}"


def converted(values: Floats, quantity: Quantity, header: str, given: str, source: object) -> Floats:
    """`given` is a unit that fits. A note says what was done."""
    conversion = units.conversion(given, quantity.unit)
    assert conversion is not None
    if conversion == units.Conversion():
        return values
    scaled, remark = conversion.factor * values, ""
    if conversion.offset:
        is_difference = _is_difference(scaled, conversion.offset, quantity, header, given)
        scaled, remark = scaled + conversion.offset * (not is_difference), ", as a difference" * is_difference
    tell(f"{source}: {quantity.name} is converted from {given} to {quantity.unit}{remark}.")
    return scaled


def _is_difference(scaled: Floats, offset: float, quantity: Quantity, header: str, given: str) -> bool:
    """By a Δ in either unit; else by the only reading that is near its range; else by its name; else by the case."""
    if units.marks_difference(given) or units.marks_difference(quantity.unit):
        return True
    if quantity.limits is not None and not np.isnan(scaled).all():
        (low, high), usual = quantity.limits, float(np.nanmedian(scaled))
        near = [2 * low - high <= each <= 2 * high - low for each in (usual, usual + offset)]
        if near[0] != near[1]:
            return near[0]
    if quantity.is_difference is False:
        return False
    names = (re.sub(r"\bd_?T", "delta ", each) for each in (quantity.name, stem_of(header)))
    return bool(quantity.is_difference) or any(has_word(each, _DIFFERENCE_WORDS) for each in names)
