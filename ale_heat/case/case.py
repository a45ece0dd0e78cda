"""A case, checked and reduced to data: the terms of its weak form as formulas, on a mesh."""

import math
import numbers
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.curve import Curve
from ale_heat.base.errors import InputError, describe, unknown
from ale_heat.case.formula import INPUT, RATE, REFERENCE, SIGNAL, Formula
from ale_heat.case.inputs import Input, Signal
from ale_heat.case.symmetry import Symmetry, axis_facets
from ale_heat.mesh.mesh import Mesh

Integrand = Literal["product", "diffusion", "transport", "load"]
# The axes by which the test function is differentiated, and the trial function.
Derivatives = tuple[tuple[int, ...], tuple[int, ...]]
OutputKind = Literal["material_point", "point", "mean", "integral", "heat_flow", "max", "min", "size", "expression"]
OverTime = Literal["max", "min", "mean", "integral"]

# The operators of the weak form, each with its integrand. Each is reduced by itself, because
# their entries differ in size by powers of the mesh width.
MATRICES: dict[str, Integrand] = {
    "mass": "product",
    "diffusion": "diffusion",
    "transport": "transport",
    "reaction": "product",
    "transfer": "product",
}
LOADS: dict[str, Integrand] = {"source": "load", "flux": "load"}


@dataclass(frozen=True)
class Parameter:
    default: float
    low: float
    high: float
    log: bool

    def at(self, share: float) -> float:
        """The value that lies this share of the way through the range, on its scale."""
        value = self.low * (self.high / self.low) ** share if self.log else self.low + (self.high - self.low) * share
        return min(max(value, self.low), self.high)

    def share(self, value: float) -> float:
        if self.log and value / self.low > 0:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Place:
    """A region or, `on_facets`, a boundary; with no name, the whole domain or exterior."""

    name: str | None
    on_facets: bool


@dataclass(frozen=True)
class Site:
    """A material's cells; with `boundary`, their facets in that boundary; with `within`, also in that group.

    Or else an output's `place`, whatever its materials.
    """

    material: int
    boundary: int | None = None
    within: str | None = None
    place: Place | None = None

    @property
    def on_facets(self) -> bool:
        return self.place.on_facets if self.place else self.boundary is not None


@dataclass(frozen=True)
class Term:
    """One integral. It has a coefficient for each of its `derivatives`; or else its operator's integrand has one,
    and that of transport one per axis."""

    site: Site
    coefficients: tuple[Formula, ...]
    derivatives: tuple[Derivatives, ...] = ()
    # Its matrix is diagonal.
    lumped: bool = False
    # A reaction that stands for heat carried by a flow that spreads.
    carries: bool = False


@dataclass(frozen=True)
class Operator:
    integrand: Integrand
    terms: tuple[Term, ...]

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(c.names for term in self.terms for c in term.coefficients))

    @cached_property
    def nonlinear(self) -> bool:
        return any(c.nonlinear for term in self.terms for c in term.coefficients)

    @property
    def symmetric(self) -> bool:
        return self.integrand == "diffusion" or (self.integrand == "product" and self.plain_terms == self.terms)

    @property
    def plain_terms(self) -> tuple[Term, ...]:
        """Without those of upwinding, which add up to no heat."""
        return tuple(term for term in self.terms if not term.derivatives)

    @cached_property
    def timed(self) -> bool:
        return any(c.timed for term in self.terms for c in term.coefficients)


@dataclass(frozen=True)
class Coefficient:
    """A coefficient as the user wrote it, kept to check its values and to name its key."""

    key: str
    site: Site
    formula: Formula
    # The derivative by u, of a coefficient that is interpolated from its nodal values.
    slope: Formula | None = None

    @property
    def role(self) -> str:
        """The key's last word; `coupling` for an entry off a diffusion matrix's diagonal."""
        role, *places = self.key.rpartition(".")[2].split("[")
        return "coupling" if len(set(places)) > 1 else role


@dataclass(frozen=True)
class Enthalpy:
    """The integral from `anchor` of a function of u and parameters. Two operators act on its nodal values."""

    function: Formula
    key: str
    anchor: Formula
    # Of a latent heat, the width of its range. Its enthalpy is the liquid share.
    width: Formula | None


