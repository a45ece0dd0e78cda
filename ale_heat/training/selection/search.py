"""What the two searches for a basis have in common: their tools, and the trial of a reduction's largest model."""

from dataclasses import dataclass, replace

import numpy as np

from ale_heat.base.arrays import Floats, return_freed_memory
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.coupling import coupling
from ale_heat.full.problem import Problem
from ale_heat.full.view_factors import trace_together
from ale_heat.kernel.step import Kernel
from ale_heat.modelfile.reduction import Expansion, Reduction
from ale_heat.parallel.groups import Groups
from ale_heat.parallel.sharing import on_first_rank
from ale_heat.sampling.scenarios import Scenario
from ale_heat.training.reduction.check_entries import CheckEntries
from ale_heat.training.reduction.loop_ranges import LoopRanges
from ale_heat.training.reduction.margin import u_range
from ale_heat.training.reduction.motion import reduce_motion
from ale_heat.training.reduction.quantities import Quantities
from ale_heat.training.reduction.reductor import Reductor
from ale_heat.training.selection.candidates import candidates
from ale_heat.training.selection.hierarchy import Counts, ModelHierarchy
from ale_heat.training.selection.ordering import rotated_check_entries
from ale_heat.training.selection.sizing import ModelSizer
from ale_heat.training.selection.stand_ins import is_usual
from ale_heat.training.selection.start_nodes import find_extremes
from ale_heat.training.selection.tolerances import Tolerances
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots.journal import Journal
from ale_heat.training.snapshots.samples import Solved, Sweep
from ale_heat.training.snapshots.store import Folders, Store

# The largest model may stand in for the full one once its error is within these shares of the tolerance: as measured on
# the held-out samples, and as predicted on the candidates. An error below GOOD_ENOUGH of it is negligible.
CONVERGED, PREDICTED, GOOD_ENOUGH = 0.3, 0.5, 0.1
# A predicted error is capped at this many times the largest measured one.
_MOST_PREDICTED = 10


@dataclass(frozen=True)
class Round:
    """What is known of the largest model of one reduction. Arrays are [..., the field and then each output]."""

    sizer: ModelSizer
    check_entries: dict[str, CheckEntries]
    # Its true errors on the held-out samples, and on those with other steps.
    errors: Floats
    errors_at_other_steps: Floats
    # On the candidates: the error indicator, the error that it predicts, and the model's least and largest values.
    indicator: Floats
    predicted: Floats
    extremes: Floats
    # So many of the sizer's points are candidates. Held-out scenarios follow them.
    candidates: int

    def worst(self, errors: Floats) -> float:
        """The largest ratio of an error to its tolerance."""
        return float(np.fmax.reduce(self.sizer.tolerances.excess(errors), initial=0.0))

    def rotated(self, rotation: Floats) -> "Round":
        """The same, for the rotated modes. The sizer hands over its solutions."""
        if not rotation.size:
            return self
        entries = rotated_check_entries(self.sizer.hierarchy.reduction.case, self.check_entries, rotation)
        return replace(self, sizer=self.sizer.rotated(rotation), check_entries=entries)

    @property
    def worst_known(self) -> float:
        """The largest ratio of a measured or a predicted error to its tolerance."""
        return max(self.worst(self.errors), self.worst(self.predicted))

    @property
    def is_accurate(self) -> bool:
        return self.worst(self.errors) <= CONVERGED and self.worst(self.predicted) <= PREDICTED


class Tools:
    """`outer` and `inner` are the candidates: at the corners of the ranges, and within them."""

    def __init__(self, case: Case, settings: Settings, folders: Folders, journal: Journal, groups: Groups) -> None:
        self.case, self.settings, self.journal, self.groups = case, settings, journal, groups
        self.outer, self.inner = candidates(case, settings.seed)
        with track("Preparing", 0):
            self.problem = problem = groups.on_each(
                lambda: Problem(case, groups.own, each_operator=True, across=groups.across)
            )
            trace_together(case, groups.world)
            self.kernel, self.quantities = Kernel(case, problem.space), Quantities(problem)
        return_freed_memory()
        self.store = Store(folders, settings, problem.subdomain)
        self.sweep = Sweep(problem, settings, self.store, groups)


