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
from ale_heat.discrete.space import Space
from ale_heat.modelfile.interpolant import Interpolant
from ale_heat.training.compression import rom
from ale_heat.training.reduction.grouping import groups
from ale_heat.training.reduction.margin import MARGIN_WEIGHT, beyond, u_range
from ale_heat.training.reduction.saved_streams import StreamJournal
from ale_heat.training.settings import MOST_MODES, POOL_SHARES, Settings
from ale_heat.training.snapshots.checkpoint import Store
from ale_heat.training.snapshots.samples import Solved

_STEPS_OF_EACH, _LEVELS, _FEATURES = 64, 9, 24
# A capacity is gentle if its largest value is within _GENTLE times its least, at _PROBES values of u.
_GENTLE, _PROBES = 4.0, 2001
_MOST_GROUPS = 1200
# Nodes whose enthalpy was linear in every sample still count by this share, for fields that training has not seen.
_LEAST_IMPORTANCE = 1e-3
# The POD's tolerance relative to the model's; and the number of first steps that are always taken.
_ACCURACY, _FIRST_STEPS = 5e-3, 4


class EnthalpyLearner:
    """Learns the interpolant of one of a case's `enthalpies`."""

    def __init__(
        self, case: Case, space: Space, index: int, settings: Settings, store: Store, journal: StreamJournal
    ) -> None:
        self._journal = journal
        self._case, self._index, self._store, self._space = case, index, store, space
        self._nodes = np.flatnonzero(enthalpy_nodes(case, space)[index])
        self._tables = Enthalpies(case, np.zeros((len(case.enthalpies), 0)))
        self._stream = rom.Stream(len(self._nodes), _ACCURACY * settings.scale, MOST_MODES)
        # For the groups: a sketch of each node's u in all samples, and how much its enthalpy has varied.
        self._sketch, self._importance = np.zeros((len(self._nodes), _FEATURES)), np.zeros(len(self._nodes))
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
        return history[:, np.maximum(chosen - earlier, 0)].T @ fields[:, self._nodes]

    def _linearised(self, solved: Solved, fields: Floats) -> Floats:
        """The enthalpy linearised about the step before, which is what a fixed number of iterations sees."""
        before = self._fields(solved, self._seen, earlier=1)
        values, slopes = self._heat(before)
        return np.nan_to_num(values + slopes * (fields - before))

    def _has_peak(self, solved: Solved) -> bool:
        fields = self._fields(solved, 0)
        low, high = fields.min(), fields.max()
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
        item, whole = self._case.enthalpies[self._index], u_range(samples)
        may_peak = not self._grouped and item.function.degree({"u"}) == np.inf
        if may_peak and (item.width is not None or any(map(self._has_peak, samples[self._seen :]))):
            self._grouped, self._seen = True, 0
        if not self._seen:
            self._levels = np.linspace(*whole, _LEVELS)
        for solved in samples[self._seen :]:
            self._seen += 1
            fields = self._fields(solved, self._seen)
            values, least = np.nan_to_num(self._heat(fields)[0]), np.fmin.reduce(self._heat(self._levels)[1])
            rest, size = values - least * fields, np.linalg.norm(values - values.mean())
            if self._grouped:
                mixture = np.random.default_rng(self._seen).normal(size=(len(fields), _FEATURES))
                self._sketch += (fields - fields.mean()).T @ mixture / (np.linalg.norm(fields - fields.mean()) or 1.0)
                self._note_importance(fields, rest)
            elif size:
                if self._case.solver.iterations:
                    rest = np.vstack([rest, self._linearised(solved, fields) - least * fields])
                further = np.array([each for _, each in beyond(fields, solved.u_range, whole)])
                with np.errstate(all="ignore"), suppress(InputError, SolveError):
                    more = MARGIN_WEIGHT * (self._heat(further)[0] - least * further)
                    rest = np.vstack([rest, more[np.linalg.norm(more, axis=1) <= np.linalg.norm(rest)]])
                self._stream.add_group((rest - rest.mean(axis=1, keepdims=True)) / size, 1.0)

    def _note_importance(self, fields: Floats, rest: Floats) -> None:
        if len(fields) > 1:
            varied = np.ptp(rest, axis=0)
        else:  # a steady field: the nodes whose cells the front is in
            cells = self._space.cell_nodes[np.isin(self._space.cell_nodes, self._nodes).all(axis=1)]
            places, varied = np.searchsorted(self._nodes, cells), np.zeros(len(self._nodes))
            np.maximum.at(varied, places, np.ptp(rest[0][places], axis=1, keepdims=True))
        self._importance = np.maximum(self._importance, varied / (varied.max() or 1.0))

    def interpolant(self, samples: Sequence[Solved], basis: Floats) -> tuple[Interpolant, Any]:
        """The interpolant, and its shapes [node, shape], which may be sparse.

        `samples` must extend those of the last call.
        """
        self._catch_up(samples)
        nodes, size, none = self._nodes, self._space.size, np.zeros(0)
        if self._grouped:
            masses = self._space.node_weights[nodes]
            owners, parents, gains = groups(self._sketch, masses * (self._importance + _LEAST_IMPORTANCE), _MOST_GROUPS)
            shapes = csr_array((np.ones(len(nodes)), (nodes, owners)), (size, len(parents)))
            weights = np.bincount(owners, masses)
            rows = csr_array((masses / weights[owners], (owners, nodes)), (len(parents), size)) @ basis
            return Interpolant(rows, np.zeros((0, 0)), parents, weights, self._levels, np.sqrt(gains)), shapes
        modes, values = self._stream.basis()
        # The constant comes first, so that models of every size have it.
        shapes = np.zeros((size, 1 + modes.shape[1]))
        shapes[nodes] = np.column_stack([np.full(len(nodes), len(nodes) ** -0.5), modes])
        counts = {max(round(shapes.shape[1] * share), 1) for share in POOL_SHARES}
        pool = np.unique(np.concatenate([rom.interpolation_points(shapes[:, :count]) for count in counts]))
        values = np.r_[values.max(initial=1.0), values]
        return Interpolant(basis[pool], shapes[pool], none.astype(int), none, self._levels, values), shapes
