"""After the last greedy round: the order of the modes, and the sizes of the model and of its richer one."""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.full.cost import solve_seconds
from ale_heat.online.estimate import OUTPUT_FACTOR
from ale_heat.parallel.sharing import on_first_rank
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, draw
from ale_heat.training.reduction.check_entries import CheckEntries
from ale_heat.training.selection.calibration import richer_counts
from ale_heat.training.selection.candidates import with_sides
from ale_heat.training.selection.hierarchy import PRODUCTS_PER_SECOND, Counts, ModelHierarchy
from ale_heat.training.selection.ordering import (
    KEPT_OF_EACH,
    PROJECTION_SHARE,
    best_rotation,
    rotated,
    rotated_check_entries,
)
from ale_heat.training.selection.sample_set import LEARNED_STEPS
from ale_heat.training.selection.search import Round, Search
from ale_heat.training.selection.sizing import ModelSizer
from ale_heat.training.selection.stand_ins import shortened
from ale_heat.training.settings import richer
from ale_heat.training.snapshots.samples import Solved

# The share of the tolerance that the model aims at on every candidate. It is less with inputs, whose worst signals
# cannot all be tried.
_AIM, _AIM_WITH_INPUTS = 0.8, 0.7
_CANDIDATES_AT_OTHER_STEPS, _HARDEST = 8, 12
# A model has used up the modes of its samples if its error is above this many times the POD's tolerance.
_USED_UP = 100.0
# With `modes`, hyper-reduction may raise the basis's error by the factor _WORSE. If the tolerance is out of reach, the
# model's error may be that many times the largest one's.
_WORSE = 1.1
_TIGHTENINGS = (1.0, 0.6, 0.3)


@dataclass(frozen=True)
class Choice:
    """`unseen` are the held-out samples that neither model has learned from.

    The estimate is tried on the `hardest` candidates.
    """

    hierarchy: ModelHierarchy
    check_entries: dict[str, CheckEntries]
    counts: Counts
    rich: Counts
    unseen: list[Solved]
    hardest: list[Scenario]


def provisional(search: Search, last: Round) -> Choice:
    """With no search: the trial model is the richer one."""
    hierarchy = last.sizer.hierarchy
    return Choice(
        hierarchy, last.check_entries, last.sizer.poorer_counts(False), hierarchy.largest, search.held_out, []
    )


