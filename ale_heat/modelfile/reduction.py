"""Everything that training produces, as arrays. docs/model-file.md describes each."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import assert_never

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.case.case import Case
from ale_heat.case.kinds import EMISSIVITY
from ale_heat.case.operators import (
    ForBalance,
    ForInterface,
    ForOutput,
    ForProjection,
    ForSize,
    InEnclosure,
    InEquation,
    OnEnthalpy,
)
from ale_heat.case.parts import Contact, Enclosure
from ale_heat.case.sliding import is_low_rank
from ale_heat.discrete.initial_heat import meeting_nodes
from ale_heat.discrete.movement import MappedMovement, ModalMovement, Movement
from ale_heat.discrete.nodal import NodalData, boundary_values, displacements, initial_values
from ale_heat.discrete.probes import probes
from ale_heat.discrete.space import Space
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.modelfile.cubature import Cubature
from ale_heat.modelfile.excerpt import Excerpt
from ale_heat.modelfile.extreme import Extreme
from ale_heat.modelfile.interpolant import Interpolant
from ale_heat.modelfile.sliding import SlidingTables
from ale_heat.modelfile.training import Training
from ale_heat.timeline.timeline import Timeline

_LEADING_MODES = 8


@dataclass(frozen=True, eq=False)
class Expansion:
    """An (M)DEIM expansion: a quantity as a sum of modes, whose amplitudes follow from a few of its entries."""

    # The entries that may be sampled [entry, index], and the modes' values there [entry, mode].
    entries: Ints
    samples: Floats
    # What each mode becomes in the reduced model [mode, ...].
    projected_modes: Floats
    singular_values: Floats


@dataclass(frozen=True, eq=False)
class Sizes:
    """The size of a model: the number of basis modes, and for each expansion the `entries` in use, one per mode.

    In the same way it selects the `rows` of each enthalpy, and the `cells` of each cubature.
    """

    modes: int
    points: Mapping[str, Ints]


@dataclass(frozen=True, eq=False)
class Reduction:
    """A field is `basis` times the coefficients.

    The first `modes` columns are the POD basis, and the rest are the lifting. While it is `split` in training, the
    basis has this rank's rows, and the ranks of a group must together ask for whatever reads it.
    """

    case: Case
    space: Space
    basis: Floats
    modes: int
    singular_values: Floats
    expansions: Mapping[str, Expansion]
    # The displacement along each axis, if the boundaries drive the motion.
    motion: tuple[Expansion, ...]
    # The unweighted mass of the basis and of the constant 1, for the first modes of `volume`.
    norm: Floats
    # For a nonlinear case that is steady or periodic: the samples' parameters in the unit cube, and their coefficients.
    sample_states: Floats
    extremes: Mapping[str, Extreme] = field(default_factory=dict)
    enthalpies: tuple[Interpolant, ...] = ()
    # The operators that are reduced by cubature, and so have no expansion; and the cells of each `size` with `where`.
    cubatures: Mapping[str, Cubature] = field(default_factory=dict)
    # For a nonlinear case: the nodes at which the samples were hottest and coldest.
    range_nodes: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    # [unknown, least and largest]: of the feedback loop, in the samples.
    loop_ranges: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    sliding: SlidingTables = field(default_factory=SlidingTables)
    # For each enclosure: the knots of each coordinate of its shape.
    shape_knots: tuple[tuple[Floats, ...], ...] = ()
    split: Subdomain | None = None
    # For a model without a field, whose case and space are on an excerpt of the mesh.
    excerpt: Excerpt | None = None

    def require_field(self, purpose: str) -> None:
        if self.excerpt:
            raise InputError(
                f"{purpose} needs the field, and this model has none: it was trained with --outputs-only. Train again "
                "without that."
            )

    @cached_property
    def subdomain(self) -> Subdomain:
        return self.split or Subdomain(self.space)

    def basis_at(self, nodes: Ints, columns: Ints | slice = slice(None)) -> Floats:
        return self.subdomain.at(self.basis, nodes)[..., columns]

    @cached_property
    def near_entries(self) -> Ints:
        """For each cell, whether it has a node at which an operator or the initial field may be sampled."""
        on_nodes = (self.case.operators.keys() - self.case.enclosure_operators.keys()) | {"initial"}
        return self.space.cells_at(
            np.concatenate([self.expansions[n].entries[:, 0] for n in on_nodes & self.expansions.keys()])
        )

    @cached_property
    def leading_extremes(self) -> Ints:
        return leading_extremes(self.subdomain, self.basis)

    @cached_property
    def means(self) -> Floats:
        """Of each column of the basis, over the reference mesh."""
        return self.excerpt.means if self.excerpt else self.subdomain.total(self.subdomain.weights @ self.basis)

    @cached_property
    def peak_nodes(self) -> Ints:
        """For each column of the basis, the node at which it is largest in size."""
        return self.subdomain.peaks_in_blocks(lambda rows: np.abs(self.basis[rows]).T, np.arange(len(self.basis)))[1]

    @cached_property
    def boundary(self) -> NodalData:
        return boundary_values(self.case, self.space)

    @cached_property
    def readings(self) -> dict[str, tuple[Ints, Floats]]:
        """For each output at a point, the nodes and weights that read it in the reference mesh."""
        return {name: probe.in_reference for name, probe in probes(self.case, self.space, self.movement).items()}

    @cached_property
    def initial(self) -> NodalData:
        return initial_values(self.case, self.space, self.boundary.nodes)

    @cached_property
    def meeting_nodes(self) -> Ints:
        return meeting_nodes(self.case, self.space, self.boundary.nodes)

    @cached_property
    def displacements(self) -> list[tuple[NodalData, NodalData, Floats]]:
        """Per axis: the sampled displacements, their rates, and the shapes [vertex, sample] that they multiply."""
        axes = []
        for axis, expansion in enumerate(self.motion):
            value, rate = (data.subset(expansion.entries[:, 0]) for data in displacements(self.case, self.space, axis))
            axes.append((value, rate, expansion.projected_modes.T @ np.linalg.inv(expansion.samples)))
        return axes

    def movement(self, timeline: Timeline) -> Movement:
        mapped = MappedMovement(timeline)
        if not self.motion:
            return mapped
        with np.errstate(all="ignore"):
            axes = [(shapes, value(mapped), rate(mapped)) for value, rate, shapes in self.displacements]
        return ModalMovement(timeline, axes)

    def beyond_tables(self, moment: Timeline) -> Iterator[str]:
        """What lies outside the tables of the sliding contacts and the enclosures, at one time."""
        tabulated: tuple[Contact | Enclosure, ...] = (*moment.case.contacts, *moment.case.enclosures)
        for item, knots in zip(tabulated, (*self.sliding.knots, *self.shape_knots), strict=True):
            for coordinate, own in zip(item.coordinates, knots, strict=True):
                value = float(np.ravel(coordinate.formula(moment.known))[0])
                inside = own[0] + (value - own[0]) % math.tau if coordinate.is_angle else value
                if not own[0] <= inside <= own[-1]:
                    yield (
                        f"{item.key} has {'slid' if isinstance(item, Contact) else 'moved'} to {value:.4g}, and "
                        f"training tabulated it from {own[0]:.4g} to {own[-1]:.4g}"
                    )

    def nearest_sample_state(self, values: Mapping[str, float]) -> Floats:
        """The coefficients of the nearest training sample: where a steady iteration starts."""
        here = self.case.to_unit(values)
        return self.sample_states[
            np.linalg.norm(self.sample_states[:, : len(here)] - here, axis=1).argmin(), len(here) :
        ]

    def columns(self, sizes: Sizes) -> Ints:
        """The columns of `basis` that a model of these sizes uses."""
        return np.r_[: sizes.modes, self.modes : self.modes + len(sizes.points["boundary"])]

    def projected_modes(self, name: str, sizes: Sizes) -> Floats:
        """An expansion's projected modes, cut down to these sizes along every axis."""
        projected_modes = self.expansions[name].projected_modes[: len(sizes.points[name])]
        for axis, kind in enumerate(projected_axes(self.case, name), start=1):
            if kind == "position":
                continue
            start = {
                "test": self.modes,
                "radiated": self.modes,
                "measured": self.basis.shape[1],
                "heated": self.basis.shape[1],
            }.get(kind, projected_modes.shape[axis])
            kept = {
                "modes": np.arange(sizes.modes),
                "test": np.arange(sizes.modes),
                "radiated": np.arange(sizes.modes),
                "initial": np.arange(len(sizes.points["initial"])),
                "place": np.arange(projected_modes.shape[axis]),
                "flow": np.arange(1),
            }.get(kind, self.columns(sizes))
            projected_modes = projected_modes.take(
                np.r_[kept, start : projected_modes.shape[axis]].astype(int), axis=axis
            )
        return projected_modes

    def trimmed(self, sizes: Sizes) -> "Reduction":
        """Without the modes that a model of these sizes does not use."""
        expansions = {
            name: replace(
                item,
                samples=item.samples[:, : len(sizes.points[name])],
                projected_modes=self.projected_modes(name, sizes),
            )
            for name, item in self.expansions.items()
        }
        columns = self.columns(sizes)
        with_constant, sliding = np.r_[columns, -1], self.sliding.with_modes(self.case, lambda n: len(sizes.points[n]))
        return replace(
            self,
            basis=self.basis if len(columns) == self.basis.shape[1] else self.basis.take(columns, axis=1),
            modes=sizes.modes,
            expansions=expansions,
            norm=self.norm[:, with_constant][:, :, with_constant],
            enthalpies=tuple(replace(each, rows=each.rows[:, columns]) for each in self.enthalpies),
            sample_states=self.sample_states[:, : len(self.case.parameters) + sizes.modes],
            sliding=sliding.with_columns(lambda each: each[..., np.r_[columns, self.basis.shape[1] : each.shape[-1]]]),
        )


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """The reduction, with the sizes of the model and of the richer one behind its estimate."""

    reduction: Reduction
    sizes: Sizes
    rich_sizes: Sizes
    training: Training