@dataclass(frozen=True)
class AxisMotion:
    """A prescribed position or displacement along one axis, and its time derivative."""

    value: Formula
    rate: Formula


@dataclass(frozen=True)
class Boundary:
    """`displacement` has None for an axis along which the boundary slides."""

    name: str
    thermal: bool
    value: Formula | None
    displacement: tuple[AxisMotion | None, ...] | None


@dataclass(frozen=True)
class Output:
    """`place` is a region or, `on_facets`, a boundary; None is the whole domain or exterior."""

    kind: OutputKind
    point: tuple[float, ...] = ()
    place: str | None = None
    on_facets: bool = False
    # Of an expression: as written; and, if it is summed over time, in terms of the inputs' means over a step.
    formula: Formula | None = None
    over_step: Formula | None = None
    over_time: OverTime | None = None
    since: Formula | None = None
    unit: str = ""
    tol: float | None = None


@dataclass(frozen=True)
class Units:
    """Labels alone. `names` has those of the parameters and inputs."""

    u: str = ""
    length: str = ""
    time: str = ""
    names: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Time:
    start: Formula
    end: Formula
    steps: int
    scheme: Literal["bdf1", "bdf2"]
    periodic: bool = False


@dataclass(frozen=True)
class Solver:
    project: bool
    newton: bool
    tolerance: float
    iterations: int | None
    petsc: dict[str, str]
    stabilize: bool = False
    lumped: bool = False


