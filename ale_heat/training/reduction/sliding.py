"""Reducing the operators of sliding contacts.

MDEIM does not suit them, since each entry is zero for most of the way. Projected on the basis, they change smoothly
with the position. So their modes are a POD of the projected operators, and the modes' amplitudes are tabulated.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array, vstack

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.operators import Operator
from ale_heat.case.sliding import sliding_plan
from ale_heat.discrete.patch import chunks
from ale_heat.discrete.space import Space
from ale_heat.modelfile.reduction import Expansion
from ale_heat.modelfile.sliding import SlidingTables
from ale_heat.parallel.sharing import share
from ale_heat.timeline.timeline import Timeline
from ale_heat.training.compression import rom
from ale_heat.training.reduction.projector import Projector
from ale_heat.training.reduction.sliding_grid import Knots, SlidingContact, positions, reached
from ale_heat.training.reduction.sliding_snapshots import Snapshot, Snapshots
from ale_heat.training.settings import Settings

# A projected matrix is known by its products with so many pairs of random fields, of which so many are taken at once.
_SKETCH, _AT_ONCE = 640, 64
# The POD weighs a column of the basis by these powers of its size in solutions: as a test, and as a trial function.
_TEST_POWER, _TRIAL_POWER = 0.25, 0.5
# A patch's own integral weighs this much beside that of the whole face, as the factors differ little between patches.
_OF_PATCHES = 0.3
_FINEST = 1e-7
_POSITIONS_FOR_PATCHES = 64


class _Table(NamedTuple):
    contact: SlidingContact
    spans: Floats
    knots: tuple[Floats, ...]
    snapshots: list[Snapshot]
    patches: int


class _Stack(NamedTuple):
    """An operator's snapshots [position and patch, entry] for each component. `entries` are [entry, row and column]."""

    blocks: dict[int, Any]
    nodes: Ints
    entries: Ints


