"""From saved samples to a reduction: the parameter level of the nested POD, and the projections."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.discrete.movement import MappedMovement
from ale_heat.full.problem import Problem
from ale_heat.modelfile.reduction import Expansion, Reduction, has_anchors, measured_outputs
from ale_heat.parallel.sharing import on_first_rank, share
from ale_heat.timeline.scenarios import Scenario
from ale_heat.training.checkpoint import Sample, Store
from ale_heat.training.compression import rom
from ale_heat.training.enthalpy import EnthalpyLearner
from ale_heat.training.quantities import Quantities, Quantity
from ale_heat.training.settings import Settings

# These are needed whole by every projection; the others stay on the rank that merges them.
_BASES = ("solution", "boundary", "initial")
_NORM_ACCURACY, _MOST_NORM_MODES = 3e-3, 8
_MOTION_ACCURACY, _MOST_MOTION_MODES = 1e-10, 300


class Reductor:
    """Each quantity is merged by one rank, in the order of the samples, so the result is the same for any number."""

    def __init__(
        self, problem: Problem, quantities: Quantities, settings: Settings, store: Store, comm: MPI.Intracomm
    ) -> None:
        self._problem, self._quantities, self._settings = problem, quantities.all, settings
        self._store, self._comm = store, comm
        # By falling cost, so that neighbours in this order, which go to different ranks, weigh alike.
        self._names = ["solution", *sorted(self._quantities, key=lambda name: -self._cost(name))]
        self._streams: dict[str, rom.Stream] = {}
        self._merged = 0
        self._learners = [
            EnthalpyLearner(problem.case, problem.space, index, settings, store)
            for index in range(len(problem.case.enthalpies))
        ]

    def _cost(self, name: str) -> int:
        quantity = self._quantities[name]
        return 0 if name in _BASES else len(quantity.entries) * (1 + 3 * bool(quantity.pattern))

    def reduce(self, samples: Sequence[Sample], motion: tuple[Expansion, ...]) -> Reduction:
        """With every mode that the tolerances keep. `samples` extends those of the call before."""
        problem, case, space = self._problem, self._problem.case, self._problem.space

        new, self._merged = samples[self._merged :], len(samples)

        def merge(name: str) -> Any:
            stream = self._merge(name, new)
            return stream.basis() if name in _BASES else None

        bases = dict(zip(self._names, share(self._comm, merge, self._names), strict=True))
        weighted, singular_values = bases["solution"].modes.T, bases["solution"].singular_values
        roots = np.sqrt(space.node_weights)
        free = np.ones(space.size)
        free[problem.boundary.nodes] = 0.0
        lifting = on_first_rank(self._comm, lambda: problem.lifting(bases["boundary"].modes))
        # Each lifting mode gets unit norm, like the others, so that coefficients compare.
        scales = np.sqrt(space.node_weights @ lifting**2)
        basis = np.hstack([(weighted * (free / roots)).T, lifting / scales])
        interpolants = on_first_rank(self._comm, lambda: [each.interpolant(new, basis) for each in self._learners])
        shapes = {f"enthalpy.{index}": each for index, (_, each) in enumerate(interpolants)}
        projector = _Projector(problem, basis, len(weighted), bases["initial"].modes, self._flow_tests, shapes)

        def expand(name: str) -> tuple[Expansion, Floats | None] | None:
            if name == "solution":
                return None
            quantity, stream = self._quantities[name], self._streams[name]
            matrices = rom.mdeim(stream) if quantity.pattern else None
            vectors = matrices.entries if matrices else rom.deim(stream)
            pool, own, values = _candidate_points(vectors), vectors.modes.T, vectors.singular_values
            own = own / scales[:, None] if name == "boundary" else own
            pieces = projector.matrix_pieces(name, matrices) if matrices else projector.pieces(quantity, own)
            expansion = Expansion(quantity.entries[pool], own[:, pool].T, pieces, values)
            return expansion, projector.masses(own, values) if name == "volume" else None

        expanded = {
            n: each for n, each in zip(self._names, share(self._comm, expand, self._names), strict=True) if each
        }
        norm = expanded["volume"][1]
        assert norm is not None
        anchors = np.zeros((0, len(case.parameters) + len(weighted)))
        if has_anchors(case):
            anchors = np.array(share(self._comm, lambda sample: self._anchor(sample, weighted * roots), samples))
        expansions = {name: expanded[name][0] for name in self._quantities}
        return Reduction(
            case,
            space,
            basis,
            len(weighted),
            singular_values,
            expansions,
            motion,
            norm,
            anchors,
            enthalpies=tuple(each for each, _ in interpolants),
        )

    @cached_property
    def _flow_tests(self) -> Floats:
        """Extended into the domain, a heat flow's test function hardly sees the reduced field's error."""
        problem = self._problem
        shares = np.array(list(problem.outputs.shares.values())).reshape(-1, problem.space.size)
        if problem.case.unconverged_newton:  # its residual is not zero inside, so the extension would count
            return shares.T
        return on_first_rank(self._comm, lambda: problem.lifting(shares[:, problem.boundary.nodes].T))

    def _merge(self, name: str, samples: Sequence[Sample]) -> rom.Stream:
        settings, problem = self._settings, self._problem
        if name == "solution" and name not in self._streams:
            self._streams[name] = rom.Stream(
                problem.space.size, settings.parameter_tol, settings.most_modes(name, False)
            )
        elif name not in self._streams:
            self._streams[name] = self._quantities[name].stream(2 * settings.operator_tol(problem.case, name), settings)
        key = name if name == "solution" else f"quantity/{list(self._quantities).index(name)}"
        for sample in samples:
            self._streams[name].add_group(self._store.read(sample, key)[0], 1.0)
        return self._streams[name]

    def _anchor(self, sample: Sample, dual: Floats) -> Floats:
        fields, history = self._store.read(sample, "fields", "history")
        field = fields.T @ history
        lifted = field - self._problem.lifting(field[self._problem.boundary.nodes])
        return np.r_[self._problem.case.to_unit(sample.values), dual @ lifted[:, 0]]


def _candidate_points(interpolation: Any) -> Ints:
    """Good entries for all the modes, and for fewer: smaller sizes choose among these."""
    counts = {round(interpolation.modes.shape[1] * share) for share in (1.0, 0.6, 0.35, 0.15)}
    return np.unique(np.concatenate([interpolation.points(count) for count in counts]))


class _Projector:
    """Turns modes into the pieces that `piece_axes` describes."""

    def __init__(
        self,
        problem: Problem,
        basis: Floats,
        modes: int,
        initial: Floats,
        flow_tests: Floats,
        shapes: Mapping[str, Any],
    ) -> None:
        self._shapes = shapes
        self._problem, self._basis, self._modes, self._initial = problem, basis, modes, initial
        self._tests = np.hstack([basis[:, :modes], flow_tests])
        self._measured = np.hstack([basis, np.ones((len(basis), 1))])

    def pieces(self, quantity: Quantity, modes: Floats) -> Floats:
        problem, name, nodes = self._problem, quantity.name, quantity.entries[:, 0]
        if name in ("boundary", "initial"):
            fields = self._basis[:, self._modes :].T if name == "boundary" else modes
            return (fields * problem.space.node_weights) @ self._basis[:, : self._modes]
        if name in ("volume", "surface"):
            keys = measured_outputs(problem.case, name)
            pieces = np.empty((len(modes), len(keys), self._measured.shape[1]))
            for place, integral in enumerate(problem.outputs.integrals[key] for key in keys):
                pieces[:, place] = (
                    modes[:, np.searchsorted(nodes, integral.entities)] @ integral.matrix
                ) @ self._measured
            return pieces
        tests = {"projection": self._initial, "outputs": self._measured}.get(name.partition(".")[0], self._tests)
        return modes @ tests[nodes]

    def matrix_pieces(self, name: str, matrices: Any) -> Floats:
        if name.startswith("projection."):
            return matrices.project(self._initial)
        pieces = matrices.project(self._basis, self._tests)
        if not name.startswith("enthalpy."):
            return pieces
        shapes = self._shapes[name.rpartition(".")[0]]
        more = np.array([(shapes.T @ (matrix.T @ self._tests)).T for matrix in matrices.matrices])
        return np.concatenate([pieces, more.reshape(*pieces.shape[:2], shapes.shape[1])], axis=2)

    def masses(self, stretches: Floats, singular_values: Floats) -> Floats:
        """The unweighted mass for the leading modes of the cells' stretch: an estimate needs no more."""
        space = self._problem.space
        count = rom.count_modes(singular_values, _NORM_ACCURACY * float(np.linalg.norm(singular_values)))
        return np.array(
            [
                self._measured.T
                @ (space.matrix((stretch * space.volumes)[:, None, None] * space.unit_mass) @ self._measured)
                for stretch in stretches[: min(count, _MOST_NORM_MODES)]
            ]
        )


def reduce_motion(problem: Problem, points: Sequence[Scenario]) -> tuple[Expansion, ...]:
    """The interpolation of the boundaries' displacements and their rates. It needs no solve, so it is near exact."""
    if problem.harmonic is None:
        return ()
    case, expansions = problem.case, []
    for pair, extension in zip(problem.harmonic.data, problem.harmonic.extensions, strict=True):
        stream = rom.Stream(len(pair[0].nodes), _MOTION_ACCURACY, _MOST_MOTION_MODES)
        for index, scenario in enumerate(points):
            for data in pair:
                with np.errstate(all="ignore"), suppress(InputError):
                    timeline = scenario.timeline(case)
                    stride = 1 + len(timeline.times) // 16
                    columns = data(MappedMovement(timeline.during(slice(index % stride, None, stride))))
                    if columns.any():
                        stream.add_group(columns.T / np.linalg.norm(columns), 1.0)
        motion = rom.deim(stream)
        modes, chosen = motion.modes, motion.indices
        expansions.append(Expansion(chosen[:, None], modes[chosen], extension(modes).T, motion.singular_values))
    return tuple(expansions)
