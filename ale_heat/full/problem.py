"""A case made ready to solve."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats, Ints, keep_freed_memory, return_freed_memory
from ale_heat.case.case import Case
from ale_heat.case.coupling import coupling
from ale_heat.case.operators import PROJECTION_LOAD, PROJECTION_MASS
from ale_heat.diagnostics.coefficients import SignCheck
from ale_heat.discrete.initial_heat import balance_heat, meeting_nodes
from ale_heat.discrete.movement import MappedMovement, Movement
from ale_heat.discrete.nodal import boundary_values, initial_values
from ale_heat.discrete.radiation import radiation
from ale_heat.full.assembly import Frame
from ale_heat.full.balance import Accounts
from ale_heat.full.domain import Domain
from ale_heat.full.extension import Extension, HarmonicMotion
from ale_heat.full.fused import make_assembler
from ale_heat.full.linear import LinearSolver
from ale_heat.full.outputs import Outputs
from ale_heat.full.placement import Placement
from ale_heat.full.row_matrices import collect_garbage
from ale_heat.full.rules import make_space
from ale_heat.full.steppers import correct
from ale_heat.timeline.rows import loop_columns, solved_columns
from ale_heat.timeline.timeline import Timeline

Readings = dict[str, tuple[Ints, Floats]]


class Moment(NamedTuple):
    """The timeline of one step. `planned` has its frame, unless that depends on the feedback loop."""

    timeline: Timeline
    planned: tuple[Frame, Readings] | None = None


class Problem:
    """A case with its forms compiled. The steps and the parameters may differ from one solve to the next.

    With `each_operator`, the assembler can give every operator separately, as training needs, but no heat balance.
    """

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm = MPI.COMM_SELF,
        each_operator: bool = False,
        across: MPI.Intracomm = MPI.COMM_SELF,
    ) -> None:
        """The ranks of `comm` split the mesh. Those `across` other groups get the same part of it."""
        keep_freed_memory()
        self.case = case
        self.space = make_space(case.mesh, case.degree)
        self.boundary = boundary_values(case, self.space)
        self.initial = initial_values(case, self.space, self.boundary.nodes)
        self._meeting = meeting_nodes(case, self.space, self.boundary.nodes)
        self.harmonic = HarmonicMotion(case) if case.displaced else None
        faces = [each.facets(side) for each in case.pairings for side in (0, 1)]
        self.domain = Domain(
            self.space, comm, case.mesh.split(np.concatenate([case.mesh.exterior[:0], *faces]))[0], across
        )
        self.subdomain = self.domain.subdomain
        return_freed_memory()
        self.lifting = Extension(self.subdomain, self.boundary.nodes, case)
        self._placement = Placement(case, self.subdomain)
        self.assembler = make_assembler(case, self.domain, each_operator)
        self.outputs = Outputs(self.assembler, self.movement)
        position = np.full(self.space.size, -1)
        position[self.boundary.nodes] = np.arange(len(self.boundary.nodes))
        self.prescribed = position[self.domain.nodes] >= 0
        self._prescribed_nodes = np.flatnonzero(self.prescribed)
        self.boundary_rows = position[self.domain.nodes[self.prescribed]]
        switches = range(loop_columns(case).switches, loop_columns(case).rates)
        self._loop_columns = np.array([*solved_columns(case), *switches], dtype=int)
        self.check_signs = SignCheck(case, self.subdomain)
        self.radiation = radiation(case, self.space)
        # This rank's nodes that radiate and are not prescribed.
        self.radiating: Ints | None = None
        if self.radiation:
            self.radiating = np.flatnonzero(np.isin(self.domain.nodes, self.radiation.nodes) & ~self.prescribed)

    def new_linear_solver(self, steady: bool = False) -> LinearSolver:
        """With `steady` it chooses its methods as for a steady case, which has no mass to keep it well conditioned."""
        case = replace(self.case, time=None) if steady else self.case
        return LinearSolver(case, self.domain, self.assembler.pattern, self.prescribed)

    @cached_property
    def linear(self) -> LinearSolver:
        return self.new_linear_solver()

    def release(self) -> None:
        """Frees the matrices and the solver until they are needed again. All ranks must call it."""
        if "linear" in vars(self):
            self.linear.close()
            del self.linear
        self.assembler.release()
        collect_garbage(self.subdomain)
        return_freed_memory()

    @cached_property
    def accounts(self) -> Accounts:
        return Accounts(self.assembler)

    def movement(self, timeline: Timeline) -> Movement:
        movement = MappedMovement(timeline)
        with np.errstate(all="ignore"):
            return movement if self.harmonic is None else self.harmonic(movement)

    def frames(self, timeline: Timeline) -> Iterator[tuple[Frame, Readings]]:
        """The checked mesh and data at each time, worked out for a block of times at once."""
        self.assembler.start(timeline.values)
        for _, block in MappedMovement(timeline).blocks():
            try:
                frames = self._frames_of(self.movement(block.timeline))
            except (ValueError, RuntimeError):
                frames = None
            # A fault must end the run at its own step, so the good steps before it in the block are given first.
            for index in range(len(block.times)):
                yield (frames[index] if frames else self._frames_of(self.movement(block.timeline.during([index])))[0])

    def moments(self, timeline: Timeline) -> Iterator[Moment]:
        """Those of the steps. Their frames are worked out ahead, unless they depend on the feedback loop."""
        if coupling(self.case).framing:
            self.assembler.start(timeline.values)
            return (Moment(timeline.during(slice(at, at + 1))) for at in range(len(timeline.rows)))
        return (Moment(frame.moment.timeline, (frame, readings)) for frame, readings in self.frames(timeline))

    def frame_at(self, moment: Moment, row: Floats | None = None) -> tuple[Frame, Readings]:
        """With the loop's variables of this row, or else with the moment's own."""
        timeline = moment.timeline
        if row is not None:
            timeline = Timeline(self.case, timeline.values, timeline.rows.copy())
            timeline.rows[0, self._loop_columns] = row[self._loop_columns]
        if moment.planned is None:
            return self._frames_of(self.movement(timeline))[0]
        frame, readings = moment.planned
        return frame if row is None else replace(frame, moment=frame.moment.with_rows(timeline)), readings

    def _frames_of(self, block: Movement) -> list[tuple[Frame, Readings]]:
        with np.errstate(all="ignore"):
            with self.subdomain.failing_together():
                points, stretch = self._placement(block)
                self.check_signs(block)
            boundary = self.boundary(block).T
            velocity = {axis: block.velocity(axis, self.domain.vertices[:, None]).T for axis in self.case.moving_axes}
            readings = {name: probe(block) for name, probe in self.outputs.probes.items()}
        # An array that does not change has a single row, which the modulo picks every time.
        return [
            (
                Frame(
                    block.during(slice(index, index + 1)),
                    points[index % len(points)],
                    {axis: rows[index % len(rows)] for axis, rows in velocity.items()},
                    stretch[index % len(stretch)],
                    boundary[index],
                ),
                {name: (n[index % len(n)], w[index % len(w)]) for name, (n, w) in readings.items()},
            )
            for index in range(len(block.times))
        ]

    def with_prescribed(self, frame: Frame, state: Floats) -> Floats:
        """A copy of this rank's state, with the frame's prescribed values."""
        (state := state.copy())[self._prescribed_nodes] = frame.boundary[self.boundary_rows]
        return state

    def initial_field(self, frame: Frame) -> Floats:
        """The first field of a transient case, with the assembler at that frame."""
        field = self.initial_values(frame)
        field[self.boundary.nodes] = frame.boundary
        return field

    def initial_values(self, frame: Frame) -> Floats:
        """The initial field before the Dirichlet values are imposed."""
        if PROJECTION_LOAD not in self.case.operators:
            field = self.initial(frame.moment)[:, 0]
            if len(self._meeting):
                with np.errstate(all="ignore"):
                    balance_heat(self.space, frame.moment, self._meeting, field)
            return field
        nowhere = np.zeros_like(self.prescribed)
        linear = LinearSolver(self.case, self.domain, self.assembler.pattern, nowhere, own_options=False)
        matrix, load = map(self.assembler.entries, (PROJECTION_MASS, PROJECTION_LOAD))
        with linear.running(constant=True):
            return self.domain.gather(correct(linear, matrix, load, np.zeros(len(load))))