@dataclass(frozen=True)
class Grid:
    """What a generated mesh was made from."""

    bounds: tuple[tuple[float, float], ...]
    counts: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """Made by `load_case`. Only `title`, `parameters`, `constants` and `inputs` are for users."""

    title: str
    parameters: dict[str, Parameter]
    constants: dict[str, float]
    built_in: tuple[str, ...]
    mesh: Mesh
    grid: Grid | None
    degree: Literal[1, 2]
    motion: tuple[AxisMotion | None, ...]
    # The region of each material; None is the cells that no [region] table names.
    materials: tuple[str | None, ...]
    boundaries: tuple[Boundary, ...]
    operators: dict[str, Operator]
    coefficients: tuple[Coefficient, ...]
    # Coefficients that are interpolated from their nodal values, by the name that terms use.
    nodal: dict[str, Coefficient]
    initial: Formula | None
    # The exact solution, then its gradient.
    exact: tuple[Formula, ...]
    time: Time | None
    solver: Solver
    outputs: dict[str, Output]
    # The tables as written, so that a model file can say what it was trained on.
    tables: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Input] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    signals: tuple[Signal, ...] = ()
    symmetry: Symmetry | None = None
    enthalpies: tuple[Enthalpy, ...] = ()
    units: Units = field(default_factory=Units)

    def __repr__(self) -> str:
        return f"<Case {self.title!r}: {self.mesh.dimension}D, {len(self.mesh.cells):,} cells, P{self.degree}>"

    @cached_property
    def nonlinear(self) -> bool:
        return bool(self.enthalpies) or any(self.operators[name].nonlinear for name in self.equation)

    @property
    def periodic(self) -> bool:
        return self.time is not None and self.time.periodic

    def on_enthalpy(self, index: int) -> dict[str, str]:
        """The names of an enthalpy's `mass` and `transport`, as far as it has them."""
        names = {role: f"enthalpy.{index}.{role}" for role in ("mass", "transport")}
        return {role: name for role, name in names.items() if name in self.operators}

    @property
    def unconverged_newton(self) -> bool:
        return self.nonlinear and self.solver.newton and self.solver.iterations is not None

    @cached_property
    def equation(self) -> tuple[str, ...]:
        """The operators that make up the equation; others act on enthalpies, or serve outputs and the first field."""
        return tuple(name for name in (*MATRICES, *LOADS) if name in self.operators)

    @cached_property
    def displaced(self) -> bool:
        return any(boundary.displacement for boundary in self.boundaries)

    @cached_property
    def axis_motions(self) -> list[list[AxisMotion]]:
        """For each axis, all that moves the mesh along it."""
        tables = [self.motion, *(b.displacement for b in self.boundaries if b.displacement)]
        return [[each for each in column if each] for column in zip(*tables, strict=True)]

    @cached_property
    def moving_axes(self) -> list[int]:
        """The axes along which the mesh has a velocity."""
        return [axis for axis, axis_motions in enumerate(self.axis_motions) if any(c.value.timed for c in axis_motions)]

    @cached_property
    def motion_names(self) -> frozenset[str]:
        """The parameters and the time, as far as the mesh's position depends on them."""
        used = frozenset().union(*(axis_motion.value.names for axis in self.axis_motions for axis_motion in axis))
        return used - set(REFERENCE)

    @cached_property
    def timed_names(self) -> tuple[str, ...]:
        """What each step is given, beside its time."""
        signals = (f"{SIGNAL}{index}" for index in range(len(self.signals)))
        return (*(kind + name for kind in (INPUT, RATE) for name in self.inputs), *signals)

    @cached_property
    def switches_order(self) -> bool:
        """Whether a step of BDF-1 may come between those of BDF-2."""
        return self.time is not None and self.time.scheme == "bdf2" and any(s.use == "load" for s in self.signals)

    def weighted(self, output: str) -> str | None:
        """The operator that holds an output's weights at the nodes, if it has one."""
        return name if (name := f"outputs.{output}.weight") in self.operators else None

    def values(self, given: Mapping[str, float] | None, frozen: tuple[str, ...] = ()) -> dict[str, float]:
        """Every parameter and constant: as given, or else its default."""
        values = {name: parameter.default for name, parameter in self.parameters.items()} | self.constants
        if given is not None and not hasattr(given, "items"):
            raise InputError(f"Parameters are a mapping from names to numbers, not {type(given).__name__}.")
        for spelling, value in ({} if given is None else given).items():
            name = unicodedata.normalize("NFC", str(spelling))
            if name not in values:
                raise InputError(unknown("parameter", name, [*values, *self.inputs]))
            if name in frozen and value != values[name]:
                raise InputError(
                    f"{name!r} is a constant, fixed at {values[name]:g} when this model was built. "
                    "To change it, load the case or train again with the new value, or with a range."
                )
            values[name] = finite_number(name, value)
        for item in self.enthalpies:
            if item.width is not None and not item.width.number(values) > 0:
                raise InputError(f"{item.key}.range: the solidus must be below the liquidus{describe(values)}.")
        return values

    @staticmethod
    def named(given: Mapping[str, float] | None) -> list[str]:
        """The names of given values, as `values` spells them."""
        return [unicodedata.normalize("NFC", str(spelling)) for spelling in given or ()]

    def trained_values(self, given: Mapping[str, float] | None) -> dict[str, float]:
        """As `values`, for a model in which the constants are fixed."""
        return self.values(given, frozen=tuple(self.constants))

    def times(self, values: Mapping[str, float], steps: int | None = None, end: float | None = None) -> Floats:
        """Another `end` keeps Δt, unless `steps` is given; or shortens it a little, so that the steps end there."""
        if self.time is None:
            for name in (name for name, given in (("steps", steps), ("end", end)) if given is not None):
                raise InputError(f"{name}: this case is steady, so it has no time steps.")
            return np.zeros(1)
        start, own_end = self.interval(values)
        end = own_end if end is None else finite_number("end", end)
        if not start < end:
            raise InputError(f"end ({end:g}) must be after time.start ({start:g}).")
        if steps is None:
            count = self.time.steps * ((end - start) / (own_end - start))
            if count > limits.STEPS:
                raise InputError(f"end: that takes {count:,.0f} steps, and the limit is {limits.STEPS:,}. Give steps.")
            steps = max(math.ceil(count - 1e-6), 1)
        else:
            steps = limits.whole_number("steps", steps, 1, limits.STEPS)
        times = start + np.arange(steps + 1) * ((end - start) / steps)
        times[-1] = end
        return times

    def interval(self, values: Mapping[str, float]) -> tuple[float, float]:
        assert self.time is not None
        start, end = self.time.start.number(values), self.time.end.number(values)
        if not (math.isfinite(end - start) and start < end):
            raise InputError(f"time.end ({end:g}) must be finite and after time.start ({start:g}){describe(values)}.")
        return start, end

    def outside(self, values: Mapping[str, float]) -> list[str]:
        """The parameters that are outside their ranges."""
        return [name for name, each in self.parameters.items() if not each.low <= values[name] <= each.high]

    def from_unit(self, point: Floats) -> dict[str, float]:
        """The parameters at a point of the unit cube."""
        return {name: each.at(float(s)) for (name, each), s in zip(self.parameters.items(), point, strict=True)}

    def to_unit(self, values: Mapping[str, float]) -> Floats:
        return np.array([each.share(values[name]) for name, each in self.parameters.items()])

    @cached_property
    def material_of(self) -> Ints:
        return materials_of_cells(self.mesh, self.materials)

    @cached_property
    def axis(self) -> Ints:
        """The facets on the axis of symmetry."""
        return axis_facets(self.mesh, self.symmetry)

    @cached_property
    def named_facets(self) -> list[Ints]:
        return named_facets(self.mesh, self.boundaries, self.axis)

    @cached_property
    def facets(self) -> list[Ints]:
        """The facets on which each boundary's heat condition holds."""
        return boundary_facets(self.mesh, self.boundaries, self.axis)

    def value_facets(self) -> Ints:
        """The facets of all `value` boundaries."""
        valued = [facets for boundary, facets in zip(self.boundaries, self.facets, strict=True) if boundary.value]
        return np.concatenate([np.zeros(0, dtype=int), *valued])

    def entities(self, site: Site) -> Ints:
        """The cells of a site, or its facets if it is on a boundary."""
        if site.place:
            return place_entities(self.mesh, site.place, self.axis)
        return site_entities(self.mesh, self.material_of, self.facets, site)

    def place(self, output: Output) -> Ints:
        """The cells or facets that an output integrates over."""
        return place_entities(self.mesh, Place(output.place, output.on_facets), self.axis)


