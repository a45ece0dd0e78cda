"""The tables and keys of a case file."""

import math
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from ale_heat.base import limits
from ale_heat.base.errors import InputError
from ale_heat.case.parts import LUMPED_KINDS, OutputKind, OverTime
from ale_heat.case.suggestions import unknown_key


def _expression(value: object) -> float | str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("expected a number, or an expression in quotes")
    if not abs(value) < 1.7e308:
        raise ValueError("expected a finite number")
    return float(value)


def _code(value: object) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("expected a number, or a text in quotes")
    return _expression(value)


def _tensor(value: object, depth: int = 0) -> object:
    """An expression, a list of them, or a list of rows."""
    return [_tensor(each, depth + 1) for each in value] if isinstance(value, list) and depth < 2 else _expression(value)


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _parameter(value: object) -> object:
    if isinstance(value, str):
        raise ValueError("expected a number or a table; an expression goes in [definitions]")
    return value if isinstance(value, dict) else {"default": value}


def _input(value: object) -> object:
    return value if isinstance(value, dict) else {"default": value}


def _curve(value: object) -> object:
    return value if isinstance(value, dict) else {"points": value}


def _group_name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("expected a group's name or number")
    return str(value)


def _place(value: object) -> object:
    return value if isinstance(value, dict) else {"name": _group_name(value)}


def _flow(value: object) -> object:
    return {"between": value} if isinstance(value, list) else _place(value)


def _two_regions(value: object) -> tuple[str, str]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("expected the names of two regions")
    return _group_name(value[0]), _group_name(value[1])


def _two(what: str) -> Callable[[object], object]:
    def checked(value: object) -> object:
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError(f"expected {what}")
        return value

    return checked


def _component(value: object) -> int:
    if value in ("x", "y", "z"):
        return "xyz".index(value)
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise ValueError('expected "x", "y", "z", or a position counted from 0')
    return value


