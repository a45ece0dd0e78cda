"""Choosing the smallest model that keeps an error, judged by the largest on many candidate parameters."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.case import LOADS
from ale_heat.kernel.step import Kernel
from ale_heat.modelfile.interpolant import Interpolant
from ale_heat.modelfile.reduction import Expansion, Reduction, Sizes
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import BreakdownError, Trajectory, solve
from ale_heat.parallel.sharing import share
from ale_heat.timeline.scenarios import Scenario
from ale_heat.training.compression import rom
from ale_heat.training.settings import poorer, richer

# The number of modes of the `solution` and of each expansion.
Counts = dict[str, int]

_HARDEST = 8
_CACHE_BYTES = 2**27
# The basis may use this share of the allowed error; the operators get the rest.
_BASIS_SHARE = 0.75


class ModelSizer:
    """Measures models against the largest one of a reduction, with reduced solves only."""

    def __init__(
        self,
        kernel: Kernel,
        reduction: Reduction,
        points: Sequence[Scenario],
        iteration_tol: float,
        comm: MPI.Intracomm,
    ) -> None:
        self.reduction, self._points, self.iteration_tol, self._comm = reduction, points, iteration_tol, comm
        self._kernel = kernel
        self.largest: Counts = {"solution": reduction.modes} | {
            name: len(expansion.pieces) for name, expansion in reduction.expansions.items()
        }
        self._enthalpies = {f"enthalpy.{index}": each for index, each in enumerate(reduction.enthalpies)}
        self.largest |= {name: each.count for name, each in self._enthalpies.items()}
        self._reduced: dict[str, Expansion | Interpolant] = {**reduction.expansions, **self._enthalpies}
        self._largest_system = self.system(self.largest)
        steps = reduction.case.time.steps if reduction.case.time else 1
        self._room = _CACHE_BYTES // (8 * steps * (reduction.basis.shape[1] + 1))
        self._references: dict[int, Trajectory] = {}

    def sizes(self, counts: Counts) -> Sizes:
        points = {}
        for name, each in self._reduced.items():
            if isinstance(each, Interpolant) and each.grouped:
                points[name] = np.arange(counts[name])
            else:
                points[name] = rom.interpolation_points(np.linalg.qr(each.samples[:, : counts[name]])[0])
        return Sizes(counts["solution"], points)

    def system(self, counts: Counts) -> ReducedSystem:
        return ReducedSystem(self._kernel, self.reduction, self.sizes(counts), self.iteration_tol)

    def enriched(self, counts: Counts) -> Counts:
        return {name: min(richer(count), self.largest[name]) for name, count in counts.items()}

    def distances(self, counts: Counts, among: Ints | None = None) -> Floats:
        """Infinite where a model breaks down; NaN where the case itself is invalid, as on a tangled mesh."""
        indices = list(range(len(self._points)) if among is None else among)
        return np.array(share(self._comm, functools.partial(self._distance, self.system(counts)), indices))

    def _distance(self, system: ReducedSystem, index: int) -> float:
        try:
            reference = self._references.get(index) or self._reference(self._points[index])
            self._references[index] = reference
            if len(self._references) > max(self._room, 4 * _HARDEST):
                del self._references[next(iter(self._references))]
            return solve(system, reference.timeline).distance_to(reference)
        except BreakdownError:
            return math.inf
        except (InputError, SolveError):
            return math.nan

    def _reference(self, scenario: Scenario) -> Trajectory:
        """A body may run away in a long scenario, which is no fault of the model."""
        try:
            return solve(self._largest_system, scenario.timeline(self.reduction.case))
        except (InputError, SolveError):
            if not scenario.is_long:
                raise
        return self._reference(replace(scenario, is_long=False))

    def indicator(self) -> Floats:
        """How far from converged the largest model is at each point: its distance from a poorer one.

        Infinite only where the largest itself breaks down.
        """
        counts = {name: max(poorer(n), self._without_tail(name, 30)) for name, n in self.largest.items()}
        distances = self.distances(counts)
        broken = np.flatnonzero(np.isinf(distances))
        distances[broken] = 1 + self.distances(self.largest, broken)
        return distances

    def fit(self, allowed: Floats, difficulty: Floats, modes: int | None) -> Counts:
        """Small counts whose distance is within `allowed` at each point; with `modes`, only the operators'.

        The search sees only the hardest points. Where its result fails, those join it and it goes on.
        """
        usable = np.isfinite(difficulty) & np.isfinite(allowed)
        if not usable.any():
            return self.largest | ({} if modes is None else {"solution": min(modes, self.reduction.modes)})
        allowed = np.where(usable, allowed, 1.0)
        order = np.argsort(-np.where(usable, difficulty / allowed, -1.0), kind="stable")[: usable.sum()]
        hard = np.union1d(order[:_HARDEST], order[:: 1 + len(order) // 4])
        of_heat = [name for name in self._reduced if name.startswith("enthalpy.")]
        searched = [name for name in (*self.reduction.case.equation, *of_heat) if self.largest[name] > 3]
        least = dict.fromkeys(["solution", *searched], 1) | ({} if modes is None else {"solution": modes})
        for _ in range(5):
            counts = self._search(hard, allowed, least, modes is None)
            excess = np.where(usable, np.nan_to_num(self.distances(counts) / allowed, posinf=1e30), 0.0)
            if excess.max(initial=0.0) <= 1:
                return counts
            hard = np.union1d(hard, np.argsort(-excess, kind="stable")[: min(6, (excess > 1).sum())])
            least = {name: counts[name] for name in least}
        return self.enriched(counts) | ({} if modes is None else {"solution": counts["solution"]})

    def _search(self, hard: Ints, allowed: Floats, least: Counts, free_basis: bool) -> Counts:
        # Boundary and initial values give up the tail of their modes, so that the estimate sees them too.
        counts = self.largest | {name: self._without_tail(name, 3) for name in ("boundary", "initial")}
        # The dearer an operator, the more of the rest it may use.
        first, costs = _BASIS_SHARE if free_basis else 0.92, np.cumsum([0, *map(self._cost, list(least)[1:])])
        shares = first + (1 - first) * costs / costs[-1] if costs[-1] else [1.0]
        for (name, low), limit in zip(least.items(), shares, strict=True):
            high = counts[name] if free_basis or name != "solution" else min(low, counts[name])
            while low < high:
                middle = (low + high) // 2
                if (self.distances(counts | {name: middle}, hard) <= 0.97 * limit * allowed[hard]).all():
                    high = middle
                else:
                    low = middle + 1
            counts[name] = high
        return counts

    def _cost(self, name: str) -> int:
        return self.largest[name] * (1 if name in LOADS or name in self._enthalpies else 3)

    def _without_tail(self, name: str, factor: float) -> int:
        """The count that drops `factor` times as much as the largest does: the same, if that is the exact rank."""
        values = (self.reduction if name == "solution" else self._reduced[name]).singular_values
        dropped = float(np.linalg.norm(values[self.largest[name] :]))
        return min(rom.count_modes(values, factor * dropped), self.largest[name])
