"""Choosing the smallest model within a given error. The largest model is the reference, on many candidates.

Errors and distances are arrays [point, the field and then each output].
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, SolveError
from ale_heat.base.progress import silent, track
from ale_heat.discrete.norms import counted_steps
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import BreakdownError, Trajectory, solve
from ale_heat.parallel.sharing import share
from ale_heat.sampling.scenarios import Scenario
from ale_heat.training.selection.hierarchy import Counts, ModelHierarchy
from ale_heat.training.selection.ordering import rotated, rotated_along
from ale_heat.training.selection.stand_ins import usual_steps
from ale_heat.training.selection.tolerances import Tolerances
from ale_heat.training.settings import poorer, richer

_HARDEST, _ATTEMPTS = 6, 5
_CACHE_BYTES = 2**27
# The basis may use this share of the allowed error; the operators get the rest.
_BASIS_SHARE = 0.85
# A bisection ends when it knows a size to this share.
_RESOLUTION = 0.02
# With `modes`, the basis takes _FIXED_BASIS_SHARE of the error. If a search's result fails, it is repeated on the
# points above _BASIS_SHARE.
_FIXED_BASIS_SHARE = 0.92
# The indicator's poorer model drops _POORER_TAIL times as much of each POD as the largest model. The chosen model's
# boundary and initial values drop _DATA_TAIL times as much.
_POORER_TAIL, _DATA_TAIL = 30, 3
# A term is costly if it takes this share of a step.
_COSTLY = 0.1


class ModelSizer:
    """Measures models against the largest of a hierarchy, with reduced solves only."""

    def __init__(
        self, hierarchy: ModelHierarchy, points: Sequence[Scenario], tolerances: Tolerances, comm: MPI.Intracomm
    ) -> None:
        self.hierarchy, self.points, self.tolerances, self._comm = hierarchy, points, tolerances, comm
        self._case, self.largest_system = hierarchy.reduction.case, hierarchy.system(hierarchy.largest)
        self._room = _CACHE_BYTES // (8 * usual_steps(self._case) * self.largest_system.record)
        self.references: dict[int, Trajectory | SolveError | InputError] = {}

    def distances(self, counts: Counts, among: Ints | None = None) -> Floats:
        """A model's distances from the largest: infinite where it breaks down, and NaN where the case itself is
        invalid.
        """
        return self._over_points(functools.partial(self._distance, self.hierarchy.system(counts)), among)

    def _over_points(self, work: Callable[[int], Floats], among: Ints | None) -> Floats:
        return np.array(self._at_points(work, among))

    def _at_points(self, work: Callable[[int], Floats], among: Ints | None) -> list[Floats]:
        indices = list(range(len(self.points))) if among is None else among.tolist()
        with track("Trying the model", len(indices)) if among is None else silent("", 0) as advance:
            # Each point stays with the rank that has its reference.
            return share(self._comm, work, indices, advance, owners=indices)

    def _distance(self, system: ReducedSystem, index: int) -> Floats:
        try:
            reference = self._reference(index)
            difference = solve(system, reference.timeline).difference_from(reference)
        except (InputError, SolveError) as error:
            return np.full(len(self.tolerances.limits), math.inf if isinstance(error, BreakdownError) else math.nan)
        return np.r_[difference.relative(self.tolerances.typical_spread), difference.gaps]

    def _is_solved(self, index: int) -> Floats:
        with suppress(InputError, SolveError):
            return np.array(bool(self._reference(index)))
        return np.array(False)

    def _reference(self, index: int) -> Trajectory:
        if index not in self.references:
            if len(self.references) > max(self._room, 8 * _HARDEST):
                del self.references[next(iter(self.references))]
            self.references[index] = self._solved(self.points[index])
        if isinstance(reference := self.references[index], Exception):
            raise type(reference)
        return reference

    def _solved(self, scenario: Scenario) -> Trajectory | SolveError | InputError:
        """The largest model's solve, or its error.

        A long scenario that fails is cut short: the body itself may run away.
        """
        try:
            return solve(self.largest_system, scenario.timeline(self._case))
        except (InputError, SolveError) as error:
            return self._solved(replace(scenario, is_long=False)) if scenario.is_long else error.with_traceback(None)

    def poorer_counts(self, may_be_exact: bool) -> Counts:
        """Unless the basis `may_be_exact`, having no dropped modes only means that it has run out of samples."""
        largest, tail = self.hierarchy.largest, self.hierarchy.without_tail
        counts = {name: max(poorer(count), tail(name, _POORER_TAIL)) for name, count in largest.items()}
        return counts | ({} if may_be_exact else {"solution": poorer(largest["solution"])})

    def survey(self, may_be_exact: bool) -> tuple[Floats, Floats]:
        """The error indicator at each point, and the extremes [point, least and largest, u and each output].

        The indicator is the largest model's distance from a poorer one. It is infinite only where the largest breaks
        down.
        """
        hierarchy, width = self.hierarchy, len(self.tolerances.limits)
        system = hierarchy.system(self.poorer_counts(may_be_exact))
        reduction = hierarchy.reduction
        range_nodes = reduction.basis_at(np.union1d(reduction.range_nodes, reduction.leading_extremes))

        def look(index: int) -> Floats:
            found = np.full((3, width), math.nan)
            found[0] = self._distance(system, index)
            with suppress(InputError, SolveError):
                reference = self._reference(index)
                u = reference.system.widened(reference.records[:, reference.system.state]) @ range_nodes.T
                for row, extreme in ((1, np.fmin), (2, np.fmax)):
                    found[row] = np.r_[extreme.reduce(u, axis=None), extreme.reduce(reference.outputs, axis=0)]
                found[0] = np.where(np.isinf(found[0]), np.r_[1.0, found[2, 1:] - found[1, 1:]], found[0])
            return found

        found = self._over_points(look, None)
        return found[:, 0], found[:, 1:]

    def solutions(self, among: Ints, accuracy: float) -> list[Floats]:
        """The largest model's solutions, each compressed to a few rows of coefficients and scaled as the error is."""
        modes = self.hierarchy.largest["solution"]

        def compressed(index: int) -> Floats:
            with suppress(InputError, SolveError):
                reference = self._reference(index)
                own = reference.difference_from(reference)
                rows = reference.records[counted_steps(len(reference.records)), self.largest_system.state][:, :modes]
                scale = math.sqrt(own.sums[0] / len(rows)) / own.divisor(self.tolerances.typical_spread)
                _, values, directions = np.linalg.svd(scale * rows, full_matrices=False)
                return (values[:, None] * directions)[values > accuracy]
            return np.zeros((0, modes))

        return self._at_points(compressed, among)

    def rotated(self, rotation: Floats) -> "ModelSizer":
        """A sizer for the same largest model, with its modes rotated."""
        hierarchy = self.hierarchy.of(rotated(self.hierarchy.reduction, rotation))
        other = ModelSizer(hierarchy, self.points, self.tolerances, self._comm)
        other.references, self.references = self.references, {}
        for index, each in other.references.items():
            if isinstance(each, Trajectory):
                records = rotated_along(each.records, rotation, 1, each.system.state.start)
                other.references[index] = Trajectory(other.largest_system, each.timeline, records)
        return other

    def fit(self, allowed: Floats, difficulty: Floats, modes: int | None, at_least: Counts) -> Counts:
        """Small sizes whose distances are within `allowed`. With `modes`, only the operators' sizes are free.

        The search tries only the hardest points. If its result fails on others, it goes on with those.
        """
        hierarchy, usable = self.hierarchy, np.isfinite(difficulty[:, 0]) & np.isfinite(allowed[:, 0])
        fixed = {} if modes is None else {"solution": min(modes, hierarchy.largest["solution"])}
        if not usable.any():
            return hierarchy.largest | fixed
        order = np.argsort(-np.where(usable, _excess(difficulty, allowed), -1.0), kind="stable")[: usable.sum()]
        hard = np.union1d(order[:_HARDEST], order[:: 1 + len(order) // 3])
        least = {name: at_least.get(name, 1) for name in ("solution", *hierarchy.searched())} | fixed
        share = _BASIS_SHARE if modes is None else _FIXED_BASIS_SHARE
        for attempt in range(_ATTEMPTS):
            counts = self._search(list(hard), allowed, least, modes is None, share)
            if (
                not attempt
                and modes is None
                and any(hierarchy.cost_share(name, counts) > 1 / 2 for name in hierarchy.searched())
            ):
                # A few more modes may save much of a term that takes most of a step's time.
                other = self._search(list(hard), allowed, least, True, share**3)
                if hierarchy.solve_cost(other) < hierarchy.solve_cost(counts):
                    counts, share = other, share**3
            excess = np.where(usable, _excess(self.distances(counts), allowed), 0.0)
            if excess.max(initial=0.0) <= 1:
                return counts
            hard = np.argsort(-excess, kind="stable")[: min(_HARDEST, (excess > _BASIS_SHARE).sum())]
            least = {name: counts[name] for name in least}
        return hierarchy.enriched(counts) | fixed

    def grow(self, allowed: Floats, at_least: Counts) -> Counts:
        """Sizes whose distances are within `allowed` on all points: for one term after another, the first that pass.

        Only terms that take much of a step's time are made smaller.
        """
        hierarchy, counts = self.hierarchy, dict(self.hierarchy.largest)
        hard = np.flatnonzero(self._over_points(self._is_solved, np.arange(len(self.points)))).tolist()
        for name in ("solution", *hierarchy.searched()) if hard else ():
            most, count = counts[name], at_least.get(name, richer(1))
            if name == "solution" or hierarchy.cost_share(name, counts) > _COSTLY:
                share = _BASIS_SHARE if name == "solution" else 1.0
                while count < most and not self._passes(counts | {name: count}, hard, share * allowed):
                    count += 2 + count // 5
                counts[name] = min(count, most)
        return counts

    def _search(self, hard: list[int], allowed: Floats, least: Counts, free_basis: bool, share: float) -> Counts:
        """The basis may use this `share` of the allowed error at first."""
        hierarchy = self.hierarchy
        # Boundary and initial values drop their last modes, so that the estimate sees their error too.
        counts = hierarchy.largest | {
            name: hierarchy.without_tail(name, _DATA_TAIL) for name in ("boundary", "initial")
        }
        # The more an operator costs, the more of the remaining error it may use.
        costs = np.cumsum([0, *(math.sqrt(hierarchy.cost(name, counts)) for name in list(least)[1:])])
        shares = share + (1 - share) * costs / costs[-1] if costs[-1] else [1.0]
        # Last, the basis takes what the operators have left.
        again = [(("solution", least["solution"]), 1.0)] * (free_basis and len(least) > 1)
        for (name, low), limit in [*zip(least.items(), shares, strict=True), *again]:
            high = counts[name] if free_basis or name != "solution" else low
            while high - low > _RESOLUTION * high:
                # Small models are the cheap ones to try, and after a first attempt the answer is near.
                middle = min((low + high) // 2, low + max(low // 3, 2) if least[name] > 1 else high)
                if self._passes(counts | {name: middle}, hard, limit * allowed):
                    high = middle
                else:
                    low = middle + 1
            counts[name] = high
        return counts

    def _passes(self, counts: Counts, hard: list[int], allowed: Floats) -> bool:
        """Whether these sizes suffice on the `hard` points. Those that failed last are tried first."""
        work = functools.partial(self._distance, self.hierarchy.system(counts))
        for some in (np.array(hard[:2], dtype=int), np.array(hard[2:], dtype=int)):
            if len(some) and len(failed := some[_excess(self._over_points(work, some), allowed[some]) > 1]):
                hard[:] = [*failed, *(index for index in hard if index not in failed)]
                return False
        return True

    def estimates(self, counts: Counts, rich: Counts, among: Ints) -> Floats:
        """[point, 2, ...]: a model's distances from the largest, and from a richer one."""
        own, other = self.hierarchy.system(counts), self.hierarchy.system(rich)

        def both(index: int) -> Floats:
            found = np.full((2, len(self.tolerances.limits)), math.nan)
            with suppress(InputError, SolveError):
                reference = self._reference(index)
                answer = solve(own, reference.timeline)
                for row in range(2):
                    found[row] = math.inf
                    difference = answer.difference_from(solve(other, reference.timeline) if row else reference)
                    found[row] = np.r_[difference.relative(self.tolerances.typical_spread), difference.gaps]
            return found

        return self._over_points(both, among)


def _excess(distances: Floats, allowed: Floats) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.fmax.reduce(np.minimum(distances, 1e300) / allowed, axis=1, initial=0.0)
