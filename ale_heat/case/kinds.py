"""The kinds of operator in the weak form, and the roles of the coefficients that they are made of.

The rest of the code asks a kind what it is. It keeps no list of kinds, and reads nothing from a name.
"""

from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto
from typing import Literal

# c u v, k ∇u·∇v, (b·∇u) v, and f v.
Integrand = Literal["product", "diffusion", "transport", "load"]


class Role(StrEnum):
    """What a coefficient of the case file is. Model files store these values."""

    CAPACITY = auto()
    LATENT_HEAT = auto()
    # A scalar conductivity, or an entry on the diagonal of a conductivity matrix.
    DIFFUSION = auto()
    OFF_DIAGONAL = auto()
    # A principal minor of a conductivity matrix. It is only checked, and is in no term.
    MINOR = auto()
    VELOCITY = auto()
    REACTION = auto()
    SOURCE = auto()
    TRANSFER = auto()
    AMBIENT = auto()
    FLUX = auto()
    GRADIENT = auto()
    # How far a wall's normal is from a principal axis of the conductivity. It is only checked.
    OBLIQUENESS = auto()
    # These two are only checked. The radiation that they give is a FLUX with the emissivity's key.
    EMISSIVITY = auto()
    ABSOLUTE_TEMPERATURE = auto()
    # How far the temperature is inside the range of a library material's tables. It is only checked.
    WITHIN_TABLES = auto()
    CONDUCTANCE = auto()
    CONTACT_HEAT = auto()
    # The first face's share of the heat that is made in a contact. It is only checked.
    SHARE = auto()
    # A skin's thickness, conductivity or capacity.
    SKIN = auto()
    WEIGHT = auto()
    OF = auto()
    INITIAL = auto()


class BalanceTerm(Enum):
    """Where an operator counts in the heat balance. One that only moves heat within the body counts NOWHERE."""

    STORED = auto()
    CARRIED = auto()
    SOURCES = auto()
    BOUNDARIES = auto()
    NOWHERE = auto()


@dataclass(frozen=True, kw_only=True)
class Kind:
    """No field has a default, so a new kind must answer each question."""

    name: str
    integrand: Integrand
    balance: BalanceTerm
    # Whether it changes when a constant is added to u, so that it can make a steady solution unique.
    fixes_level: bool
    # Whether it must be positive semi-definite. Its sign is then checked, and its reduction keeps that property.
    definite: bool
    # The coefficients that its terms are made of, its own first. Messages name a key by them.
    roles: tuple[Role, ...]

    def __post_init__(self) -> None:
        if self.fixes_level and (self.is_load or not self.exchanges_heat):
            raise ValueError(f"{self.name}: only a matrix that counts in SOURCES or BOUNDARIES can fix the level")
        if self.exchanges_heat and self.integrand not in ("product", "load"):
            raise ValueError(f"{self.name}: the heat balance can only sum a product or a load")
        if self.definite and self.integrand not in ("product", "diffusion"):
            raise ValueError(f"{self.name}: only a symmetric matrix can be definite")
        if self.acts_on_rate and self.name != "mass":
            raise ValueError(f"{self.name}: the time steps have one mass matrix. Add the term to MASS")

    @property
    def is_load(self) -> bool:
        return self.integrand == "load"

    @property
    def acts_on_rate(self) -> bool:
        """Whether it multiplies ∂u/∂t in place of u."""
        return self.balance is BalanceTerm.STORED

    @property
    def exchanges_heat(self) -> bool:
        """Whether it puts heat into the body or takes it out, as opposed to storing or moving it."""
        return self.balance in (BalanceTerm.SOURCES, BalanceTerm.BOUNDARIES)