def choose(search: Search, last: Round, comm: MPI.Intracomm) -> Choice:
    rotation = _best_rotation(search, last, comm) if search.settings.tol and not search.least else np.eye(0)
    last = last.rotated(rotation)
    sizer, counts = last.sizer, _counts(search, last)
    hierarchy, check_entries, unseen, spare = (
        sizer.hierarchy,
        last.check_entries,
        search.held_out,
        len(search.held_out) // 2,
    )
    has_room = 2 * hierarchy.reduction.modes >= counts["solution"] + richer(counts["solution"])
    if has_room or not spare or np.median(last.errors[:, 0]) < _USED_UP * search.settings.parameter_tol:
        rich = richer_counts(sizer, counts, _at_other_steps(search, sizer, comm))
    else:
        # The richer model needs modes that the model lacks, so take some from half of the held-out samples.
        reduction, check_entries = search.reduced_with(hierarchy.reduction, unseen[:spare])
        check_entries = rotated_check_entries(search.case, check_entries, rotation)
        hierarchy, unseen = (
            ModelHierarchy(hierarchy.kernel, rotated(reduction, rotation), hierarchy.iteration_tol),
            unseen[spare:],
        )
        rich = hierarchy.enriched(counts) | {"solution": max(reduction.modes, counts["solution"])}
    if not search.least:  # a search by shifted solves has chosen the start nodes already
        hierarchy = search.with_start_nodes(hierarchy, counts, list(sizer.points), sizer.tolerances)
    excess = sizer.tolerances.excess(last.indicator)
    order = np.argsort(-excess)[: np.isfinite(excess).sum()]
    # The hardest few, and others from all through the list.
    hardest = np.union1d(order[:_HARDEST], order[:: 1 + len(order) // _HARDEST])
    return Choice(hierarchy, check_entries, counts, rich, unseen, [sizer.points[at] for at in hardest.tolist()])


def _best_rotation(search: Search, last: Round, comm: MPI.Intracomm) -> Floats:
    """Fitted to the corners, half of the candidates, and more points on the faces. The other half then tests it."""
    case, sizer, hierarchy, seed = search.case, last.sizer, last.sizer.hierarchy, search.settings.seed
    goal = PROJECTION_SHARE * sizer.tolerances.limits[0]
    places = [case.to_unit(each.values) for each in sizer.points[: last.candidates]]
    chosen = [at for at, place in enumerate(places) if at % 4 < 2 or np.allclose(place, place.round())]
    solutions = sizer.solutions(np.array(chosen, dtype=int), KEPT_OF_EACH * goal)
    # As many more as cost one full solve.
    count = min(
        math.ceil(PRODUCTS_PER_SECOND * solve_seconds(case) / hierarchy.solve_cost(hierarchy.largest)), 2 * len(places)
    )
    more = shortened(case, with_sides(case, draw(case, count, seed, DrawnFor.ORDERING), seed, 1))
    for other in (ModelSizer(hierarchy, more, sizer.tolerances, comm), _at_other_steps(search, sizer, comm)):
        solutions += other.solutions(np.arange(len(other.points)), KEPT_OF_EACH * goal) if other else []
    own = hierarchy.reduction.singular_values[: hierarchy.largest["solution"]] / math.sqrt(len(search.training))
    scaled = [each / goal for each in solutions if len(each)]
    return on_first_rank(comm, lambda: best_rotation(scaled, own / goal, search.uniform_modes))


def _counts(search: Search, last: Round) -> Counts:
    sizer, modes, largest = last.sizer, search.settings.modes, last.sizer.hierarchy.largest
    if modes is not None:
        basis_only = sizer.distances(largest | {"solution": min(modes, largest["solution"])})
        allowed = np.where(np.isfinite(sizer.tolerances.limits), _WORSE * basis_only + 1e-9, math.inf)
        return sizer.fit(allowed, basis_only, modes, {})
    # An estimate, too, must stay within the tolerance, or a good answer would draw a warning.
    aim = _AIM_WITH_INPUTS if search.case.inputs else _AIM
    aims = aim * sizer.tolerances.limits / np.r_[1.0, [OUTPUT_FACTOR] * len(search.case.outputs)]
    with np.errstate(invalid="ignore"):
        spare = np.sqrt(np.maximum(aims**2 - last.predicted**2, 0.0))
    allowed = np.maximum(spare, math.sqrt(_WORSE**2 - 1) * last.predicted)
    for tightening in _TIGHTENINGS:
        counts = sizer.fit(tightening * allowed, last.indicator, None, search.least)
        errors = sizer.tolerances.excess(
            search.true_errors(sizer, counts, samples := search.held_out + search.own_checks)
        )
        # Where the largest model misses the tolerance too, a smaller one need not do better.
        if errors.max() <= 1 or errors.max() <= _WORSE * last.worst(search.true_errors(sizer, largest, samples)):
            return counts
    return largest


def _at_other_steps(search: Search, sizer: ModelSizer, comm: MPI.Intracomm) -> ModelSizer | None:
    if not search.depends_on_dt:
        return None
    some = [replace(each, end=None) for each in sizer.points[:: 1 + len(sizer.points) // _CANDIDATES_AT_OTHER_STEPS]]
    points = [each.with_steps(search.case, LEARNED_STEPS[at % len(LEARNED_STEPS)]) for at, each in enumerate(some)]
    return ModelSizer(sizer.hierarchy, shortened(search.case, points), sizer.tolerances, comm)
