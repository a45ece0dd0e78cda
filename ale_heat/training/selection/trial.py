"""The model that a greedy round tries on the candidates: grown from a small one until it is enough."""

import math

import numpy as np

from ale_heat.full.cost import solve_seconds
from ale_heat.sampling.scenarios import Scenario
from ale_heat.training.compression import rom
from ale_heat.training.selection.candidates import FEWEST_CANDIDATES
from ale_heat.training.selection.hierarchy import PRODUCTS_PER_SECOND, Counts, ModelHierarchy
from ale_heat.training.selection.search import GOOD_ENOUGH
from ale_heat.training.selection.sizing import ModelSizer

# Trying a model on the candidates may take as long as a full solve, and this many seconds more.
_SECONDS = 1.0


def affordable(hierarchy: ModelHierarchy) -> int:
    """On how many candidates the largest model may be tried."""
    budget = PRODUCTS_PER_SECOND * (_SECONDS + solve_seconds(hierarchy.reduction.case))
    return int(budget / hierarchy.solve_cost(hierarchy.largest))


def affordable_points(hierarchy: ModelHierarchy, outer: list[Scenario], inner: list[Scenario]) -> list[Scenario]:
    return outer + inner[: max(affordable(hierarchy) - len(outer), FEWEST_CANDIDATES)]


def grown(sizer: ModelSizer, least: Counts, samples: int) -> Counts:
    """Sizes from the `least` up, whose model is well within the tolerance of the largest at the sizer's points."""
    allowed = GOOD_ENOUGH * sizer.tolerances.limits
    # With fewer modes, the samples' mean projection error is above the tolerance itself.
    fewest = rom.count_modes(sizer.hierarchy.reduction.singular_values, sizer.tolerances.limits[0] * math.sqrt(samples))
    return sizer.grow(
        np.tile(allowed, (len(sizer.points), 1)), least | {"solution": max(least.get("solution", 1), fewest)}
    )