TwoRegions = Annotated[tuple[str, str], PlainValidator(_two_regions)]
Expression = Annotated[float | str, PlainValidator(_expression)]
Code = Annotated[float | str, PlainValidator(_code)]
Vector = Annotated[list[Expression], BeforeValidator(_as_list)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
GroupName = Annotated[str, PlainValidator(_group_name)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class ParameterTable(Table):
    default: Number
    range: Pair | None = None
    scale: Literal["linear", "log"] = "linear"
    unit: str = ""


class InputTable(Table):
    default: Expression | None = None
    file: str | None = None
    column: str | None = None
    time_column: str | None = None
    missing: Annotated[list[Code], BeforeValidator(_as_list)] = []
    hold: bool = False
    range: Pair | None = None
    rate: Annotated[Number, Field(gt=0)] | None = None
    unit: str = ""


class CurveTable(Table):
    points: list[Pair] | None = None
    file: str | None = None
    column: str | None = None


class FieldTable(Table):
    file: str
    column: str | None = None
    component: Annotated[int | str, PlainValidator(_component)] | None = None
    scale: Expression | None = None
    unit: str = ""


class LayerTable(Table):
    name: GroupName
    thickness: Expression
    cells: Annotated[int, Field(ge=1, le=limits.CELLS)]
    growth: Annotated[Number, Field(gt=0)] = 1.0


class UnitsTable(Table):
    temperature: str = ""
    u: str = ""
    length: str = ""
    time: str = ""


class MeshTable(Table):
    bounds: list[Annotated[list[Expression], Field(min_length=2, max_length=2)]] | None = None
    cells: Annotated[list[Annotated[int, Field(ge=1)]], BeforeValidator(_as_list)] | None = None
    layers: list[LayerTable] | None = None
    start: Expression = 0.0
    file: str | None = None
    facets: str | None = None
    scale: Expression = 1.0
    merge: bool = False
    symmetry: Literal["about-x", "about-y", "cylinder", "sphere"] | None = None
    degree: Annotated[int, Field(ge=1, le=2)] = 1


class MotionTable(Table):
    x: Expression | None = None
    y: Expression | None = None
    z: Expression | None = None


class LatentTable(Table):
    heat: Expression
    range: Annotated[list[Expression], Field(min_length=2, max_length=2)] | None = None


class MaterialTable(Table):
    material: str | None = None
    conductivity: Annotated[Any, PlainValidator(_tensor)] = None
    density: Expression | None = None
    specific_heat: Expression | None = None
    power: Expression | None = None
    initial: Expression | None = None
    capacity: Expression | None = None
    diffusion: Annotated[Any, PlainValidator(_tensor)] = None
    reaction: Expression | None = None
    source: Expression | None = None
    velocity: Vector | None = None
    latent: LatentTable | None = None


class RegionTable(MaterialTable):
    where: str | None = None
    motion: MotionTable | None = None
    void: bool = False


class SkinTable(MaterialTable):
    thickness: Expression


class EquationTable(MaterialTable):
    conservative: bool = False
    exact: Expression | None = None


class BoundaryTable(Table):
    temperature: Expression | None = None
    heat_flux: Expression | None = None
    power: Expression | None = None
    convection: Expression | None = None
    emissivity: Expression | None = None
    surroundings: Expression | None = None
    between: TwoRegions | None = None
    value: Expression | None = None
    gradient: Expression | None = None
    flux: Expression | None = None
    transfer: Expression | None = None
    ambient: Expression | None = None
    displacement: Vector | None = None
    skin: SkinTable | None = None
    where: str | None = None


class TimeTable(Table):
    start: Expression = 0.0
    end: Expression
    steps: Annotated[int, Field(ge=1, le=limits.STEPS)]
    scheme: Literal["bdf1", "bdf2"] = "bdf2"
    periodic: bool = False
    first: Expression | None = None
    tol: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    origin: str | None = None


class SolverTable(Table):
    initial: Literal["interpolate", "project"] = "interpolate"
    nonlinear: Literal["newton", "picard"] = "newton"
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 1e-9
    iterations: Annotated[int, Field(ge=1, le=1000)] | None = None
    nodal_coefficients: bool = False
    stabilize: bool = False
    lumped: bool = False
    petsc: dict[str, Any] = {}


class PlaceTable(Table):
    name: GroupName | None = None
    region: GroupName | None = None
    boundary: GroupName | None = None


Place = Annotated[PlaceTable, BeforeValidator(_place)]


class FlowTable(PlaceTable):
    between: TwoRegions | None = None
    radiation: GroupName | None = None


class EnclosureTable(Table):
    surfaces: Annotated[list[GroupName], BeforeValidator(_as_list)]
    surroundings: Expression | None = None
    mirrors: Annotated[list[GroupName], BeforeValidator(_as_list)] = []
    patches: Annotated[int, Field(ge=1, le=limits.PATCHES)] | None = None
    rays: Annotated[int, Field(ge=64, le=limits.RAYS)] | None = None


class ContactTable(Table):
    between: Annotated[list[Place], BeforeValidator(_two("the names of two regions or two boundaries"))]
    conductance: Expression | None = None
    resistance: Expression | None = None
    reach: Expression = 0.0
    heat_flux: Expression | None = None
    power: Expression | None = None
    share: Expression = 0.5
    emissivity: Annotated[list[Expression], BeforeValidator(_two("the emissivities of both faces"))] | None = None


OUTPUT_KINDS: tuple[OutputKind, ...] = tuple(kind for kind in typing.get_args(OutputKind) if kind not in LUMPED_KINDS)


class OutputTable(Table):
    material_point: Vector | None = None
    point: Vector | None = None
    mean: Place | None = None
    integral: Place | None = None
    heat_flow: Annotated[FlowTable, BeforeValidator(_flow)] | None = None
    max: Place | None = None
    min: Place | None = None
    size: Place | None = None
    expression: Expression | None = None
    when: str | None = None
    of: Expression | None = None
    where: str | None = None
    weight: Expression | None = None
    over_time: OverTime | None = None
    since: Expression | None = None
    column: str | None = None
    unit: str = ""
    tol: Annotated[Number, Field(gt=0)] | None = None


class LumpedTable(Table):
    initial: Expression | None = None
    column: str | None = None
    unit: str = ""
    tol: Annotated[Number, Field(gt=0)] | None = None


class StateTable(LumpedTable):
    rate: Expression | None = None
    on: str | None = None
    off: str | None = None


class NodeTable(LumpedTable):
    capacity: Expression = 0.0
    power: Expression = 0.0


class ChannelTable(LumpedTable):
    wall: GroupName
    path: list[Vector]
    flow: Expression
    inlet: Expression
    convection: Expression
    capacity: Expression = 0.0
    cells: Annotated[int, Field(ge=1, le=limits.CHANNEL_CELLS)] = 16


class CaseFile(Table):
    title: str = ""
    parameters: dict[str, Annotated[ParameterTable, BeforeValidator(_parameter)]] = {}
    units: UnitsTable = UnitsTable()
    inputs: dict[str, Annotated[InputTable, BeforeValidator(_input)]] = {}
    curves: dict[str, Annotated[CurveTable, BeforeValidator(_curve)]] = {}
    fields: dict[str, FieldTable] = {}
    definitions: dict[str, Expression] = {}
    mesh: MeshTable
    motion: MotionTable = MotionTable()
    equation: EquationTable = EquationTable()
    region: dict[str, RegionTable] = {}
    boundary: dict[str, BoundaryTable] = {}
    contact: dict[str, ContactTable] = {}
    enclosure: dict[str, EnclosureTable] = {}
    states: dict[str, StateTable] = {}
    node: dict[str, NodeTable] = {}
    channel: dict[str, ChannelTable] = {}
    time: TimeTable | None = None
    solver: SolverTable = SolverTable()
    outputs: dict[str, OutputTable] = {}


def check_tables(tables: dict[str, Any]) -> CaseFile:
    try:
        return CaseFile.model_validate(tables)
    except ValidationError as error:
        # A mistyped key also shows as a missing one: the typo is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    location = first["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if first["type"] == "extra_forbidden":
        homes: dict[str, type[Table]] = {
            "[equation] or a [region.NAME]": MaterialTable,
            "a [boundary.NAME]": BoundaryTable,
            "[time]": TimeTable,
        }
        others = {place: list(table.model_fields) for place, table in homes.items()}
        raise InputError(f"{key}: {unknown_key(str(location[-1]), _keys_at(location[:-1]), others)}")
    if first["type"] == "missing":
        raise InputError(f"{key}: this key is required.")
    found, pair = first["input"], "expected [argument, value]" if location[0] == "curves" else "expected [low, high]"
    problems = {
        "model_type": "expected a table",
        "dict_type": "expected a table",
        "too_short": pair,
        "too_long": pair,
        "less_than_equal": f"the limit is {first.get('ctx', {}).get('le', math.nan):,}",
    }
    problem = problems.get(first["type"]) or first["msg"].removeprefix("Value error, ")
    raise InputError(f"{key}: {problem.replace('Input should be', 'expected')}; found {repr(found)[:80]}.")


def _keys_at(location: tuple[int | str, ...]) -> list[str]:
    table: Any = CaseFile
    for part in location:
        is_table = isinstance(table, type) and issubclass(table, Table)
        table = table.model_fields[part].annotation if is_table else typing.get_args(table)[-1]
        while typing.get_origin(table) in (Annotated, typing.Union, types.UnionType):
            table = typing.get_args(table)[0]
    return list(table.model_fields)
