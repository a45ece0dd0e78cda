"""The greedy search's samples: which are solved first, what each is used for, and their record in the journal."""

from collections.abc import Sequence
from enum import StrEnum

from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, draw
from ale_heat.training.selection.candidates import at_other_steps
from ale_heat.training.selection.outlook import expected_seconds
from ale_heat.training.selection.search import Tools
from ale_heat.training.selection.stand_ins import may_coarsen, resolved_first_step, shortened, sketches
from ale_heat.training.snapshots.samples import Solved
from ale_heat.training.snapshots.store import Sample, Store

# So many random samples are held out at first; and at most, which is when the candidates cannot be trusted.
FEWEST_HELD_OUT, MOST_HELD_OUT = 3, 16
# Numbers of steps, over the case's own. Two held-out samples have TRIED_STEPS; if the model is poor on them, training
# adds samples with LEARNED_STEPS.
TRIED_STEPS, LEARNED_STEPS = (0.4, 3.0), (4.0, 0.25, 1.7, 0.6, 2.7, 0.33)


class Use(StrEnum):
    TRAINING, HELD_OUT, OTHER_STEPS, FIRST_MOMENTS = "training", "held out", "other steps", "first moments"


class SampleSet:
    """`uses` has every scenario that was asked for, in order. Those that are not solved have failed, or are due.

    `outer` and `inner` are the candidates.
    """

    def __init__(self, tools: Tools, first: list[Scenario], is_default: bool) -> None:
        """If the `first` samples are the default ones, cheaper ones may stand in for them."""
        case, seed = tools.case, tools.settings.seed
        self._tools, self._case, self._first, self._is_default = tools, case, first, is_default
        self.uses: dict[Scenario, Use] = {}
        self._solved: dict[Scenario, Solved] = {}
        self._asked: set[Scenario] = set()
        self._random = random = draw(case, MOST_HELD_OUT, seed, DrawnFor.HELD_OUT)
        if case.inputs:  # the fourth is a long one
            random[2:4] = random[3], random[2]
        self._other_steps = at_other_steps(case, seed, TRIED_STEPS, 0) if case.time else []
        learned = at_other_steps(case, seed, LEARNED_STEPS, len(TRIED_STEPS)) if case.time else []
        self.to_learn_steps = shortened(case, learned)
        self.outer, self.inner = shortened(case, tools.outer), shortened(case, tools.inner)
        self._stand_ins = self._cheaper()

    def _cheaper(self) -> dict[Scenario, Scenario]:
        """One held-out sample is always the case as it is."""
        case, own = self._case, self._random[1:] + self._other_steps
        found = dict(zip(own, shortened(case, own), strict=True))
        if self._is_default and may_coarsen(case) and len(self._first) > 1:
            found |= dict(zip(self._first, sketches(case, self._first), strict=True))
        return found

    def of(self, use: Use) -> list[Solved]:
        return [self._solved[each] for each, own in self.uses.items() if own == use and each in self._solved]

    def solved(self, scenarios: Sequence[Scenario]) -> dict[Scenario, Solved]:
        return {each: self._solved[each] for each in scenarios if each in self._solved}

    def _preferring_saved(self, scenarios: list[Scenario], count: int, training: bool) -> list[Scenario]:
        """Stand-ins for the first `count`; but whichever are saved as they are, since those cost nothing."""
        saved = self._tools.sweep.has([Sample(each, training) for each in scenarios])
        return [
            each if is_saved else self._stand_ins.get(each, each)
            for at, (each, is_saved) in enumerate(zip(scenarios, saved, strict=True))
            if is_saved or at < count
        ]

    def choose_first(self, held_out: int) -> None:
        case, first = self._case, self._first
        # Whole runs cost more than stand-ins, so half as many are taken.
        count = len(first) if not self._is_default or may_coarsen(case) else -(-len(first) // 2)
        self.add(self._preferring_saved(first, count, True), Use.TRAINING)
        self.add(self._preferring_saved(self._random, held_out, False), Use.HELD_OUT)
        self.add(self._preferring_saved(self._other_steps, len(TRIED_STEPS), False), Use.OTHER_STEPS)
        if case.time and case.outputs and not case.periodic:
            self.add([resolved_first_step(case, self._random[0])], Use.FIRST_MOMENTS)

    def expected_seconds(self) -> float:
        """Of all that is still to do, on one core. It solves the first few samples, to see how fast they go."""
        case, sweep = self._case, self._tools.sweep
        self.solve("Solving samples", max(self._tools.groups.count, 2))
        due = [each for each, is_saved in zip(self.due, sweep.has(self.due), strict=True) if not is_saved]
        own_steps = case.time.steps if case.time else 1
        steps = sum(each.scenario.steps or own_steps for each in due)
        # The very first solve also pays for compiling.
        per_step = min(
            (each.summary.seconds / len(each.scenario.timeline(case).rows) for each in sweep.all), default=0.0
        )
        return expected_seconds(case, per_step * own_steps * self._tools.groups.split, steps / own_steps)

    def solve_first(self) -> None:
        first = self._first
        self.solve("Solving samples")
        # Long steps may fail where the case's own do not.
        failed = [
            each
            for each in first
            if (own := self._stand_ins.get(each, each)) is not each and own in self.uses and own not in self._solved
        ]
        self.add(failed, Use.TRAINING)
        self.solve("Solving samples")
        self._tools.sweep.end_if_many_failed()
        if not self.of(Use.TRAINING) or not self.of(Use.HELD_OUT):
            raise self._tools.sweep.failures[0][1]

    def hold_out_more(self, count: int) -> bool:
        """Up to so many random ones in all. Returns whether that is any more."""
        more = [self._stand_ins.get(each, each) for each in self._random[: max(count, 0)] if each not in self.uses]
        new = [each for each in more if each not in self.uses]
        self.add(new, Use.HELD_OUT)
        return bool(new)

    def add(self, scenarios: Sequence[Scenario], use: Use) -> None:
        """A scenario that is there already moves to the end, as a reduction can only be extended."""
        for each in scenarios:
            self.uses.pop(each, None)
            self.uses[each] = use

    @property
    def due(self) -> list[Sample]:
        return [Sample(each, use == Use.TRAINING) for each, use in self.uses.items() if each not in self._asked]

    def solve(self, label: str, most: int | None = None) -> None:
        if due := self.due[:most]:
            self._solved |= self._tools.sweep.run(due, label)
            self._asked |= {each.scenario for each in due}

    def record(self) -> list[tuple[str, str]]:
        return [(_name(each), use.value) for each, use in self.uses.items()]

    def restore(self, record: Sequence[Sequence[str]]) -> bool:
        """Returns False, and changes nothing, if some of the record's scenarios are unknown."""
        case = self._case
        known = [*self._random, *self._other_steps, *self._stand_ins.values(), *self._first, *self.to_learn_steps]
        known += [resolved_first_step(case, self._random[0])] if case.time else []
        by_name = {_name(each): each for each in (*self.outer, *self.inner, *known)}
        if not all(name in by_name for name, _ in record):
            return False
        self.uses = {by_name[name]: Use(use) for name, use in record}
        return True


def _name(scenario: Scenario) -> str:
    return Store.name(Sample(scenario, True))
