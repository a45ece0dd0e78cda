"""The ranges that the feedback loop reaches in the samples, and timelines whose variables are drawn from them.

To the operators, the loop's variables are inputs. Only their ranges must come from solves with the loop closed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.online.coverage import widened
from ale_heat.timeline.rows import loop_columns
from ale_heat.timeline.timeline import Timeline, fill_loop
from ale_heat.training.reduction.margin import MARGIN
from ale_heat.training.snapshots.samples import Solved

# So many of the drawn values lie at an end of their range.
_AT_THE_ENDS = 0.2
# A range has grown if it passes the earlier one by this share of it.
_GROWN = 0.02


@dataclass(frozen=True)
class LoopRanges:
    """Each is [unknown, least and largest]."""

    values: Floats
    rates: Floats

    @classmethod
    def of(cls, case: Case, samples: Sequence[Solved]) -> "LoopRanges":
        count, columns = len(case.feedback.unknowns), loop_columns(case)
        if not count:
            return cls(np.zeros((0, 2)), np.zeros((0, 2)))
        rows = np.vstack([each.parts for each in samples if each.parts is not None])
        own = (rows[:, first : first + count] for first in (columns.values, columns.rates))
        return cls(*(np.column_stack([each.min(axis=0), each.max(axis=0)]) for each in own))

    def exceeds(self, other: "LoopRanges") -> bool:
        limits = widened(other.values, _GROWN)
        return bool(((self.values[:, 0] < limits[:, 0]) | (self.values[:, 1] > limits[:, 1])).any())

    def drawn(self, timeline: Timeline, seed: int) -> Timeline:
        """A copy whose rows each have their own random values, from a little beyond the ranges."""
        feedback, random, count = timeline.case.feedback, np.random.default_rng(seed), len(timeline.rows)
        if not feedback:
            return timeline
        values, rates = (
            [_drawn(low, high, count, random) for low, high in widened(each, MARGIN)]
            for each in (self.values, self.rates)
        )
        values += [random.integers(2, size=count).astype(float) for _ in feedback.switches]
        rates += [np.zeros(count)] * len(feedback.switches)
        fill_loop(own := replace(timeline, rows=timeline.rows.copy()), np.transpose(values), np.transpose(rates))
        return own


def _drawn(low: float, high: float, count: int, random: np.random.Generator) -> Floats:
    """A range that keeps its sign may span decades, so half of its values are spread on a logarithmic scale."""
    shares = np.clip((random.random(count) - _AT_THE_ENDS / 2) / (1 - _AT_THE_ENDS), 0, 1)
    even = low + (high - low) * shares
    return np.where(random.random(count) < 0.5, low * (high / low) ** shares, even) if low * high > 0 else even
