"""Greedy sampling: add samples where the trial model is worst or most extreme, until it is well within tolerance."""

import functools
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.case.coupling import coupling
from ale_heat.parallel.sharing import on_first_rank
from ale_heat.sampling.scenarios import Scenario
from ale_heat.training.reduction.reductor import Reductor
from ale_heat.training.selection.candidates import FEWEST_CANDIDATES, away_from_failures, unseen_extremes, worst
from ale_heat.training.selection.hierarchy import Counts, ModelHierarchy
from ale_heat.training.selection.outlook import outlook
from ale_heat.training.selection.sample_set import FEWEST_HELD_OUT, MOST_HELD_OUT, SampleSet, Use
from ale_heat.training.selection.search import CONVERGED, GOOD_ENOUGH, PREDICTED, Round, Search, Tools, predicted_errors
from ale_heat.training.selection.sizing import ModelSizer
from ale_heat.training.selection.stand_ins import is_usual
from ale_heat.training.selection.tolerances import Tolerances, output_scales, tolerances
from ale_heat.training.selection.trial import affordable, affordable_points, grown
from ale_heat.training.snapshots.samples import Solved

# A round adds at least _BATCH samples. The last is checked on the _HARDEST candidates.
_BATCH, _HARDEST = 4, 2
# A model is tested on about so many of its own samples.
_OWN_SAMPLES = 4
# The POD's tolerances may be divided by _TIGHTER, up to _MOST_TIGHTENINGS times.
_TIGHTER, _MOST_TIGHTENINGS = 10.0, 2
# More samples would not help if the error on the training samples is this share of that on the held-out ones.
_AS_POOR = 0.7
# Other Δt must be learned if the error there is this many times the tolerance, and the usual error. Up to that, the
# estimate still sees most of it.
_AT_OTHER_STEPS = 1.5
_JOURNAL_ENTRY = "search"


@dataclass
class _State:
    """What one round hands to the next, besides the samples.

    `own_share` is the error on the training samples over the tolerance, when the POD was last tightened.
    """

    contrast: float = 1.0
    tightenings: int = 0
    insists_on_cubatures: bool = False
    depends_on_dt: bool = False
    modes: int = -1
    own_share: float = 1e300
    trial: Counts = field(default_factory=dict)


