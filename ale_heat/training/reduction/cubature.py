"""Empirical cubature for a mass or a diffusion that depends on u, where MDEIM would lose its definiteness.

It picks cells and positive weights that reproduce the weak form over the whole mesh, tested with the samples' fields
and with random sums of the modes.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.sparse import coo_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.element_tensors import element_tensors
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch
from ale_heat.full.problem import Problem
from ale_heat.modelfile.cubature import Cubature
from ale_heat.training.compression import rom
from ale_heat.training.reduction.quantities import Quantity
from ale_heat.training.snapshots.checkpoint import Store
from ale_heat.training.snapshots.samples import Solved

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
        modes[points, :_USUAL_MODES], later[points]
    )
    sizes = np.linalg.norm(modes[diagonal] * values[: modes.shape[1]], axis=1)
    return bool((np.linalg.norm(defects, axis=1) > _SAFE * sizes).any())


class CubatureLearner:
    def __init__(self, problem: Problem, store: Store) -> None:
        self._problem, self._store, self._case, self._space = problem, store, problem.case, problem.space

    def cubature(self, name: str, samples: Sequence[Solved], basis: Floats, modes: int, flow_tests: Floats) -> Cubature:
        random, terms = np.random.default_rng(0), self._case.operators[name].terms
        everywhere = np.unique(np.concatenate([self._case.entities(term.site) for term in terms]))
        tests, cells, rows, totals = basis, everywhere, list[Floats](), []
        for moment, field, rate, matrix in self._states(name, samples):
            if not rows:
                tests = _in_its_norm(matrix, basis[:, :modes], flow_tests)
                cells = self._candidates(name, everywhere, tests, random)
            own = rate if self._case.operators[name].kind.acts_on_rate else field - field.mean()
            left, right = (tests @ random.normal(size=(tests.shape[1], _ROWS_OF_EACH)) for _ in range(2))
            right *= _RANDOM_WEIGHT / np.sqrt(np.abs(np.sum(right * (matrix @ right), axis=0)) + 1e-300)
            right[:, _RANDOM_FIELDS:] = own[:, None] / (np.sqrt(abs(own @ (matrix @ own))) or 1.0)
            left /= np.sqrt(np.abs(np.sum(left * (matrix @ left), axis=0)) + 1e-300)
            nodes = self._space.cell_nodes[cells]
            rows.append(np.sum(left[nodes] * (self._local(name, cells, moment, field) @ right[nodes]), axis=1).T)
            totals.append(np.sum(left * (matrix @ right), axis=0))
        weights = list(_rules(np.vstack(rows), np.concatenate(totals)))
        weights += [np.ones(len(cells))] * (len(cells) == len(everywhere))
        by_count = {np.count_nonzero(each): each for each in weights}
        rules = np.array([by_count[count] for count in sorted(by_count)])
        used = rules.any(axis=0)
        return Cubature(cells[used], rules[:, used], flow_tests[self._space.cell_nodes[cells[used]]])

    def _states(self, name: str, samples: Sequence[Solved]) -> Iterator[tuple[Movement, Floats, Floats, Any]]:
        """Some steps of the samples: the mesh, the field, its change, and the operator in users' numbering."""
        problem, assembler, count = self._problem, self._problem.assembler, -(-_STATES // len(samples))
        nodes = problem.domain.nodes
        for index, solved in enumerate(samples):
            timeline = solved.timeline(self._case)
            modes, history = self._store.read(solved.sample, "fields", "history")
            last = len(timeline.rows) - 1
            shares = ((np.arange(count) + (index + 0.5) / len(samples)) / count) ** _EARLY
            steps = np.unique(np.ceil(shares * last).astype(int))[::-1]
            for step, (frame, _) in zip(steps, problem.frames(timeline.during(steps)), strict=True):
                field = history[:, step] @ modes
                assembler.move(frame)
                assembler.freeze(field[nodes])
                places = nodes[assembler.pattern.rows], nodes[assembler.pattern.columns]
                yield (
                    frame.moment,
                    field,
                    field - history[:, step - 1] @ modes,
                    coo_array((assembler.entries(name), places)),
                )

    def _candidates(self, name: str, cells: Ints, tests: Floats, random: np.random.Generator) -> Ints:
        """The cells that may be picked.

        In a large mesh they are drawn at random, preferring those with much modal energy.
        """
        if len(cells) <= _MOST_CANDIDATES:
            return cells
        space, by_gradients = self._space, self._case.operators[name].integrand == "diffusion"
        values = (tests @ random.normal(size=(tests.shape[1], _LOAD_PROBES)))[space.cell_nodes[cells]]
        loads = values.var(axis=1) if by_gradients else np.square(values).mean(axis=1)
        loads = loads.sum(axis=1) * space.volumes[cells] ** (1 - 2 * by_gradients / space.mesh.dimension)
        chances = loads + _LEAST_CHANCE * loads.mean() + 1e-300
        return np.sort(random.choice(cells, _MOST_CANDIDATES, replace=False, p=chances / chances.sum()))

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


def _in_its_norm(matrix: Any, modes: Floats, flow_tests: Floats) -> Floats:
    """Test functions: the modes, orthonormal in the operator's norm and weighted by their order; then the heat
    flows'."""
    gram = modes.T @ (matrix @ modes)
    gram = (gram + gram.T) / 2 + 1e-8 * np.median(np.abs(np.diag(gram))) * np.eye(len(gram))
    try:
        tests = solve_triangular(np.linalg.cholesky(gram), modes.T, lower=True).T
    except np.linalg.LinAlgError:
        tests = modes / np.sqrt(np.abs(np.diag(gram)))
    sizes = np.sqrt(np.abs(np.sum(flow_tests * (matrix @ flow_tests), axis=0)))
    # A diffusion does nothing to a test function that is constant.
    acts = sizes**2 > 1e-12 * np.abs(matrix.diagonal()) @ np.square(flow_tests)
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
