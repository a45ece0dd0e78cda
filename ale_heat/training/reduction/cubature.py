"""Empirical cubature for a mass or a diffusion that depends on u, where MDEIM would lose its definiteness.

It picks cells and positive weights that reproduce the weak form over the whole mesh, tested with the samples' fields
and with random sums of the modes.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.sparse import coo_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.element_tensors import element_tensors
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full.problem import Problem
from ale_heat.modelfile.cubature import Cubature
from ale_heat.training.compression import rom
from ale_heat.training.reduction.quantities import Quantity
from ale_heat.training.snapshots.samples import Solved
from ale_heat.training.snapshots.store import Store

# MDEIM is kept if, with _USUAL_MODES modes, no diagonal entry has a mean relative error above _SAFE.
_USUAL_MODES, _SAFE = 12, 0.02
_STATES, _ROWS_OF_EACH = 256, 12
# For each state, _RANDOM_FIELDS of the fitted rows use a random field in place of the state, with _RANDOM_WEIGHT.
_RANDOM_FIELDS, _RANDOM_WEIGHT = 3, 0.3
# In a random sum, this mode counts half as much as the first.
_HALF_WEIGHT_MODE = 30
_MOST_CANDIDATES, _MOST_CELLS, _GROWTH = 5000, 1200, 1.12
_RIDGE = 1e-11
# _EARLY is a power that draws more of the early steps, when fields are steep. Every cell has at least _LEAST_CHANCE of
# the mean chance to be a candidate.
_EARLY, _LEAST_CHANCE, _LOAD_PROBES = 1.5, 0.2, 12
# New cells are picked from _CHOICE times as many of the best. The search ends when a rule leaves _NO_GAIN of the error.
_CHOICE, _MOST_RULES, _NO_GAIN = 4, 200, 0.9999


def needs_cubature(quantity: Quantity, interpolation: Any) -> bool:
    """Whether MDEIM leaves too large an error in a diagonal entry. The trailing modes serve as the test data."""
    modes, values = interpolation.modes, interpolation.singular_values
    if not (quantity.operator and quantity.operator.may_be_cubature) or modes.shape[1] <= _USUAL_MODES:
        return False
    points, later = interpolation.points(_USUAL_MODES), modes[:, _USUAL_MODES:] * values[_USUAL_MODES : modes.shape[1]]
    diagonal = quantity.entries[:, 0] == quantity.entries[:, 1]
    defects = later[diagonal] - modes[diagonal, :_USUAL_MODES] @ np.linalg.solve(
        interpolation.sample(modes[:, :_USUAL_MODES], points), interpolation.sample(later, points)
    )
    sizes = np.linalg.norm(modes[diagonal] * values[: modes.shape[1]], axis=1)
    return any(quantity.subdomain.allgather((np.linalg.norm(defects, axis=1) > _SAFE * sizes).any()))


class _CellsMatrix(NamedTuple):
    """An operator as the sum of each rank's matrix, which is of its own cells and on its subdomain's `nodes`."""

    subdomain: Subdomain
    own: Any

    def between(self, left: Floats, right: Floats) -> Floats:
        """leftᵀ · matrix · right, column by column."""
        ghosted = self.subdomain.with_ghosts
        return self.subdomain.total(np.sum(ghosted(left) * (self.own @ ghosted(right)), axis=0))

    def gram(self, columns: Floats) -> Floats:
        columns = self.subdomain.with_ghosts(columns)
        return self.subdomain.total(columns.T @ (self.own @ columns))

    def diagonal_sizes(self, columns: Floats) -> Floats:
        return self.subdomain.total(np.abs(self.own.diagonal()) @ np.square(self.subdomain.with_ghosts(columns)))


class CubatureLearner:
    def __init__(self, problem: Problem, store: Store) -> None:
        self._problem, self._store, self._case, self._space = problem, store, problem.case, problem.space
        self._subdomain = problem.subdomain

    def cubature(self, name: str, samples: Sequence[Solved], basis: Floats, modes: int, flow_tests: Floats) -> Cubature:
        random, terms, subdomain = np.random.default_rng(0), self._case.operators[name].terms, self._subdomain
        everywhere = np.unique(np.concatenate([self._case.entities(term.site) for term in terms]))
        tests, cells, rows, totals = basis, everywhere, list[Floats](), []
        for moment, field, rate, matrix in self._states(name, samples):
            if not rows:
                tests = _in_its_norm(matrix, basis[:, :modes], flow_tests)
                cells = self._candidates(name, everywhere, tests, random)
            own = rate if self._case.operators[name].kind.acts_on_rate else field - subdomain.mean(field)
            left, right = (tests @ random.normal(size=(tests.shape[1], _ROWS_OF_EACH)) for _ in range(2))
            right *= _RANDOM_WEIGHT / np.sqrt(np.abs(matrix.between(right, right)) + 1e-300)
            right[:, _RANDOM_FIELDS:] = own[:, None] / (np.sqrt(abs(matrix.between(own, own))) or 1.0)
            left /= np.sqrt(np.abs(matrix.between(left, left)) + 1e-300)
            rows.append(self._shares(name, cells, moment, field, left, right))
            totals.append(matrix.between(left, right))
        weights = subdomain.broadcast(lambda: list(_rules(np.vstack(rows), np.concatenate(totals))))
        weights += [np.ones(len(cells))] * (len(cells) == len(everywhere))
        by_count = {np.count_nonzero(each): each for each in weights}
        rules = np.array([by_count[count] for count in sorted(by_count)])
        used = rules.any(axis=0)
        return Cubature(cells[used], rules[:, used], subdomain.at(flow_tests, self._space.cell_nodes[cells[used]]))

    def _states(self, name: str, samples: Sequence[Solved]) -> Iterator[tuple[Movement, Floats, Floats, _CellsMatrix]]:
        """Some steps of the samples: the mesh, the field, its change, and the operator."""
        problem, assembler, count = self._problem, self._problem.assembler, -(-_STATES // len(samples))
        numbers = np.searchsorted(self._subdomain.nodes, problem.domain.nodes).astype(np.int32)
        places = numbers[assembler.pattern.rows], numbers[assembler.pattern.columns]
        for index, solved in enumerate(samples):
            timeline = solved.timeline(self._case)
            modes, history = self._store.read(solved.sample, "fields", "history")
            last = len(timeline.rows) - 1
            shares = ((np.arange(count) + (index + 0.5) / len(samples)) / count) ** _EARLY
            steps = np.unique(np.ceil(shares * last).astype(int))[::-1]
            for step, (frame, _) in zip(steps, problem.frames(timeline.during(steps)), strict=True):
                field = history[:, step] @ modes
                assembler.move(frame)
                assembler.freeze(problem.domain.state(field))
                matrix = _CellsMatrix(
                    self._subdomain, coo_array((assembler.entries(name), places), (len(numbers),) * 2)
                )
                yield frame.moment, field, field - history[:, step - 1] @ modes, matrix

    def _candidates(self, name: str, cells: Ints, tests: Floats, random: np.random.Generator) -> Ints:
        """The cells that may be picked.

        In a large mesh they are drawn at random, preferring those with much modal energy.
        """
        if len(cells) <= _MOST_CANDIDATES:
            return cells
        space, by_gradients = self._space, self._case.operators[name].integrand == "diffusion"
        subdomain, is_own = self._subdomain, self._subdomain.has(cells, on_facets=False)
        nodes, loads = subdomain.cell_nodes[subdomain.cell_places(cells[is_own])], np.zeros(is_own.sum())
        for probe in subdomain.with_ghosts(tests @ random.normal(size=(tests.shape[1], _LOAD_PROBES))).T:
            loads += probe[nodes].var(axis=1) if by_gradients else np.square(probe[nodes]).mean(axis=1)
        loads = subdomain.joined(loads, is_own) * space.volumes[cells] ** (1 - 2 * by_gradients / space.mesh.dimension)
        chances = loads + _LEAST_CHANCE * loads.mean() + 1e-300
        return np.sort(random.choice(cells, _MOST_CANDIDATES, replace=False, p=chances / chances.sum()))

    def _shares(self, name: str, cells: Ints, moment: Movement, rows: Floats, left: Floats, right: Floats) -> Floats:
        """[column, cell]: what each of these cells adds to the products of the columns of `left` and `right`."""
        subdomain, is_own = self._subdomain, self._subdomain.has(cells, on_facets=False)
        nodes = subdomain.cell_nodes[subdomain.cell_places(cells[is_own])]
        left, right = (subdomain.with_ghosts(each)[nodes] for each in (left, right))
        local = self._local(name, cells[is_own], moment, subdomain.field(rows))
        return subdomain.joined(np.sum(left * (local @ right), axis=1), is_own).T

    def _local(self, name: str, cells: Ints, moment: Movement, field: Floats) -> Floats:
        """The cells' own matrices [cell, test, trial]."""
        case, space = self._case, self._space
        local = np.zeros((len(cells), *space.unit_mass.shape))
        for term in case.operators[name].terms:
            if not len(own := np.flatnonzero(case.material_of[cells] == term.site.material)):
                continue
            patch = Patch(space, cells[own], False)
            local[own] += element_tensors(patch, term, case.operators[name].integrand, moment, field)
        return local


