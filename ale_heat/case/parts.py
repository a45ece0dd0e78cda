"""What a case is made of, as plain data."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from ale_heat.base.arrays import Floats
from ale_heat.case.kinds import Role
from ale_heat.case.mesh_velocity import step_velocity
from ale_heat.expressions.formula import Formula

# The axes by which the test function is differentiated, and the trial function.
Derivatives = tuple[tuple[int, ...], tuple[int, ...]]
# What a contact's term takes of a function: its value on the term's own face, that across the contact, the own less the
# other; or on the own face, its derivative along an axis.
Trace = Literal["own", "across", "jump", 0, 1, 2]
OutputKind = Literal[
    "material_point", "point", "mean", "integral", "heat_flow", "max", "min", "size", "expression", "when",
    "state", "switch", "node",
]  # fmt: skip
# The outputs that the feedback loop's own tables give. A channel's outlet counts as a node.
LUMPED_KINDS = ("state", "switch", "node")
# The keys that have two spellings.
ENGINEERS_WORDS = {
    "u": "temperature",
    "diffusion": "conductivity",
    "value": "temperature",
    "flux": "heat_flux",
    "transfer": "convection",
}
OverTime = Literal["max", "min", "mean", "integral"]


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
class Stretch:
    """A part of a path, between two distances along it. A facet belongs to the place that is nearest to its centre."""

    path: tuple[tuple[float, ...], ...]
    start: float
    stop: float


@dataclass(frozen=True)
class Coordinate:
    """One of the numbers that a sliding contact or an enclosure's shape follows, such as a stroke or an angle."""

    formula: Formula
    is_angle: bool


@dataclass(frozen=True)
class Contact:
    """Two faces that exchange heat where they are within `reach`. A region of None is all that the other leaves.

    `placement` is where the vertices are at the start, along each axis. Unless it `slides`, the contact keeps the
    pieces that it has there, within `first_reach`. One that `opens` has a gap that changes, and is the same everywhere.

    One that slides has the `position` of its faces' cells along each axis, in terms of its `coordinates`. Its `biot`
    number is about its largest conductance, or Nitsche's penalty, over its cells' conductivity per height.
    """

    name: str
    between: tuple[Place, ...]
    reach: float
    placement: tuple[Formula, ...]
    first_reach: float
    slides: bool = False
    opens: bool = False
    coordinates: tuple[Coordinate, ...] = ()
    position: tuple[Formula, ...] = ()
    biot: float = 0.0

    @property
    def key(self) -> str:
        return f"contact.{self.name}"


@dataclass(frozen=True)
class Enclosure:
    """Boundaries that radiate to each other. `surfaces` are their indices. `patches` and `rays` may be the defaults.

    Its shape follows its `coordinates`, whose `spans` are the least, the first and the largest value that is expected.
    `position` has the case's `axis_motions` in terms of them.
    """

    name: str
    surfaces: tuple[int, ...]
    mirrors: tuple[str, ...]
    is_open: bool
    patches: int | None
    rays: int | None
    coordinates: tuple[Coordinate, ...] = ()
    spans: tuple[tuple[float, ...], ...] = ()
    position: tuple[tuple[Formula, ...], ...] = ()

    @property
    def key(self) -> str:
        return f"enclosure.{self.name}"


@dataclass(frozen=True)
class ContactSide:
    """The first face (0) or the second (1) of the case's contact with this index."""

    contact: int
    side: int


@dataclass(frozen=True)
class Site:
    """A material's cells; with `boundary`, their facets in that boundary; with `within`, also in that group.

    Or else an output's `place`, whatever its materials. `region` keeps only what is in that region, and `without` only
    what is not. `along` keeps the facets of a stretch. With `within` alone, they are the facets of a skin.

    With `contact`, it is what the other face covers of that side's facets. `region` and `without` then keep only the
    test functions of their cells.
    """

    material: int
    boundary: int | None = None
    within: str | None = None
    place: Place | None = None
    region: str | None = None
    without: str | None = None
    along: Stretch | None = None
    contact: ContactSide | None = None

    @property
    def on_facets(self) -> bool:
        return self.place.on_facets if self.place else (self.boundary, self.within, self.contact) != (None,) * 3


@dataclass(frozen=True)
class Term:
    """One integral of the weak form.

    With `derivatives`, it has one coefficient for each pair of them. Otherwise its integrand is that of its operator's
    kind, which has one coefficient, or for transport one per axis. In a contact, it has one for each pair of `traces`,
    of the test and of the trial function. A load uses only the first of each pair.
    """

    site: Site
    coefficients: tuple[Formula, ...]
    derivatives: tuple[Derivatives, ...] = ()
    # Its matrix is diagonal.
    lumped: bool = False
    # Whether it is the reaction term that comes from the divergence of a flow.
    carries: bool = False
    traces: tuple[tuple[Trace, Trace], ...] = ()