class Search:
    """`training` are the transient samples in the basis. `first_moments` resolve the case's first step finely.

    The `groups` share the work on fields. All ranks of `comm` share the reduced solves.
    """

    _reductor: Reductor

    def __init__(self, tools: Tools) -> None:
        self._tools, self.groups, self.comm = tools, tools.groups, tools.groups.world
        self.case, self.settings, self.sweep = tools.case, tools.settings, tools.sweep
        self.training, self.held_out, self.held_out_at_other_steps, self.first_moments = (
            list[Solved]() for _ in range(4)
        )
        # Whether samples at other Δt had to be added.
        self.depends_on_dt = False
        # Sizes that the model must have, whatever the candidates say. If there are any, its modes keep their order.
        self.least: Counts = {}
        self.round_seconds = 0.0
        self._motion: tuple[Expansion, ...] = ()
        self._covered: LoopRanges | None = None

    def _cover(self, samples: list[Solved]) -> None:
        """Before a reduction: has it hold for what the feedback loop does in these samples."""
        tools, ranges = self._tools, self._reductor.cover(LoopRanges.of(self.case, samples))
        if self._covered is None or (ranges is not self._covered and coupling(self.case).moving):
            self._motion = on_first_rank(
                self.comm, lambda: reduce_motion(tools.problem, tools.outer + tools.inner, ranges)
            )
        self._covered = ranges

    @property
    def uniform_modes(self) -> int:
        return self._reductor.uniform_modes

    @property
    def u_range(self) -> tuple[float, float]:
        return u_range(self.training or self.held_out)

    @property
    def own_checks(self) -> list[Solved]:
        """The training samples that the model must meet too.

        A nonlinear model may differ from them at a front, or where a step was cut.
        """
        own = [each for each in self.training if is_usual(self.case, each.scenario)]
        return [each for each in own if self.case.nonlinear and not self.case.outside(each.sample.values)]

    def true_errors(self, sizer: ModelSizer, counts: Counts, samples: list[Solved] | None = None) -> Floats:
        """By default, on the held-out samples."""
        samples = self.held_out if samples is None else samples
        errors = self.sweep.errors(samples, sizer.hierarchy.system(counts))
        errors[:, 0] /= [sizer.tolerances.leniency(each) for each in samples]
        return errors

    def reduced_with(self, latest: Reduction, spare: list[Solved]) -> tuple[Reduction, dict[str, CheckEntries]]:
        """The latest reduction again, with further modes from these samples. It keeps its start nodes."""
        reduction, check_entries = self._reductor.reduce(self.training, self._motion, spare)
        return replace(reduction, extremes=latest.extremes), check_entries

    def with_start_nodes(
        self, hierarchy: ModelHierarchy, counts: Counts, scenarios: list[Scenario], limits: Tolerances
    ) -> ModelHierarchy:
        if not (peaks := [each.kind in ("max", "min") for each in self.case.outputs.values()]).count(True):
            return hierarchy
        is_of_u = [each.of is None for each in self.case.outputs.values()]
        ranges = np.where(is_of_u, np.ptp(self.u_range), limits.ranges)
        tol = min(self.settings.scale, (limits.limits[1:] / np.where(ranges > 0, ranges, 1.0))[peaks].min())
        return hierarchy.of(
            replace(hierarchy.reduction, extremes=find_extremes(hierarchy.system(counts), scenarios, tol, self.groups))
        )

    def _tried(
        self,
        hierarchy: ModelHierarchy,
        check_entries: dict[str, CheckEntries],
        points: list[Scenario],
        limits: Tolerances,
    ) -> Round:
        """The largest model, on these candidates and after them on the held-out scenarios.

        Those calibrate the indicator, and are never sampled.
        """
        count = len(self.held_out)
        sizer = ModelSizer(hierarchy, points + [each.scenario for each in self.held_out], limits, self.comm)
        errors = self.true_errors(sizer, hierarchy.largest, self.held_out + self.held_out_at_other_steps)
        indicator, extremes = sizer.survey(may_be_exact=limits.excess(errors[:count]).max() < GOOD_ENOUGH)
        predicted = predicted_errors(indicator, indicator[-count:], errors[:count])
        return Round(sizer, check_entries, errors[:count], errors[count:], indicator, predicted, extremes, len(points))


def predicted_errors(indicator: Floats, calibration: Floats, errors: Floats) -> Floats:
    """The largest model's error at each point: the indicator, scaled to the errors where those are known."""
    return np.transpose(list(map(_predicted, indicator.T, calibration.T, errors.T)))


def _predicted(indicator: Floats, calibration: Floats, errors: Floats) -> Floats:
    known = np.isfinite(calibration) & (calibration > 0) & np.isfinite(errors)
    finite, predicted = np.isfinite(indicator), indicator.copy()
    if known.any():
        scale = errors[known].sum() / calibration[known].sum()
        predicted[finite] = np.minimum(scale * indicator[finite], _MOST_PREDICTED * errors.max())
    else:
        predicted[finite] = errors.max()
    return predicted