def finite_number(name: str, value: object) -> float:
    if type(value) is float and -1.7e308 < value < 1.7e308:  # the test for a real number below is slow
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not -1.7e308 < cast(float, value) < 1.7e308:
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def materials_of_cells(mesh: Mesh, materials: tuple[str | None, ...]) -> Ints:
    """Where regions overlap, the later one wins."""
    material_of = np.zeros(len(mesh.cells), dtype=np.int32)
    for index, name in enumerate(materials):
        material_of[slice(None) if name is None else mesh.regions[name]] = index
    return material_of


def place_entities(mesh: Mesh, place: Place, axis: Ints) -> Ints:
    if place.name is not None:
        return (mesh.boundaries if place.on_facets else mesh.regions)[place.name]
    return mesh.exterior[~np.isin(mesh.exterior, axis)] if place.on_facets else np.arange(len(mesh.cells))


def named_facets(mesh: Mesh, boundaries: tuple[Boundary, ...], axis: Ints) -> list[Ints]:
    """The facets that each table names; for `all`, those that no other does, and that are not on the axis."""
    named = [mesh.boundaries[boundary.name] for boundary in boundaries if boundary.name != "all"]
    named += [axis] * bool(len(axis))
    rest = np.setdiff1d(mesh.exterior, np.concatenate(named)) if named else mesh.exterior
    return [rest if boundary.name == "all" else mesh.boundaries[boundary.name] for boundary in boundaries]


def boundary_facets(mesh: Mesh, boundaries: tuple[Boundary, ...], axis: Ints) -> list[Ints]:
    """Where groups overlap, the later heat condition wins."""
    facets, taken = named_facets(mesh, boundaries, axis), np.zeros(0, dtype=np.int64)
    for index in reversed(range(len(boundaries))):
        facets[index] = np.setdiff1d(facets[index], taken)
        if boundaries[index].thermal:
            taken = np.union1d(taken, facets[index])
    return facets


def site_entities(mesh: Mesh, material_of: Ints, facets: list[Ints], site: Site) -> Ints:
    if site.boundary is None:
        return np.flatnonzero(material_of == site.material)
    chosen = facets[site.boundary]
    if site.within is not None:
        chosen = np.intersect1d(chosen, mesh.boundaries[site.within])
    return chosen[material_of[mesh.split(chosen)[0]] == site.material]