MASS = Kind(
    name="mass",
    integrand="product",
    balance=BalanceTerm.STORED,
    fixes_level=False,
    definite=True,
    roles=(Role.CAPACITY, Role.LATENT_HEAT),
)
DIFFUSION = Kind(
    name="diffusion",
    integrand="diffusion",
    balance=BalanceTerm.NOWHERE,
    fixes_level=False,
    definite=True,
    roles=(Role.DIFFUSION, Role.MINOR, Role.OFF_DIAGONAL),
)
TRANSPORT = Kind(
    name="transport",
    integrand="transport",
    balance=BalanceTerm.CARRIED,
    fixes_level=False,
    definite=False,
    roles=(Role.VELOCITY, Role.CAPACITY),
)
REACTION = Kind(
    name="reaction",
    integrand="product",
    balance=BalanceTerm.SOURCES,
    fixes_level=True,
    definite=False,
    roles=(Role.REACTION, Role.VELOCITY),
)
TRANSFER = Kind(
    name="transfer",
    integrand="product",
    balance=BalanceTerm.BOUNDARIES,
    fixes_level=True,
    definite=False,
    roles=(Role.TRANSFER,),
)
SOURCE = Kind(
    name="source",
    integrand="load",
    balance=BalanceTerm.SOURCES,
    fixes_level=False,
    definite=False,
    roles=(Role.SOURCE,),
)
FLUX = Kind(
    name="flux",
    integrand="load",
    balance=BalanceTerm.BOUNDARIES,
    fixes_level=False,
    definite=False,
    roles=(Role.FLUX, Role.GRADIENT, Role.AMBIENT, Role.TRANSFER),
)
# The conduction along a skin. It is zero across the skin, so it is not checked for being definite.
SKIN = replace(DIFFUSION, name="skin", definite=False, roles=(Role.SKIN,))
CONTACT = Kind(
    name="contact",
    integrand="product",
    balance=BalanceTerm.NOWHERE,
    fixes_level=False,
    definite=False,
    roles=(Role.CONDUCTANCE,),
)
CONTACT_HEAT = replace(SOURCE, name="contact_heat", roles=(Role.CONTACT_HEAT,))
# For each kind of a boundary's condition, the one that takes it back where a contact covers the boundary.
COVERED = {kind: replace(kind, name=f"covered_{kind.name}") for kind in (TRANSFER, FLUX)}
# For each kind of term in a contact, that in a contact that slides. Those are tabulated, where others are sampled.
SLIDING = {kind: replace(kind, name=f"sliding_{kind.name}") for kind in (CONTACT, CONTACT_HEAT, *COVERED.values())}
# An enclosure's surfaces: the heat flux that they would get if they saw the surroundings alone, and their emissivity.
RADIATION = replace(FLUX, name="radiation", roles=(Role.FLUX,))
EMISSIVITY = replace(RADIATION, name="emissivity")
# These are not in the equation: an output's weight, the expression that it is `of`, and the load of the initial field's
# L² projection.
WEIGHT = Kind(
    name="weight",
    integrand="load",
    balance=BalanceTerm.NOWHERE,
    fixes_level=False,
    definite=False,
    roles=(Role.WEIGHT,),
)
INTEGRAND = Kind(
    name="of",
    integrand="load",
    balance=BalanceTerm.NOWHERE,
    fixes_level=False,
    definite=False,
    roles=(Role.OF, Role.WEIGHT),
)
INITIAL_LOAD = Kind(
    name="load",
    integrand="load",
    balance=BalanceTerm.NOWHERE,
    fixes_level=False,
    definite=False,
    roles=(),
)

# Each kind is reduced by itself, because their entries differ in size by powers of the mesh width.
_OF_ONE_BODY = (MASS, DIFFUSION, TRANSPORT, REACTION, TRANSFER, SOURCE, FLUX, WEIGHT, INTEGRAND, INITIAL_LOAD)
KINDS = (*_OF_ONE_BODY, SKIN, CONTACT, CONTACT_HEAT, *COVERED.values(), *SLIDING.values(), RADIATION, EMISSIVITY)

# By the role of its own coefficient, each kind that exchanges heat.
HEAT_EXCHANGE = {kind.roles[0]: kind for kind in reversed(KINDS) if kind.exchanges_heat}
# The kinds that take heat out of the cells in proportion to u. Each has its own coefficient in a material.
SINKS = tuple(kind for kind in KINDS if kind.balance is BalanceTerm.SOURCES and not kind.is_load)
