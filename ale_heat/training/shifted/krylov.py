"""Greedy rational Krylov: a subspace grows until it holds the responses at all shifts and parameters.

The shifts are divided into bands, from the fastest mode of the mesh down to the steady state. A + s M is factored once
in each band, or given to multigrid. Applied to the residuals at other parameters and shifts in that band, it estimates
their errors. Those that are too large join the subspace.
"""

import itertools
import math
from contextlib import closing

import numpy as np

from ale_heat.base.arrays import Floats, return_freed_memory
from ale_heat.base.progress import track
from ale_heat.discrete.patch import chunks
from ale_heat.full.block_multigrid import BlockMultigrid
from ale_heat.full.row_matrices import collect_garbage, submatrix
from ale_heat.full.symmetric import Cholesky, is_too_large_to_factor
from ale_heat.training.shifted.subspace import Responses, Subspace
from ale_heat.training.shifted.system import AffineSystem

# The ratio of a band's ends. The first band reaches _BEYOND times further up, and the last as far down.
_BAND, _BEYOND = 30.0, 100.0
# Below this share of the fastest rate, A + s M is singular to rounding if the body is insulated.
_SLOWEST = 1e-11
# A batch has so many points and shifts, each with so many random mixtures of its responses.
_BATCH, _MIXTURES = 8, 3
# A band is done after so many good batches in a row.
_GOOD_BATCHES = 2
_MOST_VECTORS = 1200
# The matrix is only that of the middle of a band, so multigrid need not solve with it well.
_V_CYCLES = 4
# With multigrid, a batch counts as good with errors of up to this many times the goal. Most batches would otherwise go
# to finding the last few vectors.
_LEEWAY_IF_LARGE = 2.0
# On a mesh that needs multigrid, the vectors are in single precision, unless the goal is below this.
_LEAST_GOAL_IN_SINGLE = 1e-5

_Solver = Cholesky | BlockMultigrid


class Krylov:
    """`shifts` are the least and the largest that it covers."""

    def __init__(self, system: AffineSystem, seed: int, uniform: bool, known: Floats, goal: float) -> None:
        """The subspace starts with the constant field if it is to be `uniform`, and with the `known` [row, mode].

        Its errors are to be below the share `goal` of the responses' spread.
        """
        self._is_large, self._goal = is_too_large_to_factor(system.subdomain.space), goal
        self.subspace, self._system, self._random = (
            Subspace(system, self._is_large and goal >= _LEAST_GOAL_IN_SINGLE),
            system,
            np.random.default_rng(seed),
        )
        self._free = np.setdiff1d(np.arange(len(known)), system.prescribed)
        self._points = itertools.cycle(self._random.permutation(len(system.of_mass)).tolist())
        self.shifts = math.nan, math.nan
        self.subspace.extend(np.ones((len(known), int(uniform))))
        for columns in chunks(np.arange(known.shape[1]), _BATCH * _MIXTURES):
            self.subspace.extend(known[:, columns])

    def grow(self) -> bool:
        """False if the goal cannot be reached."""
        fastest = high = self._system.fastest_rate()
        with track("Shifted solves", 0) as advance:
            while True:
                low, centre = high / _BAND, high / math.sqrt(_BAND)
                with closing(self._solver(centre)) as solver:
                    band = low, high * (_BEYOND if high == fastest else 1.0)
                    if not (solver.is_positive_definite and self._fill(solver, band)):
                        return False
                    advance(1)
                    if self._system.subdomain.all(self._is_nearly_steady(centre)):
                        self.shifts = low / _BEYOND, fastest * _BEYOND
                        return self._fill(solver, (self.shifts[0], low))
                if (high := low) < _BAND * _SLOWEST * fastest:
                    self.shifts = low, fastest * _BEYOND
                    return True

    def _solver(self, shift: float) -> _Solver:
        system, subdomain = self._system, self._system.subdomain
        matrix = submatrix(system.matrix(system.factors(0, shift)), self._free, self._free)
        collect_garbage(subdomain)
        return BlockMultigrid(subdomain, matrix, _V_CYCLES) if self._is_large else Cholesky(matrix)

    def draw(self, shifts: tuple[float, float], count: int) -> list[tuple[int, float]]:
        """The next points, with shifts that are spread over this range."""
        shares = (self._random.permutation(count) + self._random.random(count)) / count
        return [(next(self._points), shifts[0] * (shifts[1] / shifts[0]) ** share) for share in shares.tolist()]

    def _batch(self, shifts: tuple[float, float]) -> list[Responses]:
        return [self.subspace.responses(point, shift) for point, shift in self.draw(shifts, _BATCH)]

    def _fill(self, solver: _Solver, shifts: tuple[float, float]) -> bool:
        good = 0
        while good < _GOOD_BATCHES:
            with self._system.subdomain.failing_together():  # where a split search can be stopped
                batch = self._batch(shifts)
            errors = self._errors(solver, batch)
            is_poor = not self._is_large or self.subspace.norms(errors).max() > _LEEWAY_IF_LARGE * self._goal
            good = 0 if self.subspace.extend(errors, self._goal) and is_poor else good + 1
            del errors
            if self._is_large:
                return_freed_memory()
            if len(self.subspace.vectors) > _MOST_VECTORS:
                return False
        return True

    def _errors(self, solver: _Solver, batch: list[Responses]) -> Floats:
        def solve(residuals: Floats) -> Floats:
            if len(self._free) == len(residuals):
                return np.ascontiguousarray(solver.solve_all(residuals))
            solutions = np.zeros_like(residuals)
            solutions[self._free] = solver.solve_all(residuals[self._free])
            return solutions

        count = batch[0].drives.shape[1]
        drawn = self._random.normal(size=(len(batch), count, _MIXTURES)) / math.sqrt(_MIXTURES)
        return self.subspace.errors(batch, [np.eye(count) if count <= _MIXTURES else each for each in drawn], solve)

    def _is_nearly_steady(self, shift: float) -> bool:
        """Whether s M is small beside A in all responses. The factors of this shift then serve all smaller ones."""
        system, projected = self._system, self.subspace.projected
        for each in self._batch((shift, shift)):
            own, mass = each.coefficients, np.tensordot(system.of_mass[each.point], projected, 1)
            if (shift * np.sum(own * (mass @ own), axis=0) > np.sum(own * each.right, axis=0) / 2).any():
                return False
        return True