def projected_axes(case: Case, name: str) -> tuple[str, ...]:
    """What the axes of an expansion's projected modes run over, after the first.

    modes: the POD basis. trial: all of `basis`. test: the POD basis, then one test function per
    heat flow. measured: all of `basis`, then the constant 1. heated: all of `basis`, then an
    enthalpy's shapes. initial: the modes of the initial field. place: the means and integrals over cells or facets.
    flow: the one test function of a heat flow between regions. position and radiated: see `enclosure.py`.
    """
    if name in ("volume", "surface"):
        return "place", "measured"
    if name in ("boundary", "initial"):
        return ("modes",)
    if is_low_rank(case, name):  # its terms are in the tables
        return ()
    operator = case.operators[name]
    match operator.purpose:
        case InEquation():
            return ("test",) if operator.is_load else ("test", "trial")
        case OnEnthalpy():
            return "test", "heated"
        case ForOutput() | ForBalance() | ForSize():
            return ("measured",)
        case ForInterface():
            return ("flow",) if operator.is_load else ("flow", "trial" if operator.enthalpy is None else "heated")
        case InEnclosure():
            return "position", "radiated"
        case ForProjection():
            return ("initial",) if operator.is_load else ("initial", "initial")
        case _:
            assert_never(operator.purpose)


