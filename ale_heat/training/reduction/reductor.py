"""From saved samples to a reduction: the POD across parameters, and DEIM or MDEIM of each quantity."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.progress import track
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.full.extension import Extension
from ale_heat.full.problem import Problem
from ale_heat.modelfile.cubature import Cubature
from ale_heat.modelfile.reduction import Expansion, Reduction, leading_extremes, starts_from_samples
from ale_heat.parallel.sharing import balanced, on_first_rank, share
from ale_heat.sampling.scenarios import Scenario
from ale_heat.timeline.timeline import Timeline
from ale_heat.training.compression import rom
from ale_heat.training.reduction.check_entries import CheckEntries, check_shapes
from ale_heat.training.reduction.clusters import cut_cell_rules
from ale_heat.training.reduction.cubature import CubatureLearner, needs_cubature
from ale_heat.training.reduction.enclosure import EnclosureProjector, shape_knots, with_uniform_mode
from ale_heat.training.reduction.enthalpy import EnthalpyLearner
from ale_heat.training.reduction.loop_ranges import LoopRanges
from ale_heat.training.reduction.operators import OperatorLearner, Sampled
from ale_heat.training.reduction.projector import Projector
from ale_heat.training.reduction.quantities import Quantities
from ale_heat.training.reduction.saved_streams import StreamJournal
from ale_heat.training.reduction.sliding import SlidingLearner
from ale_heat.training.settings import POOL_SHARES, Settings, richer
from ale_heat.training.snapshots.checkpoint import Sample, Store
from ale_heat.training.snapshots.journal import Journal
from ale_heat.training.snapshots.samples import Solved

_MOST_RANGE_NODES = 48
# To balance the ranks: a vector costs this many times as much for each node as a matrix does for each entry. So much
# more does a quantity that is nonlinear, or may be localised.
_COST_FACTOR = 3
# A field is far from zero if it varies by less than this share of its norm.
_FAR_FROM_ZERO = 0.3


class _Learned(NamedTuple):
    """`vectors` is a quantity's DEIM, and `matrices` its MDEIM if it is a matrix.

    `pool` has the entries to sample from.
    """

    vectors: Any
    matrices: Any
    pool: Ints
    check_entries: Ints
    shapes: Floats


class Reductor:
    """One rank reduces each quantity, and takes the samples in order, so the result does not depend on the ranks."""

    def __init__(
        self,
        problem: Problem,
        quantities: Quantities,
        settings: Settings,
        store: Store,
        contrast: float,
        comm: MPI.Intracomm,
        journal: Journal,
    ) -> None:
        self._journal = StreamJournal(journal, settings, contrast)
        self._problem, self._quantities, self._settings = problem, quantities, settings
        self._store, self._comm, self._contrast = store, comm, contrast
        self._names = ["solution", *quantities.all]
        self._owners = balanced(comm.size, [_COST_FACTOR * problem.space.size, *map(self._cost, quantities.all)])
        self._operators = OperatorLearner(problem, quantities, settings, store, contrast, self._journal)
        self._solution = rom.Stream(problem.space.size, settings.parameter_tol, settings.most_modes("solution", False))
        self._merged = 0
        self._given: tuple[Floats, Floats] | None = None
        # A uniform field far from zero must be represented exactly. The lifting does that; with none, a uniform first
        # mode.
        roots, needed = (
            np.sqrt(problem.space.node_weights),
            contrast < _FAR_FROM_ZERO and not len(problem.boundary.nodes),
        )
        self._uniform = np.tile(roots / np.linalg.norm(roots), (int(needed), 1))
        self._levels, self.uniform_modes = np.zeros(len(self._uniform)), len(self._uniform)
        self._learned: dict[str, _Learned] = {}
        self._summed: set[str] = set()
        self._enthalpies = [
            EnthalpyLearner(problem.case, problem.space, index, settings, store, self._journal)
            for index in range(len(problem.case.enthalpies))
        ]
        self._cubatures = CubatureLearner(problem, store)
        self._sliding = SlidingLearner(problem.case, problem.space, settings, contrast, comm)
        self._loop_ranges: LoopRanges | None = None

    def cover(self, ranges: LoopRanges) -> LoopRanges:
        """The operators are learned for these ranges of the loop, from now on. Returns those that they then hold
        for."""
        if self._loop_ranges is None or ranges.exceeds(self._loop_ranges):
            self._loop_ranges = self._operators.loop_ranges = ranges
            self._learned = {n: each for n, each in self._learned.items() if not self._operators.follows_loop(n)}
        return self._loop_ranges

    def insist_on_cubatures(self) -> bool:
        """Use a cubature for every operator that may have one, from the next reduction on.

        Returns whether that is a change.
        """
        names = {name for name, each in self._problem.case.equation.items() if each.may_be_cubature}
        is_new = any(self._comm.allgather(bool(names & self._learned.keys())))
        self._summed |= names
        self._learned = {name: each for name, each in self._learned.items() if name not in names}
        return is_new

    def _cost(self, name: str) -> int:
        quantities, operator = self._quantities, self._problem.case.operators.get(name)
        size = len(quantities.all[name].entries) * (_COST_FACTOR if operator and operator.is_load else 1)
        difficulty = quantities.may_be_localised(name) + bool(operator and operator.nonlinear)
        return 1 + size * quantities.changes(name) * _COST_FACTOR**difficulty

    def sampled(self, scenarios: Sequence[Scenario]) -> dict[str, Sampled]:
        """The operators and the data of a linear equation, with the matrices' factors in these scenarios."""
        names = [*self._problem.case.equation, "boundary", "initial"]

        def sample(name: str) -> Sampled:
            self._learn(name, [])
            vectors, matrices, *_ = self._learned[name]
            factors = self._operators.factors(name, vectors, scenarios) if matrices else np.zeros(0)
            modes = matrices.matrices if matrices else vectors.modes.T
            return Sampled(modes, vectors.singular_values, self._quantities.all[name].entries[:, 0], factors)

        with track("Compressing", len(names)) as advance:
            owners = [self._owners[self._names.index(name)] for name in names]
            return dict(zip(names, share(self._comm, sample, names, advance, owners), strict=True))

    def take_modes(self, weighted: Floats, singular_values: Floats) -> None:
        """Use these modes [mode, node] for the solution, in place of the samples' POD."""
        self._given = weighted, singular_values

    def reduce(
        self, samples: Sequence[Solved], motion: tuple[Expansion, ...], spare: Sequence[Solved] = ()
    ) -> tuple[Reduction, dict[str, CheckEntries]]:
        """The reduction, with every mode that the tolerances keep. `samples` must extend those of the last call.

        The `spare` samples give further modes, from what is left of them after the projection.
        """
        problem, case, space, comm = self._problem, self._problem.case, self._problem.space, self._comm
        with track("Compressing", len(self._names)) as advance:
            learned = share(comm, lambda name: self._learn(name, samples), self._names, advance, self._owners)
        weighted, singular_values = learned.pop(0)
        bases = dict(zip(self._names[1:], learned, strict=True))
        if spare:
            weighted = np.vstack([weighted, on_first_rank(comm, lambda: self._further_modes(weighted, spare))])
        modes, sample_states = len(weighted), self._sample_states(samples, weighted)
        lifting = on_first_rank(comm, lambda: problem.lifting(bases["boundary"]))
        # Each lifting mode gets unit norm, like the others, so that coefficients compare.
        scales = np.sqrt(space.node_weights @ lifting**2)
        basis = self._joined(weighted, lifting / scales)
        weighted = np.zeros(0)  # as large as the basis
        interpolants = on_first_rank(comm, lambda: [each.interpolant(samples, basis) for each in self._enthalpies])
        shapes = [each for _, each in interpolants]
        projector = Projector(problem, basis, modes, bases["initial"], self._flow_tests, shapes, self._interface_tests)

        def reduced(name: str) -> Any:
            if name in self._summed:
                return self._cubatures.cubature(name, samples, basis, modes, self._flow_tests)
            is_apart = name == "solution" or name in case.enclosure_operators
            return None if is_apart else self._expand(name, projector, scales)

        with track("Projecting", len(self._names)) as advance:
            parts = dict(zip(self._names, share(comm, reduced, self._names, advance, self._owners), strict=True))
        cubatures = {name: each for name, each in parts.items() if isinstance(each, Cubature)}
        cubatures |= (
            on_first_rank(comm, lambda: cut_cell_rules(problem, self._store, samples)) if cut_outputs(case) else {}
        )
        expanded = {name: parts[name] for name in self._quantities.all if isinstance(parts[name], tuple)}
        expansions = {name: expansion for name, (expansion, *_) in expanded.items()}

        def timelines() -> Iterator[Timeline]:
            yield from self._operators.timelines()
            yield from (each.timeline(case) for each in samples)

        knots = shape_knots(case, timelines(), comm)
        expansions |= {case.radiation(at).name: self._radiosity(at, projector, own) for at, own in enumerate(knots)}
        sliding, tables = self._sliding.reduce(
            timelines(), projector, basis, self._importance(singular_values, modes, basis)
        )
        reduction = Reduction(
            case,
            space,
            basis,
            modes,
            singular_values,
            expansions | sliding,
            motion,
            expanded["volume"][2],
            sample_states,
            enthalpies=tuple(each for each, _ in interpolants),
            cubatures=cubatures,
            sliding=tables,
            shape_knots=knots,
            loop_ranges=self._operators.loop_ranges.values,
            range_nodes=_range_nodes(samples, basis) if case.learns_from_u else np.zeros(0, dtype=int),
        )
        return reduction, {name: check_entries for name, (_, check_entries, _) in expanded.items() if check_entries}

    def _radiosity(self, index: int, projector: Projector, knots: Sequence[Floats]) -> Expansion:
        """All ranks project an enclosure's modes, each at some positions."""
        name = self._problem.case.radiation(index).name
        owners = [self._owners[self._names.index(name)]]
        vectors, _, pool, *_ = share(self._comm, self._learned.__getitem__, [name], owners=owners)[0]
        table = EnclosureProjector(self._problem, projector, index, vectors.modes, pool).table(knots, self._comm)
        return Expansion(pool[:, None], vectors.modes[pool, : len(table)], table, vectors.singular_values)

    def _importance(self, singular_values: Floats, modes: int, basis: Floats) -> Floats:
        """How large each column of the basis is in solutions, beside the largest that is not uniform."""
        values = (
            np.pad(singular_values[:modes], (0, max(modes - len(singular_values), 0)), mode="minimum")
            if len(singular_values)
            else np.ones(modes)
        )
        largest = values[self.uniform_modes :].max(initial=0.0) or 1.0
        return np.r_[np.minimum(values / largest, 1.0), np.ones(basis.shape[1] - modes)]

    def _joined(self, weighted: Floats, lifting: Floats) -> Floats:
        """The basis [node, column], from the POD's modes [mode, node] and the lifting's [node, mode]."""
        problem, basis = self._problem, np.empty((len(lifting), len(weighted) + lifting.shape[1]))
        factors = 1 / np.sqrt(problem.space.node_weights)
        factors[problem.boundary.nodes] = 0.0
        np.multiply(weighted.T, factors[:, None], out=basis[:, : len(weighted)])
        basis[:, len(weighted) :] = lifting
        return basis

    def _learn(self, name: str, samples: Sequence[Solved]) -> Any:
        """Update a quantity's POD.

        Returns its modes if all ranks need them: the solution, and the boundary and initial values.
        """
        if name == "solution" and self._given:
            return self._given
        if name == "solution":
            if not self._merged and (saved := self._journal.restore("solution", self._solution, samples)):
                self._merged, self._levels = saved.taken, saved.arrays["levels"]
            for solved in samples[self._merged :]:
                lifted = self._lifted(solved)
                self._levels += np.square(along := lifted @ self._uniform.T).sum(axis=0)
                self._solution.add_group(lifted - along @ self._uniform, 1.0)
            if self._merged < len(samples):
                self._journal.save("solution", self._solution, samples, levels=self._levels)
            self._merged, (modes, values) = len(samples), self._solution.basis()
            if not len(self._uniform):
                return modes.T, values
            modes -= self._uniform.T @ (self._uniform @ modes)  # its rounding is large beside the last modes
            return np.vstack([self._uniform, modes.T]), np.r_[np.hypot(np.sqrt(self._levels), values[:1].sum()), values]
        # Once MDEIM has failed for an operator, its stream is left as it was.
        if name not in self._learned and self._journal.is_marked(name):
            self._summed.add(name)
        if name not in self._summed and (name not in self._learned or self._operators.follows_u(name)):
            self._learned[name] = self._interpolated(name, self._operators.stream(name, samples))
            if self._operators.follows_u(name) and needs_cubature(
                self._quantities.all[name], self._learned[name].vectors
            ):
                self._summed.add(name)
                self._journal.mark(name)
                del self._learned[name]
        return self._learned[name].vectors.modes if name in ("boundary", "initial") else None

    def _further_modes(self, modes: Floats, spare: Sequence[Solved]) -> Floats:
        stream = rom.Stream(modes.shape[1], self._settings.parameter_tol, richer(len(modes)) - len(modes))
        for rows in map(self._lifted, spare):
            for _ in range(2):
                rows[:] -= (rows @ modes.T) @ modes
            stream.add_group(rows, 1.0)
        further = stream.basis().modes.T
        return further - (further @ modes.T) @ modes

    def _lifted(self, solved: Solved) -> Floats:
        """A sample's modes less their lifting [mode, node], scaled so that a tolerance means the same in every
        sample."""
        problem = self._problem
        fields, history = self._store.read(solved.sample, "fields", "history")
        values, size = np.linalg.norm(history, axis=1), solved.spread * math.sqrt(history.shape[1])
        kept = rom.count_modes(values, self._settings.time_tol * size)
        scaled = fields[:kept].T * (values[:kept] / (size or 1.0))
        shapes, amplitudes = problem.lifting.factored(scaled[problem.boundary.nodes])
        lifted = scaled - shapes @ amplitudes
        lifted[problem.boundary.nodes] = 0.0
        return lifted.T * np.sqrt(problem.space.node_weights)

    def _interpolated(self, name: str, stream: rom.Stream) -> _Learned:
        case, quantity = self._problem.case, self._quantities.all[name]
        matrices = rom.mdeim(stream) if quantity.pattern else None
        vectors = matrices.entries if matrices else rom.deim(stream)
        vectors = with_uniform_mode(vectors) if name in case.enclosure_operators else vectors
        check_entries, shapes = np.zeros(0, dtype=int), np.zeros((0, len(quantity.entries)))
        if (
            name in case.equation
            and case.equation[name].integrand != "transport"
            and not case.equation[name].contacts
            and self._quantities.may_be_localised(name)
        ):
            check_entries, shapes = check_shapes(case, self._problem.space, quantity, vectors.modes[:, :1].sum(axis=1))
        return _Learned(vectors, matrices, np.union1d(_candidate_points(vectors), check_entries), check_entries, shapes)

    def _expand(self, name: str, projector: Projector, scales: Floats) -> tuple[Expansion, CheckEntries | None, Any]:
        """A quantity's expansion and check entries; and for `volume`, the matrices of the norm."""
        quantity, (vectors, matrices, pool, guards, shapes) = self._quantities.all[name], self._learned[name]
        own, values = (
            vectors.modes.T / scales[:, None] if name == "boundary" else vectors.modes.T,
            vectors.singular_values,
        )

        def projected_modes(modes: Floats) -> Floats:
            if matrices is None:
                return projector.projected_modes(quantity, modes)
            return projector.projected_matrices(name, replace(matrices, entries=replace(vectors, modes=modes.T)))

        check_entries = None
        if len(guards):
            sizes = np.abs(shapes).sum(axis=1) / (np.abs(own[:1]).sum() or np.inf)
            tol = self._settings.scale * (
                self._contrast if quantity.is_sensitive_to_offset(self._problem.case) else 1.0
            )
            dropped = np.linalg.norm(values[len(own) :]) * np.sqrt(np.square(own[-1:]).sum() / own.shape[1])
            check_entries = CheckEntries(
                np.searchsorted(pool, guards), projected_modes(shapes), sizes, tol, float(dropped)
            )
        expansion = Expansion(quantity.entries[pool], own[:, pool].T, projected_modes(own), values)
        return expansion, check_entries, projector.masses(own, values) if name == "volume" else None

    @cached_property
    def _flow_tests(self) -> Floats:
        """The heat flows' test functions.

        Extended harmonically into the body, they hardly see the reduced field's error.
        """
        problem = self._problem
        shares = np.array(list(problem.outputs.shares.values())).reshape(-1, problem.space.size)
        if problem.case.unconverged_newton:  # its residual is not zero inside, so the extension would count
            return shares.T
        return on_first_rank(self._comm, lambda: problem.lifting(shares[:, problem.boundary.nodes].T))

    @cached_property
    def _interface_tests(self) -> dict[str, Floats]:
        """For each flow between regions [side, node]. They too are extended harmonically, each into its own side."""
        problem, space = self._problem, self._problem.space

        def extended(tests: Floats, cells: Ints) -> Floats:
            held = np.union1d(space.cell_nodes[~cells], problem.boundary.nodes)
            return Extension(space, held)(tests[held, None])[:, 0]

        def every() -> dict[str, Floats]:
            return {name: np.array(list(map(extended, tests, each.cells))) for name, (tests, each) in found.items()}

        return on_first_rank(self._comm, every) if (found := problem.outputs.interfaces) else {}

    def _sample_states(self, samples: Sequence[Solved], weighted: Floats) -> Floats:
        if not starts_from_samples(case := self._problem.case):
            return np.zeros((0, len(case.parameters) + len(weighted)))
        dual = weighted * np.sqrt(self._problem.space.node_weights)
        return np.array(share(self._comm, lambda each: self._sample_state(each.sample, dual), samples))

    def _sample_state(self, sample: Sample, dual: Floats) -> Floats:
        fields, history = self._store.read(sample, "fields", "history")
        field = fields.T @ history[:, :1]
        lifted = field - self._problem.lifting(field[self._problem.boundary.nodes])
        return np.r_[self._problem.case.to_unit(sample.values), dual @ lifted[:, 0]]


def _range_nodes(samples: Sequence[Solved], basis: Floats) -> Ints:
    """The nodes at which a run watches the range of u.

    The peaks of the hottest and the coldest samples are preferred.
    """
    by_low, by_high = (sorted(samples, key=lambda each, end=end: each.u_range[end]) for end in (0, 1))  # type: ignore[misc]
    nodes = [node for cold, hot in zip(by_low, by_high[::-1], strict=True) for node in (*hot.peaks, *cold.peaks)]
    return np.union1d(list(dict.fromkeys(nodes))[:_MOST_RANGE_NODES], leading_extremes(basis))


def _candidate_points(interpolation: Any) -> Ints:
    """The DEIM entries for all the modes, and for fewer. Smaller models pick from these."""
    counts = {round(interpolation.modes.shape[1] * share) for share in POOL_SHARES}
    return np.unique(np.concatenate([interpolation.points(count) for count in counts]))