@dataclass(frozen=True)
class Coefficient:
    """A coefficient as the user wrote it, kept to check its values and to name its key."""

    key: str
    role: Role
    site: Site
    formula: Formula
    # The derivative by u, of a coefficient that is interpolated from its nodal values.
    slope: Formula | None = None


@dataclass(frozen=True)
class Enthalpy:
    """The integral from `reference` to u of a function of u and the parameters.

    A mass and a transport operator act on its nodal values.
    """

    function: Formula
    key: str
    reference: Formula
    # For a latent heat, the width of the phase-change range. Its enthalpy is then the liquid fraction.
    width: Formula | None


@dataclass(frozen=True)
class AxisMotion:
    """A prescribed position or displacement along one axis, and its time derivative."""

    value: Formula
    rate: Formula

    @cached_property
    def velocity(self) -> Formula:
        """The mesh velocity of a step. The plain derivative may miss what happens between the steps."""
        return step_velocity(self.value, self.rate)


@dataclass(frozen=True)
class Boundary:
    """`displacement` has None for an axis along which the boundary slides. `word` is the user's key for `value`."""

    name: str
    thermal: bool
    value: Formula | None
    displacement: tuple[AxisMotion | None, ...] | None
    word: str = "value"

    @property
    def value_key(self) -> str:
        return f"boundary.{self.name}.{self.word}"


@dataclass(frozen=True)
class Output:
    """`place` is a region or, `on_facets`, a boundary; None is the whole domain or exterior."""

    kind: OutputKind
    point: tuple[float, ...] = ()
    place: str | None = None
    on_facets: bool = False
    # For an expression: its formula as written; and, if it is integrated over time, in terms of the inputs' means over
    # a step.
    formula: Formula | None = None
    over_step: Formula | None = None
    over_time: OverTime | None = None
    since: Formula | None = None
    unit: str = ""
    tol: float | None = None
    # What a mean, an integral or an extreme is taken of, if that is not u.
    of: Formula | None = None
    # The condition of a `size`. That of a `when` is its `formula`.
    where: Formula | None = None
    # For a heat flow from one region into another: the two. None is all that the other leaves.
    between: tuple[str | None, ...] = ()
    # The contact whose heat flow or area it is.
    contact: str | None = None
    # For a heat flow by radiation alone: the enclosure. `place` is one of its surfaces, or None for all of them.
    enclosure: str | None = None

    @property
    def reads_u(self) -> bool:
        """Whether it is a value of u or another temperature, before any sum over time."""
        return self.kind in ("material_point", "point", "mean", "max", "min", "node") and self.of is None

    @property
    def is_temperature(self) -> bool:
        return self.reads_u and self.over_time != "integral"

    @property
    def is_boundary_flow(self) -> bool:
        return self.kind == "heat_flow" and not self.between


@dataclass(frozen=True)
class Units:
    """The case's units, to which tables are converted. `names` has those of the parameters and inputs."""

    u: str = ""
    length: str = ""
    time: str = ""
    names: dict[str, str] = field(default_factory=dict)
    # What messages and pictures call the unknown: "T" in a case that uses the engineers' words.
    symbol: str = field(default="u", compare=False)

    def word(self, key: str) -> str:
        """A key in the case's own vocabulary, for advice."""
        return ENGINEERS_WORDS.get(key, key) if self.symbol == "T" else key


@dataclass(frozen=True)
class Time:
    start: Formula
    end: Formula
    steps: int
    scheme: Literal["bdf1", "bdf2"]
    periodic: bool = False
    starts_steady: bool = False
    # The length of the first step, if the steps grow.
    first: Formula | None = None
    # The error in u that the steps may leave, if they are cut into parts.
    tol: float | None = None


@dataclass(frozen=True)
class Solver:
    project: bool
    newton: bool
    tolerance: float
    iterations: int | None
    petsc: dict[str, str]
    stabilize: bool = False
    lumped: bool = False


@dataclass(frozen=True, eq=False)
class Field:
    """One of the case's [fields] on its mesh. `outside` is the share of the places that use it where it has no data.

    Integrals over cells use `on_cells` [cell, corner], which is linear in each cell; those over facets use `on_facets`
    [vertex]. Both keep the data's integral. All else uses the data's own values, `at_vertices`.
    """

    at_vertices: Floats
    on_cells: Floats
    on_facets: Floats
    outside: float


@dataclass(frozen=True)
class Initial:
    """The initial temperature of some materials."""

    key: str
    formula: Formula
    materials: tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """What a generated mesh was made from."""

    bounds: tuple[tuple[float, float], ...]
    counts: tuple[int, ...]