class Greedy(Search):
    def __init__(self, tools: Tools, samples: SampleSet, on_round: Callable[[Search, Round], None]) -> None:
        super().__init__(tools)
        self._samples, self._on_round, self._state = samples, on_round, _State()
        # Whether the model holds only as far as u or the loop's variables went in the samples.
        self._has_ranges = tools.case.learns_from_u or bool(coupling(tools.case).learned)

    def run(self, most: int, announce: Callable[[float], None]) -> tuple[Round, str]:
        """Returns the last round, and what limits the model, in case it misses the tolerance.

        It will `announce` the seconds that it should take on one core, unless it resumes.
        """
        with ExitStack() as shown:
            if not self._resume():
                self._solve_first(announce, shown)
            self._begin()
            while True:
                facts = {"samples": self._samples.record(), "state": asdict(self._state)}
                on_first_rank(self.comm, functools.partial(self._tools.journal.save, _JOURNAL_ENTRY, facts, {}))
                self._solve_due("Adding samples")
                started, last = time.perf_counter(), self._round()
                self.round_seconds = time.perf_counter() - started
                if self.settings.tol is None:
                    return last, ""
                self._on_round(self, last)
                shown.close()
                with outlook(self, last, _HARDEST):
                    last, limit = self._go_on(last, most)
                if limit is not None:
                    return last, limit
                shown.enter_context(outlook(self, last, len(self._samples.due)))
                del last  # its basis and solutions make room for the next

    def _go_on(self, last: Round, most: int) -> tuple[Round, str | None]:
        """Decide what the next round gets. If there is to be none, returns what limits the model."""
        state, samples = self._state, self._samples
        converged, limit, modes = last.is_accurate, "", last.sizer.hierarchy.reduction.modes
        is_saturated, state.modes = not converged and modes <= state.modes, modes
        if last.worst_known > self._allowed_on_own_samples():
            own = self.true_errors(last.sizer, last.sizer.hierarchy.largest, self._some_samples())
            limit = "" if converged else self._limit(last, own)
            if self._tighten(last, last.worst(own), is_saturated or bool(limit)):
                return last, None
        # A linear model gains nothing from samples at its extremes.
        new = [] if limit and not self._has_ranges else self._next_samples(last, not converged and not limit)
        room = most - len(self.training)
        if converged and not new and len(self.held_out) < MOST_HELD_OUT:
            last, new = self._checked(last)
        if new and room > 0:
            state.depends_on_dt |= any(each in samples.to_learn_steps for each in new[:room])
            samples.add(new[:room], Use.TRAINING)
            return last, None
        if (new or not converged) and samples.hold_out_more(MOST_HELD_OUT):
            self._solve_due("Validating")
            last = self._with_all_held_out(last)
        spent = f"max_samples: all {most} samples are spent. Raise --max-samples, or narrow the ranges"
        rest = "the candidates for new samples, which are used up" if not new else spent
        return last, limit or ("the interpolation of its operators" if converged and not new else rest)

    def _solve_first(self, announce: Callable[[float], None], shown: ExitStack) -> None:
        samples = self._samples
        # A steady solve is a single snapshot, and so is little evidence.
        samples.choose_first(FEWEST_HELD_OUT if self.settings.tol and self.case.time else MOST_HELD_OUT)
        announce(seconds := samples.expected_seconds())
        shown.enter_context(track("No model yet", 0, seconds / self.comm.size))
        samples.solve_first()
        solved = samples.of(Use.TRAINING) + samples.of(Use.HELD_OUT)
        self._state.contrast = min(each.summary.contrast for each in solved)

    def _resume(self) -> bool:
        found = on_first_rank(self.comm, lambda: self._tools.journal.find(_JOURNAL_ENTRY))
        if not (found and self._samples.restore(found[0]["samples"])):
            return False
        self._state = _State(**found[0]["state"])
        self._samples.solve("Adding samples")
        return True

    def _begin(self) -> None:
        tools, first = self._tools, self._samples.of(Use.TRAINING)[0]
        self._scales = self.groups.on_first(lambda: output_scales(tools.problem, first, tools.store))
        self._start_reducing()

    def _solve_due(self, label: str) -> None:
        (samples := self._samples).solve(label)
        self.training, self.held_out, self.held_out_at_other_steps, self.first_moments = map(samples.of, Use)
        self.depends_on_dt = self._state.depends_on_dt

    def _start_reducing(self) -> None:
        tools, state = self._tools, self._state
        self._fine = self.settings.tightened(_TIGHTER**state.tightenings) if state.tightenings else self.settings
        most = self.settings.most_modes("solution", False)
        most = most if state.tightenings else self.settings.most_modes_at_first(tools.problem.space.size)
        self._reductor = Reductor(
            tools.problem, tools.quantities, self._fine, tools.store, state.contrast, self.groups, tools.journal, most
        )
        if state.insists_on_cubatures:
            self._reductor.insist_on_cubatures()

    def _some_samples(self) -> list[Solved]:
        """A few training samples. They include the latest, which are the hardest."""
        own = [each for each in self.training if each.scenario.has_own_dt(self.case)] or self.training
        return own[::-1][:: math.ceil(len(own) / _OWN_SAMPLES)]

    def _round(self) -> Round:
        tools = self._tools
        with track(f"Reducing {len(self.training)} samples", 0):
            self._cover(self.training + self.held_out)
            reduction, check_entries = self._reductor.reduce(self.training, self._motion)
            hierarchy = ModelHierarchy(tools.kernel, reduction, self._fine.iteration_tol(self._state.contrast))
            hierarchy = self._for_trial(hierarchy, limits := self._tolerances())
            last = self._tried(hierarchy, check_entries, self._points(hierarchy), limits)
        broke_down = any(np.isinf(each).any() for each in (last.errors, last.errors_at_other_steps, last.indicator))
        if broke_down and self._reductor.insist_on_cubatures():
            self._state.insists_on_cubatures, self._state.trial = True, {}
            return self._round()
        if not self._has_ranges:  # its extremes are not solved
            last.sizer.tolerances = self._tolerances(last.extremes)
        return last

    def _tolerances(self, predicted: Floats | None = None) -> Tolerances:
        """Finer steps than the case's own would widen the range of a heat flow."""
        own = [each for each in self.training + self.held_out if not each.scenario.is_finer(self.case)]
        return tolerances(self._tools.problem, self.settings.tol, own, self._scales, predicted)

    def _for_trial(self, hierarchy: ModelHierarchy, limits: Tolerances) -> ModelHierarchy:
        """With start nodes for its `max` and `min` outputs; and no larger than is needed, if it would be slow."""
        tools, state = self._tools, self._state
        latest = [each.scenario for each in self.training[::-1][:MOST_HELD_OUT]]
        if self.settings.tol and affordable(hierarchy) < len(tools.outer) + len(tools.inner):
            some = [each.scenario for each in self._some_samples() + self.held_out[:FEWEST_HELD_OUT]]
            hierarchy = self.with_start_nodes(hierarchy, hierarchy.largest, some, limits)
            state.trial = grown(ModelSizer(hierarchy, some, limits, self.comm), state.trial, len(self.training))
            hierarchy = hierarchy.up_to(hierarchy.with_spare_modes(state.trial))
        return self.with_start_nodes(hierarchy, hierarchy.largest, latest, limits)

    def _points(self, hierarchy: ModelHierarchy) -> list[Scenario]:
        samples = self._samples
        own = affordable_points(hierarchy, samples.outer, samples.inner)
        own = own if self.settings.tol else samples.inner[:FEWEST_CANDIDATES]
        failed = [scenario for scenario, _ in self.sweep.own_failures]
        return away_from_failures(self.case, own, [each.scenario for each in self.sweep.all], failed)

    def _allowed_on_own_samples(self) -> float:
        """As a share of the tolerance. With more, the richer model would share much of the model's error."""
        return CONVERGED / 2 + GOOD_ENOUGH * bool(self._state.trial)

    def _tighten(self, last: Round, share: float, samples_are_futile: bool) -> bool:
        """Tighten the POD's tolerances, if the model is at this `share` of the tolerance on its own training samples.

        That is done for as long as it helps; and if more samples would not, as when an ill-conditioned equation
        magnifies what the modes leave out. Returns whether it was.
        """
        state, modes = self._state, last.sizer.hierarchy.reduction.modes
        wanted = samples_are_futile or self._allowed_on_own_samples() < share < state.own_share / 2
        possible = self.settings.may_tighten and state.tightenings < _MOST_TIGHTENINGS
        if not (wanted and possible and modes < self.settings.most_modes("solution", False)):
            return False
        state.tightenings, state.own_share = state.tightenings + 1, min(share, 1e300)
        self._start_reducing()
        return True

    def _limit(self, last: Round, own: Floats) -> str:
        """What keeps more samples from helping, if anything does."""
        limits, modes = last.sizer.tolerances, last.sizer.hierarchy.reduction.modes
        share = np.median(limits.excess(own))
        if not max(_AS_POOR * np.median(limits.excess(last.errors)), CONVERGED) < share < np.inf:
            return ""
        cause = "the POD tolerances, or the limit on operator modes"
        if modes >= self.settings.most_modes("solution", False):
            cause = f"the limit of {modes} modes"
        return f"{cause}: it is at {share:.2g} times the tolerance on its own samples too, so more would not help"

    def _worst(self, last: Round, count: int, chosen: list[Scenario]) -> list[Scenario]:
        """The hardest candidates that lie apart from the samples. Coarse and partial samples do not count."""
        points, uses = last.sizer.points[: last.candidates], self._samples.uses
        taken = [each for each in uses if is_usual(self.case, each)] + chosen
        return worst(self.case, points, last.sizer.tolerances.excess(last.indicator[: len(points)]), taken, count)

    def _next_samples(self, last: Round, add_worst: bool) -> list[Scenario]:
        new, uses = [], self._samples.uses
        if self._has_ranges:
            points = last.sizer.points[: last.candidates]
            own = [each for each in self.training if not each.scenario.is_finer(self.case)]
            extremes = unseen_extremes(points, last.extremes[: len(points)], own, last.sizer.tolerances.limits)
            new = [each for each in extremes if uses.get(each) != Use.TRAINING]
        if add_worst:
            is_near = last.worst_known <= 1
            batch = max(len(self.training) // (4 if is_near else 2), _BATCH)
            new = self._worst(last, max(batch - len(new), _HARDEST), new) + new
        unknown = last.worst(last.errors_at_other_steps) > _AT_OTHER_STEPS * max(last.worst(last.errors), 1.0)
        return new + self._samples.to_learn_steps * (unknown and not self.depends_on_dt)

    def _checked(self, last: Round) -> tuple[Round, list[Scenario]]:
        """Hold out the hardest candidates too.

        Returns the round with their errors added, and those candidates if the trial model is not accurate on them.
        """
        count, hardest = len(self.held_out), self._worst(last, _HARDEST, [])
        self._samples.add(hardest, Use.HELD_OUT)
        # The more samples a case needs, the more places may be unlike all of them.
        self._samples.hold_out_more(len(self.training) // _BATCH - _HARDEST)
        self._solve_due("Validating")
        last = self._with_all_held_out(last)
        solved, points = list(self._samples.solved(hardest)), last.sizer.points
        known = last.indicator[[*range(last.candidates, last.candidates + count), *map(points.index, solved)]]
        last = replace(last, predicted=predicted_errors(last.indicator, known, last.errors[: len(known)]))
        return last, solved * (last.worst_known > PREDICTED)

    def _with_all_held_out(self, last: Round) -> Round:
        more = self.true_errors(last.sizer, last.sizer.hierarchy.largest, self.held_out[len(last.errors) :])
        return replace(last, errors=np.vstack([last.errors, more]))
