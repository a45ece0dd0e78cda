"""Hyper-reduction of an enthalpy: its values at all nodes, from u at a few.

A capacity that changes gently is interpolated by DEIM. One with a peak, as in a phase change, is not: the modes would
overshoot at the front, and make heat run uphill. Its nodes are put in groups, which is a cubature with positive
weights.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.case import Case
from ale_heat.case.operators import enthalpy_name
from ale_heat.discrete.enthalpies import Enthalpies, enthalpy_nodes
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.modelfile.interpolant import Interpolant
from ale_heat.training.compression import rom
from ale_heat.training.reduction.grouping import groups
from ale_heat.training.reduction.margin import MARGIN_WEIGHT, beyond, u_range
from ale_heat.training.reduction.saved_streams import StreamJournal
from ale_heat.training.settings import MOST_MODES, POOL_SHARES, Settings
from ale_heat.training.snapshots.samples import Solved
from ale_heat.training.snapshots.store import Store

_STEPS_OF_EACH, _LEVELS, _FEATURES = 64, 9, 24
# A capacity is gentle if its largest value is within _GENTLE times its least, at _PROBES values of u.
_GENTLE, _PROBES = 4.0, 2001
_MOST_GROUPS = 1200
# Nodes whose enthalpy was linear in every sample still count by this share, for fields that training has not seen.
_LEAST_IMPORTANCE = 1e-3
# The POD's tolerance relative to the model's; and the number of first steps that are always taken.
_ACCURACY, _FIRST_STEPS = 5e-3, 4
# A variation below this share of the values is rounding. Scaled up like a sample's, it would pass for a shape.
_ROUNDING = 1e-10


class EnthalpyLearner:
    """Learns the interpolant of one of a case's `enthalpies`."""

    def __init__(
        self, case: Case, subdomain: Subdomain, index: int, settings: Settings, store: Store, journal: StreamJournal
    ) -> None:
        self._journal = journal
        self._case, self._index, self._store, self._subdomain = case, index, store, subdomain
        self._is_used = enthalpy_nodes(case, subdomain.space)[index] > 0
        self._rows = np.flatnonzero(subdomain.own(self._is_used))
        self._tables = Enthalpies(case, np.zeros((len(case.enthalpies), 0)))
        self._stream = rom.Stream(len(self._rows), _ACCURACY * settings.scale, MOST_MODES, comm=subdomain.comm)
        # For the groups: a sketch of each node's u in all samples, and how much its enthalpy has varied.
        self._sketch, self._importance = np.zeros((len(self._rows), _FEATURES)), np.zeros(len(self._rows))
        self._levels, self._grouped, self._seen = np.zeros(0), False, 0

    def _heat(self, state: Floats) -> tuple[Floats, Floats]:
        used = np.zeros((len(self._case.enthalpies), state.size))
        used[self._index] = 1.0
        values, slopes = self._tables.at(state.ravel(), used)
        return values[self._index].reshape(state.shape), slopes[self._index].reshape(state.shape)

    def _fields(self, solved: Solved, offset: int, earlier: int = 0) -> Floats:
        """A sample's fields [step, node] at some steps, or so many steps `earlier`.

        The first steps are always among them.
        """
        fields, history = self._store.read(solved.sample, "fields", "history")
        steps, stride = np.arange(history.shape[1]), 1 + history.shape[1] // _STEPS_OF_EACH
        self._tables.start(solved.sample.values)
        chosen = np.union1d(steps[:_FIRST_STEPS], steps[offset % stride :: stride])
        return history[:, np.maximum(chosen - earlier, 0)].T @ fields[:, self._rows]

    def _linearised(self, solved: Solved, fields: Floats) -> Floats:
        """The enthalpy linearised about the step before, which is what a fixed number of iterations sees."""
        before = self._fields(solved, self._seen, earlier=1)
        values, slopes = self._heat(before)
        return np.nan_to_num(values + slopes * (fields - before))

    def _has_peak(self, solved: Solved) -> bool:
        fields = self._fields(solved, 0)
        low, high = self._subdomain.extremes(fields)
        values, slopes = self._heat(u := np.linspace(low, high, _PROBES))
        # The secants see a peak that the probes miss.
        slopes = np.r_[slopes, np.diff(values) / np.diff(u) if high - low > 1e-6 * abs(high) else []]
        return bool(np.nanmax(np.abs(slopes)) > _GENTLE * np.nanmin(np.abs(slopes)))

    def _catch_up(self, samples: Sequence[Solved]) -> None:
        name = enthalpy_name(self._index)
        if not self._seen and (saved := self._journal.restore(name, self._stream, samples)):
            self._seen, self._grouped = saved.taken, bool(saved.arrays["grouped"])
            self._sketch, self._importance, self._levels = map(
                saved.arrays.__getitem__, ("sketch", "importance", "levels")
            )
        if self._seen < len(samples):
            self._add(samples)
            own = {"sketch": self._sketch, "importance": self._importance, "levels": self._levels}
            self._journal.save(name, self._stream, samples, grouped=np.array(float(self._grouped)), **own)

    def _add(self, samples: Sequence[Solved]) -> None:
        item, whole, subdomain = self._case.enthalpies[self._index], u_range(samples), self._subdomain
        may_peak = not self._grouped and item.function.degree({"u"}) == np.inf
        if may_peak and (item.width is not None or any(map(self._has_peak, samples[self._seen :]))):
            self._grouped, self._seen = True, 0
        if not self._seen:
            self._levels = np.linspace(*whole, _LEVELS)
        for solved in samples[self._seen :]:
            self._seen += 1
            fields = self._fields(solved, self._seen)
            values, least = np.nan_to_num(self._heat(fields)[0]), np.fmin.reduce(self._heat(self._levels)[1])
            rest, size = values - least * fields, subdomain.norm(values - subdomain.mean(values))
            if subdomain.norm(centred := fields - subdomain.mean(fields)) <= _ROUNDING * subdomain.norm(fields):
                continue
            if self._grouped:
                mixture = np.random.default_rng(self._seen).normal(size=(len(fields), _FEATURES))
                self._sketch += centred.T @ mixture / subdomain.norm(centred)
                self._note_importance(rest, subdomain.extremes(np.abs(least * fields))[1])
            elif size:
                if self._case.solver.iterations:
                    rest = np.vstack([rest, self._linearised(solved, fields) - least * fields])
                further = np.array([each for _, each in beyond(subdomain, fields, solved.u_range, whole)])
                with np.errstate(all="ignore"), suppress(InputError, SolveError):
                    more = MARGIN_WEIGHT * (self._heat(further)[0] - least * further)
                    rest = np.vstack([rest, more[np.array(list(map(subdomain.norm, more))) <= subdomain.norm(rest)]])
                self._stream.add_group((rest - subdomain.mean(rest, axis=1)[:, None]) / size, 1.0)

    def _note_importance(self, rest: Floats, level: float) -> None:
        varied = np.ptp(rest, axis=0) if len(rest) > 1 else self._ranges_in_cells(rest[0])
        if (most := self._subdomain.extremes(varied)[1]) > _ROUNDING * level:
            self._importance = np.maximum(self._importance, varied / most)

    def _ranges_in_cells(self, rest: Floats) -> Floats:
        """For a steady field. They are large at the nodes whose cells the front is in."""
        subdomain, ranges = self._subdomain, np.zeros(self._subdomain.space.size)
        (rows := np.zeros(len(subdomain.owned)))[self._rows] = rest
        cells = (cells := subdomain.of_cells(subdomain.space.cell_nodes))[self._is_used[cells].all(axis=1)]
        np.maximum.at(ranges, cells, np.ptp(subdomain.field(rows)[cells], axis=1, keepdims=True))
        shared = np.unique(np.concatenate(subdomain.allgather(subdomain.nodes[~subdomain.owns(subdomain.nodes)])))
        ranges[shared] = subdomain.largest(ranges[shared])
        return subdomain.own(ranges)[self._rows]

    def interpolant(self, samples: Sequence[Solved], basis: Floats) -> tuple[Interpolant, Any]:
        """The interpolant, and its shapes [row, shape], which may be sparse.

        `samples` must extend those of the last call.
        """
        self._catch_up(samples)
        subdomain, rows, none = self._subdomain, self._rows, np.zeros(0)
        if self._grouped:
            masses, size = subdomain.weights[rows], len(basis)
            importance = masses * (self._importance + _LEAST_IMPORTANCE)
            owners, parents, gains = groups(self._sketch, importance, _MOST_GROUPS, subdomain)
            shapes = csr_array((np.ones(len(rows)), (rows, owners)), (size, len(parents)))
            weights = subdomain.total(np.bincount(owners, masses, len(parents)).astype(float))
            means = subdomain.total(csr_array((masses / weights[owners], (owners, rows)), (len(parents), size)) @ basis)
            return Interpolant(means, np.zeros((0, 0)), parents, weights, self._levels, np.sqrt(gains)), shapes
        modes, values = self._stream.basis()
        # The constant comes first, so that models of every size have it.
        shapes = np.zeros((len(basis), 1 + modes.shape[1]))
        shapes[rows] = np.column_stack([np.full(len(rows), self._is_used.sum() ** -0.5), modes])
        counts = sorted({max(round(shapes.shape[1] * share), 1) for share in POOL_SHARES})
        points = [rom.interpolation_points(shapes[:, :n], comm=subdomain.comm, numbers=subdomain.owned) for n in counts]
        pool = np.flatnonzero(np.isin(subdomain.global_rows, np.concatenate(points)))
        values, sampled = np.r_[values.max(initial=1.0), values], subdomain.at(shapes, pool)
        return Interpolant(subdomain.at(basis, pool), sampled, none.astype(int), none, self._levels, values), shapes