def expansion_names(case: Case) -> list[str]:
    """The operators; the boundary and initial values; and the stretch of the cells, and of measured facets.

    An enclosure's emissivity has none: it is sampled at the entries of its radiation.
    """
    measures_facets = bool(measured_outputs(case, "surface"))
    operators = (name for name, each in case.operators.items() if each.kind != EMISSIVITY)
    return [*operators, "boundary", "initial", "volume", *["surface"] * measures_facets]


def starts_from_samples(case: Case) -> bool:
    """Whether the iteration starts from the nearest sample, because there is no step before to start from."""
    return case.nonlinear and (case.time is None or case.periodic or case.starts_steady)


def measured_outputs(case: Case, name: str) -> list[str]:
    """The means and integrals that the expansion `volume` or `surface` serves, in the order of its projected modes."""
    return [
        key
        for key, output in case.outputs.items()
        if output.kind in ("mean", "integral") and output.on_facets == (name == "surface") and not case.weighted(key)
    ]


def flow_outputs(case: Case) -> list[str]:
    return [key for key, output in case.outputs.items() if output.is_boundary_flow]


def leading_extremes(subdomain: Subdomain, basis: Floats, nodes: Ints | None = None) -> Ints:
    """The nodes at which the leading modes have their extremes. A field that training has not seen may peak there.

    They are sought among all nodes, or among these.
    """
    leading, own = basis[:, :_LEADING_MODES], None if nodes is None else subdomain.own_nodes(nodes)
    leading = (leading if own is None else leading[subdomain.rows_of(own)]).T
    found = (subdomain.peaks(sign * leading, own)[1] for sign in (1, -1))
    return np.unique(np.concatenate([[0 if nodes is None else nodes[0]], *found]))