class SlidingLearner:
    def __init__(self, case: Case, space: Space, settings: Settings, contrast: float, comm: MPI.Intracomm) -> None:
        self._case, self._space, self._settings, self._contrast, self._comm = case, space, settings, contrast, comm
        self._plan, self._tables = sliding_plan(case), dict[int, _Table]()
        self._operators = list(filter(case.is_sliding, case.operators.values()))

    def reduce(
        self, timelines: Iterable[Timeline], projector: Projector, basis: Floats, importance: Floats
    ) -> tuple[dict[str, Expansion], SlidingTables]:
        """The tables cover the `timelines`. `importance` is each column's size in solutions."""
        if not self._operators:
            return {}, SlidingTables(
                tuple(tuple(np.arange(2.0) for _ in each.coordinates) for each in self._case.contacts)
            )
        for index, spans in enumerate(reached(self._case, timelines)):
            if self._case.contacts[index].slides:
                self._cover(index, spans)
        reduced = share(self._comm, lambda each: self._reduced(each, projector, basis, importance), self._operators)
        amplitudes = {at: own for _, of_operator in reduced for at, own in of_operator.items()}
        means, readings = (
            zip(*(self._patch_tables(at, basis) for at in range(len(self._plan.patched))), strict=True)
            if self._plan.patched
            else ((), ())
        )
        knots = tuple(self._tables[at].knots if at in self._tables else () for at in range(len(self._case.contacts)))
        tables = SlidingTables(knots, tuple(amplitudes[at] for at in range(len(amplitudes))), means, readings)
        return {each.name: expansion for each, (expansion, _) in zip(self._operators, reduced, strict=True)}, tables

    def _cover(self, index: int, spans: Floats) -> None:
        if known := self._tables.get(index):
            angles = [each.is_angle for each in self._case.contacts[index].coordinates]
            if all(
                (own[0] <= low and high <= own[-1]) or (is_angle and np.ptp(own) >= math.tau)
                for own, (low, high), is_angle in zip(known.knots, spans, angles, strict=True)
            ):
                return
        contact = SlidingContact(self._case, self._space, index)
        snapshots, chooser = (
            Snapshots(self._case, contact),
            Knots(contact, spans, self._case.constants, self._settings.scale),
        )
        with track("Tabulating a contact", 0):
            knots = share(self._comm, lambda _: chooser.chosen(), [index])[0]
        snapshots.choose_patches((every := positions(knots))[:: 1 + len(every) // _POSITIONS_FOR_PATCHES])
        with track("Tabulating a contact", len(every)) as advance:
            self._tables[index] = _Table(
                contact, spans, knots, share(self._comm, snapshots, every, advance), snapshots.patches
            )

    def _stack(self, operator: Operator) -> _Stack:
        tables = [self._tables[index] for index in operator.contacts]
        nodes, found = np.unique(np.concatenate([each.contact.nodes for each in tables])), {}
        for table in tables:
            numbers = np.searchsorted(nodes, table.contact.nodes)
            for at in (at for at, each in table.contact.components.items() if each.operator == operator.name):
                block = vstack([each.integrals[at] for each in table.snapshots], format="csr")
                rows, columns = (
                    (block.indices, block.indices) if operator.is_load else np.divmod(block.indices, len(numbers))
                )
                found[at] = block, numbers[rows] * len(nodes) + numbers[columns]
        keys = np.unique(np.concatenate([each for _, each in found.values()]))
        blocks = {
            at: csr_array((block.data, np.searchsorted(keys, own), block.indptr), (block.shape[0], len(keys)))
            for at, (block, own) in found.items()
        }
        return _Stack(blocks, nodes, np.column_stack(np.divmod(keys, len(nodes))))

    def _reduced(
        self, operator: Operator, projector: Projector, basis: Floats, importance: Floats
    ) -> tuple[Expansion, dict[int, Floats]]:
        stack = self._stack(operator)
        features = _features(stack, operator, projector.tests_of(operator)[stack.nodes], basis[stack.nodes], importance)
        weighted, snapshots = [], []
        for at, block in stack.blocks.items():
            count = len(self._tables[self._plan.components[at].contact].snapshots)
            summing = csr_array(
                (
                    np.ones(block.shape[0]),
                    np.arange(block.shape[0]),
                    np.linspace(0, block.shape[0], count + 1).round().astype(int),
                )
            )
            scale = 1 / (np.linalg.norm(whole := summing @ features[at]) or 1.0)
            weighted += [scale * whole, *[_OF_PATCHES * scale * features[at]] * (count < block.shape[0])]
            snapshots += [scale * (summing @ block), *[_OF_PATCHES * scale * block] * (count < block.shape[0])]
        squares, directions = np.linalg.eigh(sum(each.T @ each for each in weighted))
        values, directions = np.sqrt(squares[::-1].clip(0.0)), directions[:, ::-1]
        tol = self._settings.operator_tol(self._case, operator.name) * (
            self._contrast if operator.kind.exchanges_heat else 1.0
        )
        count = rom.count_modes(values, max(tol, _FINEST) * float(np.linalg.norm(values)))
        directions = directions[
            :, : (count := min(count, self._settings.most_modes(operator.name, not operator.is_load)))
        ]
        modes = sum(
            own.T @ (each @ (directions / values[:count] ** 2)) for own, each in zip(snapshots, weighted, strict=True)
        ).T
        size, places = len(stack.nodes), tuple(stack.entries.T)
        raw = [
            np.bincount(places[0], each, size) if operator.is_load else csr_array((each, places), (size, size))
            for each in modes
        ]
        projected = projector.projected_on_nodes(operator, stack.nodes, raw)
        amplitudes = {}
        for at, own in features.items():
            positions_count = len(self._tables[self._plan.components[at].contact].snapshots)
            amplitudes[at] = (own @ directions).reshape(positions_count, len(own) // positions_count, count)
        return Expansion(
            np.zeros((count, 2 - operator.is_load), dtype=int), np.eye(count), projected, values
        ), amplitudes

    def _patch_tables(self, index: int, basis: Floats) -> tuple[Floats, Floats]:
        """Where a site has no pieces its amplitudes are zero. Those of the nearest position keep its factors finite."""
        patched = self._plan.patched[index]
        assert patched.site.contact is not None
        table = self._tables[patched.site.contact.contact]
        means = np.zeros((len(table.snapshots), table.patches, len(patched.variables)))
        readings, own = (
            np.zeros((*means.shape[:2], len(patched.temperatures), basis.shape[1])),
            basis[table.contact.nodes],
        )
        known = np.flatnonzero([each.means[index] is not None for each in table.snapshots])
        for at in range(len(means)) if len(known) else ():
            snapshot = table.snapshots[known[np.abs(known - at).argmin()]]
            means[at] = snapshot.means[index]
            for temperature, weights in enumerate(snapshot.readings[index]):
                readings[at, :, temperature] = weights @ own
        return means, readings


def _features(
    stack: _Stack, operator: Operator, tests: Floats, trials: Floats, importance: Floats
) -> dict[int, Floats]:
    """For each component [position and patch, feature]: the weighted projection of a vector, or a sketch of a matrix's."""
    rows, columns = stack.entries.T
    # A test function beyond the modes is a heat flow's.
    tests = tests * np.pad(importance, (0, tests.shape[1]), constant_values=1.0)[: tests.shape[1]] ** _TEST_POWER
    if operator.is_load:
        own = np.column_stack([tests, np.ones(len(tests))])[rows]
        return {at: block @ own for at, block in stack.blocks.items()}
    random, trials = np.random.default_rng(0), trials * importance**_TRIAL_POWER
    left, right = (each @ random.standard_normal((each.shape[1], _SKETCH)) for each in (tests, trials))
    found = {at: np.empty((block.shape[0], _SKETCH)) for at, block in stack.blocks.items()}
    for part in chunks(np.arange(_SKETCH), _AT_ONCE):
        products = np.ascontiguousarray(left[:, part])[rows] * np.ascontiguousarray(right[:, part])[columns]
        for at, block in stack.blocks.items():
            found[at][:, part] = block @ products
    return found
