"""Reducing the operators of sliding contacts to tables over their positions."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.operators import Operator
from ale_heat.case.sliding import is_low_rank, sliding_plan
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.modelfile.reduction import Expansion
from ale_heat.modelfile.sliding import LowRank, SlidingTables
from ale_heat.parallel.groups import Groups
from ale_heat.parallel.sharing import on_first_rank, share
from ale_heat.timeline.timeline import Timeline
from ale_heat.training.compression import rom
from ale_heat.training.reduction.low_rank import sorted_table, terms_of
from ale_heat.training.reduction.projector import Projector
from ale_heat.training.reduction.sliding_grid import Knots, SlidingContact, positions, reached
from ale_heat.training.reduction.sliding_modes import Stack, modes_of
from ale_heat.training.reduction.sliding_snapshots import Snapshot, Snapshots
from ale_heat.training.settings import Settings

# A column of the basis weighs as this power of its size in solutions, but no less than _LEAST_WEIGHT.
_POWER, _LEAST_WEIGHT = 0.4, 1e-3
# A matrix has at most _MOST_TERMS of rank one at each position, and its table at most _MOST_BYTES.
_MOST_TERMS, _MOST_BYTES = 160, 2**28
_POSITIONS_FOR_PATCHES = 64


class _Table(NamedTuple):
    """What is known of a contact at each of its positions, for any basis."""

    contact: SlidingContact
    knots: tuple[Floats, ...]
    snapshots: list[Snapshot]
    patches: int

    def covers(self, spans: Floats) -> bool:
        return all(
            (own[0] <= low and high <= own[-1]) or (coordinate.is_angle and np.ptp(own) >= math.tau)
            for own, (low, high), coordinate in zip(self.knots, spans, self.contact.contact.coordinates, strict=True)
        )


class SlidingLearner:
    def __init__(self, case: Case, subdomain: Subdomain, settings: Settings, contrast: float, groups: Groups) -> None:
        self._case, self._subdomain, self._settings, self._contrast = case, subdomain, settings, contrast
        self._groups, self._comm = groups, groups.world
        self._plan, self._tables = sliding_plan(case), dict[int, _Table]()

    def reduce(
        self, timelines: Iterable[Timeline], projector: Projector, basis: Floats, importance: Floats
    ) -> tuple[dict[str, Expansion], SlidingTables]:
        """The tables cover the `timelines`. `importance` is each column's size in solutions."""
        case, plan = self._case, self._plan
        for index, spans in enumerate(reached(case.contacts, timelines)):
            if case.contacts[index].slides and not (index in self._tables and self._tables[index].covers(spans)):
                self._tables[index] = self._tabulated(index, spans)
        weights, expansions, low_rank = np.maximum(importance**_POWER, _LEAST_WEIGHT), {}, list[LowRank]()
        amplitudes = [
            np.zeros((len(self._tables[each.contact].snapshots), self._patches(at), 0))
            for at, each in enumerate(plan.components)
        ]
        for name, operator in ((name, each) for name, each in case.operators.items() if case.is_sliding(each)):
            if is_low_rank(case, name):
                expansions[name], tables = self._low_rank(operator, (basis, projector.flow_tests), weights)
                low_rank += tables
                continue
            expansions[name], own = self._groups.on_first(
                functools.partial(self._by_modes, operator, projector, basis, weights)
            )
            amplitudes = [own.get(at, each) for at, each in enumerate(amplitudes)]
        patches = [self._patch_tables(at, basis) for at in range(len(plan.patched))]
        knots = (self._tables[at].knots if at in self._tables else () for at in range(len(case.contacts)))
        means, readings = (tuple(each[at] for each in patches) for at in (0, 1))
        return expansions, SlidingTables(tuple(knots), tuple(amplitudes), means, readings, tuple(low_rank))

    def _patches(self, component: int) -> int:
        own = self._plan.components[component]
        return 1 if own.patched is None else self._tables[own.contact].patches

    def _tol(self, operator: Operator) -> float:
        contrast = self._contrast if operator.kind.exchanges_heat else 1.0
        return self._settings.operator_tol(self._case, operator.name) * contrast

    def _tabulated(self, index: int, spans: Floats) -> _Table:
        contact = SlidingContact(self._case, self._subdomain.space, index)
        with track("Tabulating a contact", 0):
            knots = on_first_rank(self._comm, Knots(contact, spans, self._case.constants, self._settings.scale).chosen)
        snapshots, every = Snapshots(self._case, contact), positions(knots)
        snapshots.choose_patches(every[:: 1 + len(every) // _POSITIONS_FOR_PATCHES])
        with track("Tabulating a contact", len(every)) as advance:
            return _Table(contact, knots, share(self._comm, snapshots, every, advance), snapshots.patches)

    def _low_rank(
        self, operator: Operator, columns: tuple[Floats, Floats], weights: Floats
    ) -> tuple[Expansion, list[LowRank]]:
        """A table for each of its contacts. `columns` are those of the basis, and then the heat flows' tests."""
        contacts = [contact for name, contact in self._plan.low_rank if name == operator.name]
        weights = np.pad(weights, (0, columns[1].shape[1]), constant_values=1.0)
        count = sum(len(self._tables[each].snapshots) for each in contacts)
        most, found = int(np.clip(_MOST_BYTES // (8 * count * max(len(weights), 1)), 1, _MOST_TERMS)), []
        for contact in contacts:
            table, components = self._tables[contact], self._plan.components_of(operator.name, contact)
            on_faces = np.hstack([self._subdomain.at(each, table.contact.nodes) for each in columns])
            of_position = functools.partial(terms_of, basis=on_faces * weights, most=most)
            integrals = [[each.integrals[at] for at in components] for each in table.snapshots]
            with track("Projecting a contact", len(integrals)) as advance:
                found.append(sorted_table(share(self._comm, of_position, integrals, advance), weights, most))
        sizes = np.max([each for _, each in found], axis=0)
        count = rom.count_modes(sizes, self._tol(operator) * float(np.linalg.norm(sizes)))
        tables = [LowRank(*(each[:, :count].copy() for each in table)) for table, _ in found]
        return Expansion(np.zeros((count, 2), dtype=int), np.eye(count), np.zeros(count), sizes), tables

    def _by_modes(
        self, operator: Operator, projector: Projector, basis: Floats, weights: Floats
    ) -> tuple[Expansion, dict[int, Floats]]:
        """For a vector; or for a matrix with a single test function, which gives one."""
        tests = projector.tests_of(operator)
        stack = self._stack(operator, None if operator.is_load else tests[:, 0])
        columns = self._subdomain.at(tests if operator.is_load else basis, stack.nodes)
        # Beyond the modes come a lifting or the heat flows' tests, which weigh in full, as the constant does.
        own = np.pad(weights, (0, columns.shape[1]), constant_values=1.0)[: columns.shape[1]]
        most = self._settings.most_modes(operator.name, is_matrix=False)
        modes = modes_of(stack, np.column_stack([columns * own, np.ones(len(columns))]), self._tol(operator), most)
        count, projected = len(modes.vectors), projector.projected_on_nodes(operator, stack.nodes, modes.vectors)
        entries = np.zeros((count, 2 - operator.is_load), dtype=int)
        return Expansion(entries, np.eye(count), projected, modes.singular_values), modes.amplitudes

    def _stack(self, operator: Operator, test: Floats | None) -> Stack:
        nodes, blocks = np.unique(np.concatenate([self._tables[each].contact.nodes for each in operator.contacts])), {}
        for contact in operator.contacts:
            own = (table := self._tables[contact]).contact.nodes
            factors = np.ones(len(own)) if test is None else self._subdomain.at(test, own)
            for at in self._plan.components_of(operator.name, contact):
                block = vstack([each.integrals[at] for each in table.snapshots], format="csr")
                rows, columns = np.divmod(block.indices, len(own))
                values = block.data * factors[rows]
                numbers = np.searchsorted(nodes, own[columns])
                blocks[at] = csr_array((values, numbers, block.indptr), (block.shape[0], len(nodes)))
        return Stack(blocks, {at: self._patches(at) for at in blocks}, nodes)

    def _patch_tables(self, index: int, basis: Floats) -> tuple[Floats, Floats]:
        """Where a site has no pieces its integrals are zero. The means of a near position keep its factors finite."""
        patched = self._plan.patched[index]
        assert patched.site.contact is not None
        table = self._tables[patched.site.contact.contact]
        means = np.zeros((len(table.snapshots), table.patches, len(patched.variables)))
        readings = np.zeros((*means.shape[:2], len(patched.temperatures), basis.shape[1]))
        known = np.flatnonzero([index in each.means for each in table.snapshots])
        own = self._subdomain.at(basis, table.contact.nodes)
        for at in range(len(means)) if len(known) else ():
            snapshot = table.snapshots[known[np.abs(known - at).argmin()]]
            means[at] = snapshot.means[index]
            for temperature, weights in enumerate(snapshot.readings[index]):
                readings[at, :, temperature] = weights @ own
        return means, readings