def _in_its_norm(matrix: _CellsMatrix, modes: Floats, flow_tests: Floats) -> Floats:
    """Test functions: the modes, orthonormal in the operator's norm and weighted by their order; then the heat
    flows'."""
    gram = matrix.gram(modes)
    gram = (gram + gram.T) / 2 + 1e-8 * np.median(np.abs(np.diag(gram))) * np.eye(len(gram))
    try:
        tests = solve_triangular(np.linalg.cholesky(gram), modes.T, lower=True).T
    except np.linalg.LinAlgError:
        tests = modes / np.sqrt(np.abs(np.diag(gram)))
    sizes = np.sqrt(np.abs(matrix.between(flow_tests, flow_tests)))
    # A diffusion does nothing to a test function that is constant.
    acts = sizes**2 > 1e-12 * matrix.diagonal_sizes(flow_tests)
    flows = flow_tests[:, acts] / sizes[acts]
    return np.hstack([tests / (1 + np.arange(len(gram)) / _HALF_WEIGHT_MODE), flows])


def _rules(shares: Floats, totals: Floats) -> Iterator[Floats]:
    """Greedy non-negative least squares on the cells' contributions [row, cell]. Yields rules with ever more cells.

    SciPy's `nnls` would start anew for each rule, and take a hundred times as long.
    """
    norms = np.linalg.norm(shares, axis=0)
    norms[norms == 0] = 1.0
    shares, active, missed = shares / norms, np.zeros(0, dtype=int), totals
    for _ in range(_MOST_RULES):
        gains = missed @ shares
        gains[active] = 0.0
        count = max(round((_GROWTH - 1) * len(active)), 2)
        best = np.argsort(-gains, kind="stable")[: min(_CHOICE * count, np.count_nonzero(gains > 0))]
        if not len(best) or len(active) >= _MOST_CELLS:
            return
        # Neighbouring cells contribute nearly the same, so take those of the best that differ most.
        apart = rom.interpolation_points(np.linalg.svd(shares[:, best] * gains[best], full_matrices=False)[2][:count].T)
        trying = np.r_[active, best[apart]]
        own = shares[:, trying]
        gram, right, kept = own.T @ own + _RIDGE * np.eye(len(trying)), totals @ own, np.arange(len(trying))
        while ((weights := cho_solve(cho_factor(gram[np.ix_(kept, kept)]), right[kept])) <= 0).any():
            kept = kept[weights > np.median(weights[weights <= 0])]
        before, active, missed = np.linalg.norm(missed), trying[kept], totals - own[:, kept] @ weights
        rule = np.zeros(len(norms))
        rule[active] = weights / norms[active]
        yield rule
        if np.linalg.norm(missed) > _NO_GAIN * before:
            return
